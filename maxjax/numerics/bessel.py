"""The Bessel function K_ν in the form that a Matérn correlation needs, smooth in x and in ν."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Scalar

Values = Float[Array, "..."]

_TERMS, _NODES = 13, 40
_DROP = 36.0
"""How far the log of the integrand falls before the quadrature ends."""


@jax.jit
def matern(x: Values, nu: Scalar) -> tuple[Values, Values]:
    """ρ = 2^(1−ν) x^ν K_ν(x) / Γ(ν) for x > 0, and 1 − ρ. Both keep their relative accuracy."""
    near = x <= 2
    complement = _ascending_series(jnp.where(near, x, 2.0), nu)
    rho = _trapezoid(jnp.where(near, 2.0, jnp.minimum(x, 1e100)), nu)
    return jnp.where(near, 1 - complement, rho), jnp.where(near, complement, 1 - rho)


def _trapezoid(x: Values, nu: Scalar) -> Values:
    """ρ for x ≥ 2, from K_ν(x) = ½ ∫ exp(νt − x cosh t) dt, with nodes that span its peak."""
    curvature = jnp.sqrt(x**2 + nu**2)
    peak, drop = jnp.log((nu + curvature) / x), _DROP / curvature
    # Bounds on how far from the peak the integrand has fallen by _DROP.
    right = _arccosh1p(drop)
    slow = drop / 2 + jnp.sqrt(drop**2 / 4 + 2 * drop)
    left = jnp.minimum(_arccosh1p(_DROP * (curvature + nu) / x**2), slow)
    start, step = jax.lax.stop_gradient((peak - left, (left + right) / (_NODES - 1)))
    t = start[..., None] + step[..., None] * np.arange(_NODES)
    growth, log_scale = jnp.exp(t), nu * jnp.log(x / 2) - gammaln(nu)
    exponent = log_scale[..., None] + nu * t - x[..., None] / 2 * (growth + 1 / growth)
    return step * jnp.exp(exponent).sum(axis=-1)


def _ascending_series(x: Values, nu: Scalar) -> Values:
    """1 − ρ for x ≤ 2, from K_ν = π (I_−ν − I_ν) / (2 sin νπ).

    With q = x² / 4, the two series run in q^k and in q^(j + ν), and have poles at whole ν. Write
    ν = n + μ with n whole and |μ| ≤ ½. The terms with k = j + n have opposite poles, and their
    sum is a multiple of q^k (exp(μ (log q − shift)) − 1) / μ, which is smooth through μ = 0.
    """
    n = jnp.round(nu)
    mu, k = nu - n, np.arange(_TERMS)
    # The weight of q^k is 1 / (k! (1 − ν)(2 − ν)…(k − ν)), times n − ν = −μ from k = n on.
    factors = jnp.where(k == 0, 1.0, k * jnp.where(k == n, 1.0, k - nu))
    sizes = jnp.exp(-np.tri(_TERMS) @ jnp.log(abs(factors)))
    negatives = jnp.clip(n - 1, 0, k)
    weights = jnp.where(n == 0, -mu, 1 - 2 * (negatives % 2)) * sizes
    slopes = jnp.polyval(_log_gamma_slopes(), jnp.stack([mu, -mu])[:, None], unroll=1)
    shift = slopes[0] + slopes[1, jnp.maximum(k - n, 0).astype(int)]
    paired = jnp.where(k >= n, -weights * jnp.exp(-mu * shift), 0.0)
    plain = -weights * jnp.where(k >= n, _expm1_over(mu, -shift), 1.0)
    # The leading 1 of ρ is left out. Below ν = ½ its partner stands alone, as a power of q.
    alone = jnp.where(n == 0, jnp.exp(-mu * shift[0]), 0.0)
    log_q = 2 * jnp.log(x / 2)
    coefficients = _expm1_over(mu, log_q)[..., None] * paired[1:] + plain[1:]
    terms = coefficients * jnp.exp(log_q[..., None] * k[1:])
    return alone * jnp.exp(mu * log_q) + terms.sum(axis=-1)


@functools.cache
def _log_gamma_slopes() -> Float[np.ndarray, "powers terms"]:
    """Taylor's coefficients of (log Γ(k + 1 + μ) − log Γ(k + 1)) / μ in μ, highest first."""
    from scipy.special import digamma, zeta

    power, argument = np.arange(56, 1, -1)[:, None], np.arange(1.0, _TERMS + 1)
    return np.vstack([(-1.0) ** power * zeta(power, argument) / power, digamma(argument)])


def _expm1_over(mu: Scalar, y: Values) -> Values:
    """(exp(μy) − 1) / μ. Near μy = 0 its derivatives would cancel, so there it is an integral."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    small = abs(mu * y) < 0.1
    mean = jnp.sum(jnp.exp((mu * y)[..., None] * (nodes + 1) / 2) * weights / 2, axis=-1)
    return jnp.where(small, y * mean, jnp.expm1(mu * y) / jnp.where(small, 1.0, mu))


def _arccosh1p(y: Values) -> Values:
    return jnp.log1p(y + jnp.sqrt(y * (y + 2)))
