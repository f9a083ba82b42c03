"""The one log-likelihood: a sum over a design's terms, with its scores."""

from maxjax.likelihood.joint import FreeMargins, fitted_margins, free_margins, split_fixed
from maxjax.likelihood.scores import Likelihood
from maxjax.likelihood.sharding import shard, unsharded
from maxjax.likelihood.terms import (
    Replicates,
    Weights,
    check_design,
    checked,
    count_left_out,
    log_likelihood,
    sum_terms,
    term_log_likelihoods,
    terms_at_once,
    total,
    working_table,
)
