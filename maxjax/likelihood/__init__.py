"""The one log-likelihood of a model, margins, data and a design, with its scores."""

from maxjax.likelihood.exceedances import below, check_scale, events, like_data
from maxjax.likelihood.information import (
    Information,
    check_sensitivity,
    covariance_root,
    information_at,
)
from maxjax.likelihood.inputs import (
    MarginsLike,
    columns_of,
    likelihood_of,
    log_likelihood,
    standardised,
)
from maxjax.likelihood.penalty import Penalised, count_penalty, penalty_around
from maxjax.likelihood.rows import Labels, group_numbers, rows_of
from maxjax.likelihood.scores import Likelihood, Route
from maxjax.likelihood.sharding import shard, unsharded
from maxjax.likelihood.slopes import with_slopes
from maxjax.likelihood.terms import (
    Replicates,
    Weights,
    check_design,
    checked,
    count_left_out,
    shifted_log_densities,
    sum_terms,
    tables_of,
    term_log_likelihoods,
    terms_at_once,
    total,
    usable,
    working_table,
)
