"""Special functions and sums: arrays in, arrays out."""

from maxjax.numerics import elliptical, empirical, normal, variates
from maxjax.numerics.bessel import matern
from maxjax.numerics.chunks import map_chunks, split, sum_chunks
from maxjax.numerics.conditioning import Conditional, outside
from maxjax.numerics.elementary import exp, log, stored, take
from maxjax.numerics.empirical import (
    Subsets,
    complete_replicates,
    extremal_coefficients,
    f_madograms,
    madograms,
)
from maxjax.numerics.folded_mixture import log_integrals
from maxjax.numerics.gradients import along, moving_gradient
from maxjax.numerics.normal import LOG_2PI
from maxjax.numerics.pairs import husler_reiss, log_pair_density, schlather
from maxjax.numerics.partitions import (
    LOG_ZERO,
    add_up,
    block_sums,
    blocks,
    is_observed,
    log_partition_sum,
    singletons,
)
from maxjax.numerics.quadratic_form import excess_and_density
from maxjax.numerics.roots import covariance_root
