"""Normal and Student CDFs in two to four dimensions, by Plackett's identity.

Scale one variable's correlations by t. At t = 0 it is uncorrelated with the rest, and
dΦ_k/dt = Σ_j r_j φ₂ Φ_(k−2), conditioned on that variable and on j. The integrand is singular
only at t = 1 / R, with R the variable's multiple correlation, so the rule is Gauss–Legendre in
atanh(t R). Its error is absolute: `tails` is for probabilities that are smaller than that.

The last axis of `limits` runs over replicates. Correlations have length 1 there, so whatever
depends on them alone is computed once for all replicates.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from maxjax.numerics.chunks import sum_over
from maxjax.numerics.laws import Law

Limits = Float[Array, "k ... replicates"]
Correlations = Float[Array, "k k ... 1"]
Matrix = list[list[Array]]

TINY_VARIANCE = 1e-15
"""Conditional variances are kept above this, so that singular matrices have a CDF too."""


def cdf(law: Law, limits: Limits, correlations: Correlations, nodes: int) -> tuple[Array, Array]:
    """P(X ≤ limits), and a bound on its error."""
    if len(limits) > 2:
        # The variables that the others explain least are decoupled first.
        unexplained = _unexplained(correlations)
        rank = _ranks(-unexplained)
        limits = _reorder(limits, rank)
        correlations = _reorder(_reorder(correlations, rank).swapaxes(0, 1), rank)
    matrix = [list(row) for row in correlations]
    value = _integrate(law, None, [], list(limits), matrix, nodes)
    # The integrand is bounded within π/4 of the real axis: the error is Bernstein's.
    length = functools.reduce(
        jnp.maximum, [_fisher_z([row[i:] for row in matrix[i:]]) for i in range(len(limits) - 1)]
    )
    return value, _ERROR * jnp.exp(-2 * nodes * jnp.arcsinh(_STRIP / length)) + law.error()


_ERROR, _STRIP = 0.03, math.pi / 2


def _integrate(
    law: Law, q: Array | None, apart: list[Array], limits: list[Array], r: Matrix, nodes: int
) -> Array:
    """E exp(−s² q / 2) Π Φ(s · apart) Φ_k(s · limits; r)."""
    size = len(limits)
    if size < 2:
        return law.independent(q, apart + limits)
    start = _integrate(law, q, [*apart, limits[0]], limits[1:], [row[1:] for row in r[1:]], nodes)

    # Row i of `turns` lists the variables with the i-th partner of variable 0 in second place.
    turns = [[0, j, *(i for i in range(1, size) if i != j)] for j in range(1, size)]
    turned = [[jnp.stack([r[o[i]][o[j]] for o in turns]) for j in range(size)] for i in range(size)]
    ordered = jnp.stack([jnp.stack([limits[o[i]] for o in turns]) for i in range(1, size)])
    t, dt = _path(_fisher_z(r), nodes)
    steps = _steps(turned, t[:, None], dt[:, None])
    steps = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), steps)

    def term(number: int | Array) -> Array:
        weight, r01, precision, rows, inner = jax.tree.map(lambda a: a[number], steps)
        first, (second, *others) = limits[0], ordered[:, number % (size - 1)]
        gap = first - r01 * second
        pair = second * second + gap * gap * precision
        given = [
            scale * limit - on_second * second - on_gap * gap
            for limit, (scale, on_second, on_gap) in zip(others, rows, strict=True)
        ]
        matrix = [[inner[0]] * 2] * 2 if inner else []
        rest = _integrate(law, pair if q is None else q + pair, apart, given, matrix, nodes)
        return weight * rest

    if size == 2 and not apart and nodes <= 12:
        return sum(map(term, range(nodes)), start)
    return sum_over(nodes * (size - 1), term, start)


def _steps(r: Matrix, t: Array, dt: Array) -> tuple[Array, Array, Array, list, list]:
    """At each node, the weight, and the regression of the others on variables 0 and 1."""
    r01 = t * r[0][1]
    precision = 1 / jnp.maximum((1 - r01) * (1 + r01), TINY_VARIANCE)
    weight = dt * r[0][1] * jnp.sqrt(precision) / (2 * math.pi)
    others = range(2, len(r))
    with_gap = {i: t * r[0][i] - r01 * r[1][i] for i in others}
    scale = {
        i: jax.lax.rsqrt(
            jnp.maximum(1 - r[1][i] ** 2 - with_gap[i] ** 2 * precision, TINY_VARIANCE)
        )
        for i in others
    }
    rows = [(scale[i], scale[i] * r[1][i], scale[i] * with_gap[i] * precision) for i in others]
    inner = []
    if len(r) == 4:
        covariance = r[2][3] - r[1][2] * r[1][3] - with_gap[2] * with_gap[3] * precision
        inner = [jnp.clip(covariance * scale[2] * scale[3], -1, 1)]
    return weight, r01, precision, rows, inner


def _path(length: Array, nodes: int) -> tuple[Array, Array]:
    """Nodes and weights for t in (0, 1), on a new first axis."""
    shape = (-1,) + (1,) * length.ndim
    x, w = (a.reshape(shape) for a in np.polynomial.legendre.leggauss(nodes))
    decay = jnp.expm1(-length * (x + 1))
    tanh, end = -decay / (2 + decay), jnp.tanh(length)
    return tanh / end, length * w * 2 * (1 + decay) / ((2 + decay) ** 2 * end)


def _fisher_z(r: Matrix) -> Array:
    """atanh of the first variable's multiple correlation."""
    left = _left_over(r)
    return jnp.maximum(jnp.log((1 + jnp.sqrt(1 - left)) * jax.lax.rsqrt(left)), 1e-3)


def _left_over(r: Sequence[Sequence[Array]]) -> Array:
    """The variance of the first variable given the others."""
    rows = [[jnp.ones(()) if i == j else x for j, x in enumerate(row)] for i, row in enumerate(r)]
    while len(rows) > 1:
        *rows, last = rows
        inverse = jnp.where(last[-1] > TINY_VARIANCE, 1 / last[-1], 0.0)
        rows = [[row[j] - row[-1] * last[j] * inverse for j in range(len(rows))] for row in rows]
    return jnp.clip(rows[0][0], TINY_VARIANCE, 1)


def _unexplained(correlations: Correlations) -> Float[Array, "k ... 1"]:
    size = len(correlations)
    rolled = (np.arange(size)[:, None] + np.arange(size)) % size
    return _left_over([list(row) for row in correlations[rolled[:, None], rolled[None]]])


def _ranks(keys: Float[Array, "k ..."]) -> Array:
    """Each entry's place in ascending order. Near ties keep their order, whatever the rounding."""
    keys = keys + 1e-9 * np.arange(len(keys)).reshape((-1,) + (1,) * (keys.ndim - 1))
    return (keys[:, None] > keys[None]).sum(axis=1)


def _reorder(values: Array, rank: Array) -> Array:
    places = np.arange(len(values)).reshape((-1,) + (1,) * (values.ndim - 1))
    moved = (jnp.where(r == places, value, 0.0) for r, value in zip(rank, values, strict=True))
    return functools.reduce(jnp.add, moved)
