"""Special functions and sums: arrays in, arrays out."""

from maxjax.numerics import elliptical, empirical, normal, variates
from maxjax.numerics.bessel import matern
from maxjax.numerics.block_cdfs import Need, log_orthant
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
from maxjax.numerics.gaussians import by_gaps, isolate, log_determinant, log_normal
from maxjax.numerics.gradients import along, moving_gradient
from maxjax.numerics.normal import LOG_2PI
from maxjax.numerics.pairs import husler_reiss, husler_reiss_split, log_pair_density, schlather
from maxjax.numerics.partitions import (
    LOG_ZERO,
    add_up,
    block_sums,
    blocks,
    is_observed,
    largest_of,
    log_block,
    log_partition_sum,
    singletons,
)
from maxjax.numerics.quadratic_form import excess_and_density
from maxjax.numerics.quadratic_triples import log_triple_partials
from maxjax.numerics.roots import covariance_root
