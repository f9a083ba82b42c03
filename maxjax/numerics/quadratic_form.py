"""The law of a quadratic function of two standard normal variables, near the level 0.

Along one axis the probability and the density are closed forms in the roots of a quadratic. That
axis points to the nearest zero of the function, so that small probabilities keep their relative
accuracy. The other is integrated, in pieces that end where the two roots meet.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from maxjax.numerics.chunks import sum_over
from maxjax.numerics.normal import cdf

Values = Float[Array, "..."]
Linear = tuple[Values, Values]
Curvature = tuple[Values, Values, Values]

_NODES, _RAYS = 48, 16
_LIMIT = 8.0
"""Where the integral ends, in standard deviations."""
_NOWHERE = 40.0
"""A root so far out that it has no mass in double precision."""


def excess_and_density(c: Values, b: Linear, a: Curvature) -> tuple[Values, Values]:
    """P(Q > 0), and the density of Q at 0, for Q = c + bᵀu + uᵀAu / 2 and u ~ N(0, I).

    `a` holds A₀₀, A₀₁ and A₁₁. The result is smooth through A = 0, where Q is normal.
    """
    angle = _nearest_zero(c, b, a)
    along, across = (jnp.cos(angle), jnp.sin(angle)), (-jnp.sin(angle), jnp.cos(angle))
    b_w, b_v = _dot(b, along), _dot(b, across)
    a_ww, a_wv, a_vv = _form(a, along, along), _form(a, along, across), _form(a, across, across)
    ends = _pieces(a_wv**2 - a_ww * a_vv, b_w * a_wv - a_ww * b_v, b_w**2 - 2 * a_ww * c)
    # sin² clusters the nodes at each end, and removes the square roots there.
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    turns = (nodes + 1) * np.pi / 4
    shares, weights = np.sin(turns) ** 2, weights * np.sin(2 * turns) * np.pi / 4
    start, width = ends[:-1], ends[1:] - ends[:-1]

    @jax.checkpoint
    def node(i: Array) -> tuple[Values, Values]:
        v = start + width * jnp.asarray(shares)[i]
        weight = width * jnp.asarray(weights)[i] * _normal_density(v)
        excess, density = _on_line(c + v * (b_v + a_vv * v / 2), b_w + a_wv * v, a_ww)
        return weight * excess, weight * density

    excess, density = sum_over(_NODES, node, (jnp.zeros_like(start), jnp.zeros_like(start)))
    return excess.sum(axis=0), density.sum(axis=0)


def _on_line(c: Values, b: Values, a: Values) -> tuple[Values, Values]:
    """The same two figures for c + b w + a w² / 2, with w ~ N(0, 1)."""
    crosses, slope, near, far = _roots(c, b, a)
    excess = cdf(-near) + jnp.where(a > 0, 1.0, -1.0) * cdf(-far)
    density = (_normal_density(near) + _normal_density(far)) / slope
    return jnp.where(crosses, excess, c > 0), jnp.where(crosses, density, 0.0)


def _roots(c: Values, b: Values, a: Values) -> tuple[Values, Values, Values, Values]:
    """With w turned so that b ≥ 0: whether roots exist, the slope, the nearer, and |farther|."""
    discriminant = b * b - 2 * a * c
    crosses = discriminant > 1e-60
    slope = jnp.sqrt(jnp.where(crosses, discriminant, 1.0))
    total = jnp.where(b < 0, -b, b) + slope
    return crosses, slope, _ratio(-2 * c, total, _NOWHERE), abs(_ratio(total, a, _NOWHERE))


def _pieces(d2: Values, d1: Values, d0: Values) -> Float[Array, "4 ..."]:
    """The line, cut at the roots of d2 v² + 2 d1 v + d0, or around them if they are complex."""
    square = d1 * d1 - d2 * d0
    real = square > 1e-120
    total = -d1 - jnp.where(d1 < 0, -1.0, 1.0) * jnp.sqrt(jnp.where(real, square, 1.0))
    spread = jnp.sqrt(abs(jax.lax.stop_gradient(square)))
    around = jax.lax.stop_gradient([_ratio(s * spread - d1, d2, _LIMIT) for s in (-1, 1)])
    one = jnp.where(real, _ratio(total, d2, _LIMIT), around[0])
    other = jnp.where(real, _ratio(d0, total, _LIMIT), around[1])
    edge = jnp.full_like(one, _LIMIT)
    return jnp.stack([-edge, jnp.minimum(one, other), jnp.maximum(one, other), edge])


def _nearest_zero(c: Values, b: Linear, a: Curvature) -> Values:
    """Roughly the direction of the nearest zero, among lines that fan out from the gradient's."""
    c, b, a = jax.lax.stop_gradient((c, b, a))
    # The line that is surest to meet the zeros, which may be a small ellipse.
    d00, d01, d11 = (b[i] * b[j] - 2 * c * a[i + j] for i, j in ((0, 0), (0, 1), (1, 1)))
    surest, steepest = jnp.arctan2(2 * d01, d00 - d11) / 2, jnp.arctan2(b[1], b[0])

    def closer(i: Array, best: tuple[Values, Values]) -> tuple[Values, Values]:
        angle = jnp.where(i < _RAYS, steepest + i * np.pi / _RAYS, surest)
        ray = jnp.cos(angle), jnp.sin(angle)
        crosses, _, near, _ = _roots(c, _dot(b, ray), _form(a, ray, ray))
        better = crosses & (abs(near) < best[1])
        return jnp.where(better, angle, best[0]), jnp.where(better, abs(near), best[1])

    return jax.lax.fori_loop(0, _RAYS + 1, closer, (surest, jnp.full_like(surest, jnp.inf)))[0]


def _ratio(above: Values, below: Values, most: float) -> Values:
    """above / below, held within ±most, with a finite gradient where below is 0."""
    inside = abs(above) < most * abs(below)
    beyond = jnp.where((above < 0) == (below < 0), most, -most)
    return jnp.where(inside, above / jnp.where(inside, below, 1.0), beyond)


def _normal_density(x: Values) -> Values:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _dot(b: Linear, u: Linear) -> Values:
    return b[0] * u[0] + b[1] * u[1]


def _form(a: Curvature, u: Linear, v: Linear) -> Values:
    return a[0] * u[0] * v[0] + a[1] * (u[0] * v[1] + u[1] * v[0]) + a[2] * u[1] * v[1]
