"""The CDF in each block's partial derivative, each as accurately as the density needs it.

A cheap rule serves nearly all. Its error bound, times the block's share of the density, shows
the few that need a finer rule, and those that are too small even for that go to `tails`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from maxjax.numerics import plackett, tails
from maxjax.numerics.chunks import redo
from maxjax.numerics.elementary import exp, log, stored
from maxjax.numerics.laws import Law, Normal, student
from maxjax.numerics.partitions import (
    LOG_ZERO,
    Observed,
    is_observed,
    largest_of,
    log_factors,
    log_products,
    shared_sites,
    sum_by_block,
)

_TOLERANCE = 2e-7
"""The most that one block's error bound may add to a log density."""

_TAIL = 1e-8
"""Below this the finer rule's rounding errors show."""

_NODES, _FINE_NODES = 8, {2: 64, 3: 48, 4: 32}
_SCALES, _FINE_SCALES = 8, 10


class Orthants(NamedTuple):
    """For all blocks of one size, −V_τ = exp(log_density) · P(X ≤ limits)."""

    log_density: Float[Array, "blocks terms replicates"]
    limits: Float[Array, "outside blocks terms replicates"]
    correlations: Float[Array, "outside outside blocks terms 1"]


class Need(NamedTuple):
    """What a censored term makes of the blocks: one that a density can neglect may be all of it.

    It sums over the partitions of the `exact` sites, or takes them as one `whole` block. `gain`
    is the factor by which its errors may grow afterwards.
    """

    exact: Observed
    whole: bool = False
    gain: float = 1.0


def log_cdfs(
    levels: list[Orthants],
    df: Scalar | None,
    log_jacobian: Array,
    observed: Observed,
    need: Need | None = None,
) -> list[Array]:
    """log P for the blocks of each size. Blocks of k sites have Student's law with df + k."""

    def law(k: int, scales: int) -> Law:
        return Normal() if df is None else student(df + k, scales)

    *hard, line, whole = levels
    exact = [law(len(levels) - 1, _FINE_SCALES).log_cdf(line.limits[0]), 0 * whole.log_density]
    if not hard:
        return exact
    rough = [_rough(law(k, _SCALES), level) for k, level in enumerate(hard, 1)]
    upper, lower, error = (
        jnp.concatenate([*(r[i] for r in rough), *known])
        for i, known in enumerate([exact, exact, [jnp.zeros_like(e) for e in exact]])
    )
    log_density = jnp.concatenate([level.log_density for level in levels]) + log_jacobian
    bounds = jax.lax.stop_gradient((log_density + upper, log_density + lower))
    shares = (
        _shares(*bounds, observed, observed) if need is None else _needed(*bounds, observed, need)
    )
    inexact, used = shares * error > _TOLERANCE, is_observed(observed)

    values, small, start = [], [], 0
    for k, (level, (value, _, _, uneven)) in enumerate(zip(hard, rough, strict=True), 1):
        rows, start = slice(start, start + len(value)), start + len(value)
        finer = used[rows] & (inexact[rows] | uneven) & (value > math.log(_TAIL))
        values.append(_finer(law(k, _FINE_SCALES), level, value, finer))
        small.append(used[rows] & inexact[rows] & ~(values[-1] > math.log(_TAIL)))
    return _from_tails(lambda k: law(k, _SCALES), hard, values, small) + exact


