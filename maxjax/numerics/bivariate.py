"""The bivariate normal log CDF at a fixed cost, where every element has its own correlation.

It integrates Plackett's derivative in z = atanh(r): from r = 0, or from r = −1 where that would
cancel. The integrand is exp(−A e⁻²ᶻ − B e²ᶻ) / cosh z, so where it has its mass is closed form.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from maxjax.numerics.chunks import sum_over
from maxjax.numerics.elementary import decay, exp, log, stored
from maxjax.numerics.normal import LOG_2PI, log_cdf

_NODES, _DEPTH = 16, 17.0


@jax.custom_jvp
def log_bivariate_cdf(h: Array, k: Array, r: Array) -> Array:
    """log P(X ≤ h, Y ≤ k), for |r| < 1."""
    a, b = (h + k) ** 2 / 8 + 1e-30, (h - k) ** 2 / 8 + 1e-30
    end = (1 + r) / (1 - r)
    from_below = (r < 0) & (h + k < 0) & (a > end)
    # Squares of e^z, from here on.
    least = jnp.where(from_below, 1e-30, jnp.minimum(end, 1.0))
    most = jnp.where(from_below, end, jnp.maximum(end, 1.0))
    mode = jnp.clip(jnp.sqrt(a / b), least, most)
    peak = stored(jax.lax.stop_gradient(a / mode + b * mode))
    root = peak + _DEPTH + jnp.sqrt(jnp.maximum((peak + _DEPTH) ** 2 - 4 * a * b, _DEPTH**2))
    first, last = log(jnp.maximum(2 * a / root, least)), log(jnp.minimum(root / (2 * b), most))
    nodes, weights = map(jnp.asarray, np.polynomial.legendre.leggauss(_NODES))

    def term(i: Array) -> Array:
        w = stored(decay(-(first + (last - first) * (nodes[i] + 1) / 2) / 2))
        return weights[i] * w * decay(a / (w * w) + b * w * w - peak) / (1 + w * w)

    integral = sum_over(_NODES, term, jnp.zeros_like(peak)) * (last - first) / (4 * math.pi)
    size, start = -(h * h + k * k) / 4 - peak, log_cdf(h) + log_cdf(k)
    top = stored(jnp.where(from_below, size, jnp.maximum(start, size)))
    apart = jnp.where(from_below, 0.0, exp(jnp.minimum(start - top, 0.0)))
    total = apart + jnp.where((r < 0) & ~from_below, -integral, integral) * exp(size - top)
    return top + log(jnp.maximum(total, 1e-14))


@log_bivariate_cdf.defjvp
def _jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (h, k, r), value = primals, log_bivariate_cdf(*primals)
    scale = jax.lax.rsqrt((1 - r) * (1 + r))
    given_h, given_k = (k - r * h) * scale, (h - r * k) * scale
    logs = [
        log_cdf(given_h) - (h * h + LOG_2PI) / 2,
        log_cdf(given_k) - (k * k + LOG_2PI) / 2,
        log(scale) - (h * h + given_h * given_h) / 2 - LOG_2PI,
    ]
    slopes = (exp(jnp.minimum(own - value, 60.0)) for own in logs)
    return value, sum(map(jnp.multiply, slopes, tangents))  # type: ignore[return-value]
