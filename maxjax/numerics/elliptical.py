"""Partial derivatives of the Brown–Resnick and extremal-t exponent functions, and theirs.

Write G_τ = −∂V/∂y_τ, in the coordinates y in which the spectral process is Gaussian. It is a
density at the block τ times a conditional CDF at the other sites. Differentiating that CDF in a
limit or a correlation moves one or two sites into the block, so every derivative of every G is a
combination of the G themselves, and the quadrature is never differentiated in data or kernel.
Only the degrees of freedom go through it, in forward mode.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree, Scalar

from maxjax.numerics.block_cdfs import Need, Orthants, log_cdfs
from maxjax.numerics.conditioning import Conditional, all_blocks, joined, outside
from maxjax.numerics.elementary import exp, take
from maxjax.numerics.laws import log_radial_density
from maxjax.numerics.partitions import Observed, PerBlock, add_up

_NO_LIMIT = 1e30
"""The limit of a missing site: infinite in effect, with a finite square."""

_LOG_RATIO = 25.0
"""A cap on log G ratios. Only blocks too small to be worth computing well can reach it."""


def log_partials(
    singles: Conditional,
    df: Scalar | None,
    log_jacobian: Array | float,
    observed: Observed,
    need: Need | None = None,
) -> PerBlock:
    """log G_τ + log_jacobian for every block, from the conditionals on each single site.

    `df` is None for Brown–Resnick. `singles` must all describe one exponent function.
    """
    jacobian = jax.lax.stop_gradient(jnp.asarray(log_jacobian))
    return jnp.concatenate(_jet(0, singles, df, jacobian, observed, need)[0]) + log_jacobian


def _orthants(
    singles: Conditional, df: Scalar | None, observed: Observed
) -> tuple[list[Orthants], list[tuple[Conditional, Array, Array | float]]]:
    """Each level in standard form, and what it was divided by."""
    levels, scales = [], []
    for k, level in enumerate(all_blocks(singles), 1):
        diagonal = np.arange(len(level.covariance))
        sd = jnp.sqrt(take(level.covariance, diagonal, diagonal))
        spread = 1.0 if df is None else jnp.sqrt(level.q / (df + k))
        limits = level.residual * (1 / sd) / spread
        limits = jnp.where(take(observed, outside(len(observed), k)), limits, _NO_LIMIT)
        log_density = level.log_scale + log_radial_density(df, level.q, k)
        correlations = level.covariance / (sd * sd[:, None])
        levels.append(Orthants(log_density, limits, correlations))
        scales.append((level, sd, spread))
    return levels, scales


@jax.jit
def _value(
    singles: Conditional,
    df: Scalar | None,
    log_jacobian: Array,
    observed: Observed,
    need: Need | None,
) -> list[Array]:
    levels = _orthants(singles, df, observed)[0]
    levels = [level._replace(correlations=jnp.clip(level.correlations, -1, 1)) for level in levels]
    cdfs = log_cdfs(levels, df, log_jacobian, observed, need)
    return [level.log_density + cdf for level, cdf in zip(levels, cdfs, strict=True)]


def _change(
    singles: Conditional,
    tangent: Conditional,
    df: Scalar | None,
    observed: Observed,
    log_g: list[Array],
) -> list[Array]:
    """The change in each log G as `singles` moves along `tangent`.

    ∂G_τ/∂residual_l is G_(τ+l), and ∂G_τ/∂covariance_lm is L_(τ+l+m). For Brown–Resnick L is G.
    For the extremal-t it has two degrees of freedom fewer, and homogeneity gives it from the top:
    L_τ = (q G_τ − Σ residual_l L_(τ+l)) / (df + |τ| − 2).
    """
    size = len(observed)
    _, moves, scales = jax.jvp(
        lambda singles: _orthants(singles, df, observed), (singles,), (tangent,), has_aux=True
    )
    lowered: dict[int, Array] = {}  # L / G, by block size
    changes = []
    for k in range(size, 0, -1):
        (level, sd, spread), move = scales[k - 1], moves[k - 1]
        present = take(observed, outside(size, k))
        change = move.log_density
        if k < size:
            one = _ratios(log_g, k, 1, present)
            change += spread * add_up(one * sd * move.limits)
        if k < size - 1:
            i, j = np.triu_indices(size - k, 1)
            two = _ratios(log_g, k, 2, take(present, i) & take(present, j))
            two *= 1.0 if df is None else take(lowered[k + 2], joined(size, k, 2))
            change += add_up(two * (take(sd, i) * take(sd, j) * take(move.correlations, i, j)))
        if df is not None and k > 2:
            lowered[k] = level.q / (df + k - 2)
            if k < size:
                above = one * take(lowered[k + 1], joined(size, k, 1))
                lowered[k] -= add_up(level.residual * above) / (df + k - 2)
        changes.append(change)
    return changes[::-1]


def _ratios(log_g: list[Array], k: int, count: int, present: Array) -> Array:
    """G of each block of k sites with `count` more, over its own G."""
    log_ratio = take(log_g[k + count - 1], joined(len(log_g), k, count)) - log_g[k - 1]
    capped = jnp.where(log_ratio > _LOG_RATIO, _LOG_RATIO, log_ratio)
    return jnp.where(present, exp(capped), 0.0)


def _derivatives(function: Callable[[Scalar], PyTree], order: int, at: PyTree) -> list[PyTree]:
    """A function of one number, and its derivatives up to `order`."""
    if order == 0:
        return [function(at)]
    lower, higher = jax.jvp(
        lambda x: _derivatives(function, order - 1, x), (at,), (jnp.ones_like(at),)
    )
    return [*lower, higher[-1]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _jet(
    order: int,
    singles: Conditional,
    df: Scalar | None,
    log_jacobian: Array,
    observed: Observed,
    need: Need | None,
) -> list[list[Array]]:
    """log G, and its derivatives in df up to `order`."""
    return _derivatives(lambda df: _value(singles, df, log_jacobian, observed, need), order, df)


@functools.partial(_jet.defjvp, symbolic_zeros=True)
def _jet_jvp(order: int, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    singles, df, _, observed, _ = primals
    d_singles, d_df = tangents[:2]
    df_moves = df is not None and not isinstance(d_df, SymbolicZero)
    jet = _jet(order + df_moves, *primals)
    d_singles = Conditional(
        *(jnp.zeros(d.shape) if isinstance(d, SymbolicZero) else d for d in d_singles)
    )

    def change(near: Scalar) -> list[Array]:
        log_g = jet[0]
        for j in range(1, order + 1):
            power = (near - df) ** j / math.factorial(j)
            log_g = [g + power * slope for g, slope in zip(log_g, jet[j], strict=True)]
        return _change(singles, d_singles, near, observed, log_g)

    changes = _derivatives(change, order, df)
    if df_moves:
        changes = jax.tree.map(lambda change, slope: change + slope * d_df, changes, jet[1:])
    return jet[: order + 1], changes
