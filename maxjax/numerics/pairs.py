"""The densities of pairs that have a closed form, at a fraction of the general rule's cost.

Each takes z, the smaller of the two values, and the gap between their logs. It returns z V, and
log(z₁² z₂² (V₁ V₂ − V₁₂)). A censored pair also says whether its smaller and its larger value are
exact, and only those are differentiated.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from maxjax.numerics.elementary import divide, exp, log
from maxjax.numerics.normal import scaled_tail
from maxjax.numerics.partitions import Observed

Exact = tuple[Array, Array] | None
Form = Callable[[Array, Array, Array, Exact], tuple[Array, Array]]

_LEAST = 1e-100
"""A floor for variances, as in `conditioning`."""


def log_pair_density(
    form: Form,
    parameter: Array,
    x: Float[Array, "2 terms replicates"],
    observed: Observed,
    exact: Observed | None = None,
) -> Float[Array, "terms replicates"]:
    """At x = log z, which is 0 where it is not observed."""
    both, rising = observed[0] & observed[1], x[0] < x[1]
    gap = jnp.where(both, jnp.where(rising, x[1] - x[0], x[0] - x[1]), 0.0)
    smaller = jnp.where(both, jnp.where(rising, x[0], x[1]), x[0] + x[1])
    ordered = None if exact is None else tuple(jnp.where(rising, exact, exact[::-1]))
    exponent, partitions = form(parameter, exp(smaller), gap, ordered)
    x = x if exact is None else jnp.where(exact, x, 0.0)
    exponent = jnp.where(both, exponent, observed[0] | observed[1])
    return jnp.where(both, partitions, 0.0) - exponent * exp(-smaller) - 2 * (x[0] + x[1])


def husler_reiss(semivariance: Array, z: Array, gap: Array, exact: Exact) -> tuple[Array, Array]:
    """V = Φ(w₁) / z₁ + Φ(w₂) / z₂, with w = a / 2 ± gap / a and a² = 2γ."""
    a = jnp.sqrt(jnp.maximum(2 * semivariance, _LEAST))
    low, high = a / 2 + gap * (1 / a), a / 2 - gap * (1 / a)
    ratio, bell, tail = exp(-gap), exp(-high * high / 2), scaled_tail(jnp.abs(high))
    of_low = 1 - bell * ratio * scaled_tail(low)
    # Below 0, the bell is a factor of both partitions, and stays in the log.
    far = high < 0
    of_high, joint = jnp.where(far, tail, 1 - bell * tail), z * (1 / (a * math.sqrt(2 * math.pi)))
    partitions = _log_sum(of_low, of_high, jnp.where(far, 1.0, bell) * joint, exact)
    exponent = of_low + ratio * of_high * jnp.where(far, bell, 1.0)
    return exponent, partitions - jnp.where(far & (exact is None or exact[1]), high * high / 2, 0.0)


def husler_reiss_split(semivariance: Array, x: Float[Array, "2 terms replicates"]) -> Array:
    """log P(Z₂ > z₂ | Z₁ = z₁), at x = log z with x₁ ≤ x₂.

    Either the function that attains z₁ passes z₂, with probability p = Φ(−w₁), or another does,
    at the rate V − 1 / z₁. Both have the factor φ(w₁), which stays in the log.
    """
    a, gap = jnp.sqrt(jnp.maximum(2 * semivariance, _LEAST)), x[1] - x[0]
    low, high = a / 2 + gap * (1 / a), a / 2 - gap * (1 / a)
    far, tail = high < 0, scaled_tail(jnp.abs(high))
    log_factor = -gap - jnp.where(far, high * high / 2, 0.0)
    bell = jnp.where(far, 1.0, exp(-high * high / 2))
    own = bell * scaled_tail(low)
    others = (jnp.where(far, tail, 1 - bell * tail) - own) * exp(-x[0])
    factor = exp(log_factor)
    rate = jnp.maximum(factor * others, 1e-20)
    return log_factor + log(own + (1 - factor * own) * others * (-jnp.expm1(-rate) / rate))


def schlather(rho: Array, z: Array, gap: Array, exact: Exact) -> tuple[Array, Array]:
    """z V = (1 + r + c) / 2, with r the ratio of the values and c² = 1 − 2ρr + r²."""
    r, variance = exp(-gap), jnp.maximum((1 - rho) * (1 + rho), _LEAST)
    c = jnp.sqrt((r - rho) ** 2 + variance)
    inverse, far = divide(jnp.ones(()), c), r < rho
    # c + r − ρ, which would cancel for r below ρ.
    plain = c + jnp.abs(r - rho)
    high = divide(jnp.where(far, variance, plain), jnp.where(far, plain, 1.0))
    half = inverse / 2
    joint = variance * z * r * inverse * inverse * half
    return (1 + r + c) / 2, _log_sum((c + 1 - rho * r) * half, high * half, joint, exact)


def _log_sum(of_smaller: Array, of_larger: Array, joint: Array, exact: Exact) -> Array:
    """Over the partitions of the exact values."""
    if exact is None:
        return log(of_smaller * of_larger + joint)
    apart = jnp.where(exact[0], of_smaller, 1.0) * jnp.where(exact[1], of_larger, 1.0)
    return log(apart + jnp.where(exact[0] & exact[1], joint, 0.0))
