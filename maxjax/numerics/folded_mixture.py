"""Hüsler–Reiss pairs with Γ = 2t², averaged over a normal t: the integrals of the Tukey process.

With y ≥ 0 the gap between two log values, these are 1 − G(y), 1 − G(−y) and G′(y) of Xu and
Genton's (8). All three use one trapezoid rule in u, where |t| = c log(1 + eᵘ). That is
logarithmic near t = 0, where G′ has a feature as narrow as y, and linear across the normal's bulk.
Each element has its own range of u, around where its integrands have their mass.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from maxjax.numerics.chunks import split
from maxjax.numerics.elementary import decay, divide, log, stored
from maxjax.numerics.normal import LOG_2PI, scaled_tail
from maxjax.numerics.partitions import add_up

Triple = tuple[Array, Array, Array]

_NODES = 56
_CHUNK = 256
"""Elements whose nodes are evaluated at once: they stay in cache."""
_DEPTH = 20.0
"""Integrands are followed until they fall to exp(−20) of their peak."""

_KNEE = 2.5
"""c, in standard deviations of t."""


@jax.custom_jvp
def log_integrals(y: Array, mean: Array, sd: Array) -> Triple:
    """log E Φ((t² − y) / w), log E Φ((t² + y) / w) and log E φ((t² − y) / w) / w, for w = √2 |t|.

    At y = 0 the last diverges, and is cut off.
    """
    return _log_integrals(y, mean, sd, False)[0]


@log_integrals.defjvp
def _log_integrals_jvp(primals: Triple, tangents: Triple) -> tuple[Triple, tuple]:
    """The derivatives are sums over the same nodes, so reverse mode stores none."""
    values, slopes = _log_integrals(*primals, True)
    return values, tuple(sum(map(jnp.multiply, own, tangents)) for own in slopes)


@functools.partial(jax.jit, static_argnums=3)
def _log_integrals(y: Array, mean: Array, sd: Array, sloped: bool) -> tuple[Triple, list[Triple]]:
    y, mean, sd = jnp.broadcast_arrays(y, mean, sd)
    first, step, peak, level = map(stored, _plan(*jax.lax.stop_gradient((y, mean, sd))))
    chunks = [split(a.ravel(), _CHUNK) for a in (y, mean, sd, first, step, peak, level)]
    sums = jax.lax.map(lambda chunk: _sums(sloped, *chunk), chunks)
    low, high, density, *more = (a.ravel()[: y.size].reshape(y.shape) for a in sums)
    scale, fade = step * _KNEE * math.exp(-LOG_2PI / 2), jnp.exp(peak - y)
    second = 1 - high * scale * fade
    values = log(low * scale) + level, log(second), log(density * scale) + peak - LOG_2PI / 2
    if not sloped:
        return values, []
    in_y, *moved = more
    root = math.exp(-LOG_2PI / 2)
    factors = root * jnp.exp(peak - level) / low, root * scale * fade / second, 1 / density
    by_mean, by_sd = ((t + y * bend, t - y * bend, own) for t, bend, own in (moved[:3], moved[3:]))
    parts = zip(factors, (-density, density, in_y), by_mean, by_sd, strict=True)
    return values, [(f * of_y, f * of_mean, f * of_sd) for f, of_y, of_mean, of_sd in parts]


def _sums(
    sloped: bool, y: Array, mean: Array, sd: Array, first: Array, step: Array, *logs: Array
) -> list[Array]:
    """The three integrals, and those that make up their derivatives.

    t is |mean + sd · N|, so a derivative in the mean or the spread is that of the integrand in t,
    times that of t. This holds as the spread goes to 0, where the density's own would cancel.
    """
    (peak, level), knee = logs, _KNEE * sd
    centre, offset = mean / knee, first + np.arange(float(_NODES))[:, None] * step
    u = centre + offset
    small = stored(decay(jnp.abs(u)))
    bend = jnp.where(small < 1e-5, small * (1 - small / 2), log(1 + small))
    t = stored(knee * (jnp.where(u < 0, 0.0, u) + bend))
    normal = stored(_KNEE * (jnp.where(u < 0, -centre, offset) + bend))
    mirrored, inverse = stored(decay(2 * mean / sd**2 * t)), divide(math.sqrt(0.5), t)  # type: ignore[arg-type]
    stretch = divide(jnp.where(u < 0, small, 1.0), 1 + small)
    below, above = (t * t - y) * inverse, (t * t + y) * inverse
    kernel = stored(stretch * decay((normal * normal + below * below) / 2 + peak))
    both = kernel * (1 + mirrored)
    tail = stored(both * jnp.exp(peak - level) * scaled_tail(jnp.abs(below)))
    bulk = stretch * (1 + mirrored) * decay(jnp.where(below < 0, 0.0, normal * normal / 2 + level))
    parts = [stored(jnp.where(below < 0, tail, bulk - tail)), stored(both * scaled_tail(above))]
    parts.append(both * inverse)
    if sloped:
        square = 2 * inverse * inverse
        parts.append(both * below * inverse * inverse)
        for change in 1 - mirrored, normal + mirrored * (normal + 2 * mean / sd):
            moved = stored(kernel * change * math.sqrt(0.5))
            parts += [moved, moved * square, -moved * square * (1 + below * above)]
    return [add_up(stored(add_up(part.reshape(8, _NODES // 8, -1)))) for part in parts]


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
