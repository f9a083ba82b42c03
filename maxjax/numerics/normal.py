"""The normal CDF, from one rational function for its tail.

JAX's `ndtr` and `log_ndtr` evaluate several approximations and keep one, at many times the cost.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from maxjax.numerics.elementary import decay, exp, log, polynomial

LOG_2PI = math.log(2 * math.pi)

# Fitted to `scaled_tail` on the whole half line by least squares, to a relative error of 1e-15.
_NUMERATOR = (
    0.5,
    0.8015632036885673,
    0.6333650368794583,
    0.3178355447173896,
    0.11068363727123022,
    0.02765170681089936,
    0.004959774875824835,
    0.0006187172976951482,
    4.916813596518565e-05,
    1.931244811830172e-06,
)
_DENOMINATOR = (
    1.0,
    2.4010109681799565,
    2.682459655589617,
    1.8414202697641886,
    0.8629547773443565,
    0.28962855285532435,
    0.07085376260760994,
    0.01255555817903889,
    0.0015557351852586022,
    0.00012324623982123064,
    4.840912850567938e-06,
)


@jax.custom_jvp
@jax.jit
def scaled_tail(x: Array) -> Array:
    """exp(x² / 2) Φ(−x), for x ≥ 0."""
    x = jnp.where(x > 1e30, 1e30, x)
    return polynomial(_NUMERATOR, x) / polynomial(_DENOMINATOR, x)


scaled_tail.defjvps(lambda dx, tail, x: dx * (x * tail - math.exp(-LOG_2PI / 2)))


def cdf(x: Array) -> Array:
    """Φ(x)."""
    tail = decay(x * x / 2) * scaled_tail(jnp.abs(x))
    return jnp.where(x < 0, tail, 1 - tail)


def log_cdf(x: Array) -> Array:
    """log Φ(x), however far into the lower tail."""
    return log_cdf_from_tail(x, -x * x / 2, scaled_tail(jnp.abs(x)))


def log_cdf_from_tail(x: Array, log_factor: Array, rest: Array) -> Array:
    """The log CDF of a symmetric law whose tail beyond |x| is exp(log_factor) · rest."""
    lower = x < 0
    value = jnp.where(lower, rest, 1 - exp(log_factor) * rest)
    return log(value) + jnp.where(lower, log_factor, 0.0)
