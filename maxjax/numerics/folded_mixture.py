"""Hüsler–Reiss pairs with Γ = 2t², averaged over a normal t: the integrals of the Tukey process.

With y ≥ 0 the gap between two log values, these are 1 − G(y), 1 − G(−y) and G′(y) of Xu and
Genton's (8). All three use one trapezoid rule in u, where |t| = c log(1 + eᵘ). That is
logarithmic near t = 0, where G′ has a feature as narrow as y, and linear across the normal's bulk.
Each element has its own range of u, around where its integrands have their mass.
"""

import math

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from maxjax.numerics.chunks import sum_over
from maxjax.numerics.elementary import log, stored
from maxjax.numerics.normal import LOG_2PI, scaled_tail

Triple = tuple[Array, Array, Array]

_NODES = 64
_DEPTH = 20.0
"""Integrands are followed until they fall to exp(−20) of their peak."""

_KNEE = 2.5
"""c, in standard deviations of t."""


@jax.custom_jvp
def log_integrals(y: Array, mean: Array, sd: Array) -> Triple:
    """log E Φ((t² − y) / w), log E Φ((t² + y) / w) and log E φ((t² − y) / w) / w, for w = √2 |t|.

    At y = 0 the last diverges, and is cut off.
    """
    return _log_integrals(y, mean, sd)


def _log_integrals_jvp(primals: Triple, tangents: Triple) -> tuple[Triple, tuple]:
    """Forward through the loop once for each input, so that reverse mode stores no node."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def along(unit: Array) -> tuple[Triple, Triple]:
        def function(*inputs: Array) -> Triple:
            changed = dict(zip(moving, inputs, strict=True))
            return _log_integrals(*(changed.get(i, value) for i, value in enumerate(primals)))

        steps = [jnp.full_like(primals[i], unit[j]) for j, i in enumerate(moving)]
        return jax.jvp(function, [primals[i] for i in moving], steps)

    values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
    changes = tuple(sum(s[j] * tangents[i] for j, i in enumerate(moving)) for s in slopes)
    return values, changes


log_integrals.defjvp(_log_integrals_jvp, symbolic_zeros=True)


@jax.jit
def _log_integrals(y: Array, mean: Array, sd: Array) -> Triple:
    first, step, peak, level = map(stored, _plan(*jax.lax.stop_gradient((y, mean, sd))))
    # The nodes move with the mean and the spread, so derivatives hold as the spread goes to 0.
    knee = _KNEE * sd
    centre = mean / knee
    to_level, mirror = jnp.exp(peak - level), jnp.exp(peak - y)

    def term(i: Array) -> Triple:
        offset = first + i * step
        u = centre + offset
        small = jnp.exp(-jnp.abs(u))
        bend = jnp.where(small < 1e-5, small * (1 - small / 2), log(1 + small))
        t = knee * (jnp.where(u < 0, 0.0, u) + bend)
        log_normal = -((_KNEE * (jnp.where(u < 0, -centre, offset) + bend)) ** 2) / 2
        weight = (1 + jnp.exp(-2 * _KNEE * centre / sd * t)) * jnp.where(u < 0, small, 1.0)
        weight *= 1 / (1 + small)
        inverse = math.sqrt(0.5) / t
        below, above = (t * t - y) * inverse, (t * t + y) * inverse
        kernel = weight * jnp.exp(log_normal - below * below / 2 - peak)
        tail = kernel * to_level * scaled_tail(jnp.abs(below))
        bulk = weight * jnp.exp(jnp.where(below < 0, 0.0, log_normal - level))
        parts = jnp.where(below < 0, tail, bulk - tail), kernel * scaled_tail(above)
        return *parts, kernel * inverse

    low, high, density = sum_over(_NODES, term, (jnp.zeros_like(first),) * 3)
    scale = step * _KNEE * math.exp(-LOG_2PI / 2)
    return (
        log(low * scale) + level,
        log(1 - high * scale * mirror),
        log(density * scale) + peak - LOG_2PI / 2,
    )


def _plan(y: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array, Array]:
    """The first node less mean / c, the step, and the log sizes of the third and first integrals.

    In log t the third integrand is exp(−h), with h = y² / 4t² + (t − middle)² / 2 variance.
    """
    y = jnp.where(y == 0, 1e-6, y)
    variance = 1 / (0.5 + 1 / sd**2)
    middle, quartic = mean * variance / sd**2, y * y * variance / 2
    excess = jnp.minimum(jnp.sqrt(jnp.sqrt(quartic)), quartic / middle**3)
    for _ in range(4):
        mode = middle + excess
        excess -= (excess * mode - quartic / mode**2) / (mode + 3 * excess)
    mode = middle + excess
    least = y * y / (4 * mode**2) + excess**2 / (2 * variance)
    peak = -(((mode - mean) / sd) ** 2) / 2 - (mode * mode - y) ** 2 / (4 * mode**2)
    low = jnp.maximum(mode - jnp.sqrt(2 * _DEPTH * variance), y / (2 * jnp.sqrt(least + _DEPTH)))

    # Where the normal's bulk has t² > y, the first integrand is close to the normal density.
    width, bulky = math.sqrt(2 * _DEPTH) * sd, mean * mean > y
    onset = y / (jnp.sqrt(_DEPTH + y) + math.sqrt(_DEPTH))
    low = jnp.where(bulky, jnp.minimum(low, jnp.maximum(mean - width, onset)), low)
    high = jnp.maximum(mode, mean) + width

    def to_offset(t: Array) -> Array:
        return (t - mean) / (_KNEE * sd) + jnp.log(-jnp.expm1(-t / (_KNEE * sd)))

    first = to_offset(low)
    return first, (to_offset(high) - first) / (_NODES - 1), peak, jnp.where(bulky, 0.0, peak)
