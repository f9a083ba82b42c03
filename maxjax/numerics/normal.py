"""The normal CDF, from one polynomial for its tail.

JAX's `ndtr` and `log_ndtr` evaluate several approximations and keep one, at many times the cost.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

LOG_2PI = math.log(2 * math.pi)
_PIVOT = 5.0


@functools.cache
def _coefficients() -> list[float]:
    """Of (x + 5) · scaled_tail(x), in (x − 5) / (x + 5), to a relative error of about 1e-14."""
    from scipy.special import erfcx

    def target(t: np.ndarray) -> np.ndarray:
        x = _PIVOT * (1 + t) / (1 - t)
        return (x + _PIVOT) * erfcx(x / math.sqrt(2)) / 2

    series = np.polynomial.chebyshev
    return series.cheb2poly(series.chebinterpolate(target, 19)).tolist()


@jax.custom_jvp
@jax.jit
def scaled_tail(x: Array) -> Array:
    """exp(x² / 2) Φ(−x), for x ≥ 0."""
    inverse = 1 / (x + _PIVOT)
    t = 1 - 2 * _PIVOT * inverse
    square, coefficients = t * t, _coefficients()
    # Two chains of Horner's rule, which the processor runs side by side.
    even, odd = (
        functools.reduce(lambda total, c: total * square + c, coefficients[start::2][::-1])
        for start in (0, 1)
    )
    return (even + t * odd) * inverse


scaled_tail.defjvps(lambda dx, tail, x: dx * (x * tail - math.exp(-LOG_2PI / 2)))


def cdf(x: Array) -> Array:
    """Φ(x)."""
    tail = jnp.exp(-x * x / 2) * scaled_tail(jnp.abs(x))
    return jnp.where(x < 0, tail, 1 - tail)


def log_cdf(x: Array) -> Array:
    """log Φ(x), however far into the lower tail."""
    return log_cdf_from_tail(x, -x * x / 2, scaled_tail(jnp.abs(x)))


def log_cdf_from_tail(x: Array, log_factor: Array, rest: Array) -> Array:
    """The log CDF of a symmetric law whose tail beyond |x| is exp(log_factor) · rest."""
    lower = x < 0
    value = jnp.where(lower, rest, 1 - jnp.exp(log_factor) * rest)
    return jnp.log(value) + jnp.where(lower, log_factor, 0.0)