def log_orthant(limits: Array, correlations: Array) -> Float[Array, "terms replicates"]:
    """A normal log CDF of up to four variables, where each element has its own correlations.

    Both rules run everywhere, so that it can be differentiated in any mode.
    """
    law, size = Normal(), len(limits)
    if size == 1:
        return law.log_cdf(limits[0])
    value = plackett.cdf(law, limits, correlations, _FINE_NODES[size] // 2)[0]
    in_tails = jnp.vectorize(functools.partial(tails.log_cdf, law), signature="(k),(k,k)->()")
    small = in_tails(jnp.moveaxis(limits, 0, -1), jnp.moveaxis(correlations, (0, 1), (-2, -1)))
    return jnp.where(value > _TAIL, log(jnp.maximum(value, _TAIL)), small)


def _rough(law: Law, level: Orthants) -> tuple[Array, Array, Array, Array]:
    """Upper and lower estimates of log P, the upper one's relative error, and ill conditioning."""
    value, error = plackett.cdf(law, level.limits, level.correlations, _NODES)
    value = stored(value)
    ceiling = law.log_ceiling(functools.reduce(jnp.minimum, level.limits))
    upper = log(jnp.maximum(value, error))
    trusted = (value > 2 * error) & (upper < ceiling + _TOLERANCE)
    upper = jnp.minimum(upper, ceiling)
    relative = jnp.where(trusted, error, 1.0) / jnp.where(trusted, value, 1.0)
    return upper, jnp.where(trusted, upper, LOG_ZERO), relative, error > _TOLERANCE


def _shares(upper: Array, lower: Array, observed: Observed, exact: Observed) -> Array:
    """The most that each block can count for in the sum over partitions, as a fraction."""
    upper, lower = (log_products(log_factors(*p)) for p in [(upper, observed), (lower, exact)])
    products = exp(jnp.minimum(upper - largest_of(lower), 100.0))
    return sum_by_block(products, len(observed))


def _needed(upper: Array, lower: Array, observed: Observed, need: Need) -> Array:
    """`_shares` for a censored term, in whose derivatives the sites below join the blocks.

    Blocks of such sites alone count only in the exponent.
    """
    held, every = shared_sites(need.exact)
    counts = (held > 0) & ((held == every) | jnp.logical_not(need.whole))
    alone = (held == 0) & (np.arange(len(held))[:, None, None] < len(observed))
    high, low = (
        jnp.where(counts, logs, jnp.where(alone, 0.0, LOG_ZERO)) for logs in (upper, lower)
    )
    shares = jnp.where(counts, _shares(high, low, observed, need.exact), exp(upper))
    return need.gain * jnp.minimum(shares, 1.0)


def _finer(law: Law, level: Orthants, values: Array, where: Array) -> Array:
    def compute(at: tuple[Array, Array, Array]) -> Array:
        limits, correlations = level.limits[:, *at], level.correlations[:, :, *at[:2], 0]
        value, _ = plackett.cdf(law, limits, correlations, _FINE_NODES[len(limits)])
        return log(jnp.maximum(value, _TAIL / 2))

    return redo(values, where, compute, 32)


def _from_tails(
    law: Callable[[int], Law], levels: list[Orthants], values: list[Array], where: list[Array]
) -> list[Array]:
    """All sizes go through one loop, padded with variables that bind nothing, to compile once."""
    size = len(levels[0].limits)
    counts = [len(value) for value in values]
    starts = np.cumsum([0, *counts])
    level_of = jnp.asarray(np.repeat(np.arange(len(levels)), counts))
    laws = jax.tree.map(lambda *parts: jnp.stack(parts), *(law(k + 1) for k in range(len(levels))))

    def one(block: Array, term: Array, replicate: Array) -> Array:
        limits, correlations = jnp.full(size, 1e4), jnp.eye(size)
        for number, level in enumerate(levels):
            k, here, at = len(level.limits), level_of[block] == number, block - starts[number]
            limits = jnp.where(
                here, limits.at[:k].set(level.limits[:, at, term, replicate]), limits
            )
            own = correlations.at[:k, :k].set(level.correlations[:, :, at, term, 0])
            correlations = jnp.where(here, own, correlations)
        return tails.log_cdf(jax.tree.map(lambda a: a[level_of[block]], laws), limits, correlations)

    done = redo(jnp.concatenate(values), jnp.concatenate(where), lambda at: jax.vmap(one)(*at), 8)
    return jnp.split(done, starts[1:-1])
