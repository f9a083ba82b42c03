"""Normal and Student CDFs far in their tails, in log space and from positive terms only.

The variables are conditioned one on another (Genz, 1992), each with its mean moved to where the
mass lies (Botev's minimax tilting, 2017). That leaves a nearly constant integrand, for which a
small product Gauss–Hermite rule is enough.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Float

from maxjax.numerics import normal
from maxjax.numerics.laws import Law

Vector = Float[Array, "k"]
Matrix = Float[Array, "k k"]

_NODES = {2: 24, 3: 12, 4: 8}
_NEWTON_STEPS = 10
_RIDGE = 1e-13
"""Added to the diagonal, so that a singular matrix can be factorised."""


def log_cdf(law: Law, limits: Vector, correlations: Matrix) -> Float[Array, ""]:
    """log P(X ≤ limits), for one small probability in two to four dimensions."""
    limits = jnp.minimum(limits, 1e4)
    correlations = correlations + _RIDGE * np.eye(len(limits))
    # The tilt steers the rule and does not change what it converges to: it has no derivative.
    order, multiplier = _plan(jax.lax.stop_gradient(limits), jax.lax.stop_gradient(correlations))
    limits, root = limits[order], jnp.linalg.cholesky(correlations[order[:, None], order])
    scales, log_weights = law.scales_near(jnp.maximum(-jnp.sum(multiplier * limits), 0.0)[None])
    return _tilted(scales * limits, scales * multiplier, log_weights[:, 0], root)


def _tilted(limits: Array, multiplier: Array, log_weight: Array, root: Matrix) -> Float[Array, ""]:
    """log Σ weight · P(root · N ≤ limits), over the rows of `limits`."""
    size = len(root)
    slopes = root / jnp.diag(root)[:, None]
    tilt = -(multiplier[:, :, None] * jnp.tril(root, -1)).sum(axis=1).T[:, :, None]
    scores, weights = np.polynomial.hermite_e.hermegauss(_NODES[size])
    log_levels = np.log([[math.erfc(-score / math.sqrt(2)) / 2] for score in scores])
    bounds, log_weight = (limits / jnp.diag(root)).T[:, :, None] - tilt, log_weight[:, None]
    for i in range(size - 1):
        log_mass, shift = normal.log_cdf(bounds[0])[:, None], tilt[i, :, None]
        y = shift + _quantile(log_levels + log_mass)
        log_weight = log_weight[:, None] + log_mass + np.log(weights / weights.sum())[:, None]
        log_weight = (log_weight + shift * (shift / 2 - y)).reshape(len(limits), -1)
        bounds = bounds[1:, :, None] - slopes[i + 1 :, i, None, None, None] * y
        bounds = bounds.reshape(size - i - 1, len(limits), -1)
    return logsumexp(log_weight + normal.log_cdf(bounds[0]))


def _plan(limits: Vector, correlations: Matrix) -> tuple[Array, Vector]:
    """An order for the variables, and in that order the multiplier of each limit.

    With the limits that bind hardest first, no later one cuts sharply through the mass. The
    multipliers depend a little on the order, so they are found twice.
    """

    def replan(_: Array, plan: tuple[Array, Vector]) -> tuple[Array, Vector]:
        order = plan[0][jnp.argsort(-plan[1])]
        return order, _multipliers(limits[order], correlations[order[:, None], order])

    return jax.lax.fori_loop(0, 2, replan, (jnp.arange(len(limits)), -limits))


def _multipliers(limits: Vector, correlations: Matrix) -> Vector:
    """The multipliers at Botev's saddle point, by Newton's method."""
    size = len(limits)
    scale = 1 / jnp.diag(jnp.linalg.cholesky(correlations))
    limits, coupling = limits * scale, correlations * scale * scale[:, None] - np.eye(size)

    def eliminate(i: Array, system: Array) -> Array:
        row = system[i] / system[i, i]
        return jnp.where(jnp.arange(size)[:, None] == i, row, system - system[:, i, None] * row)

    def step(_: Array, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        bound = state[0]
        multiplier = _inverse_mills(bound)
        slope = jnp.where(bound < -1e3, 1 - 1 / bound**2, multiplier * (bound + multiplier))
        residual = bound - limits - (coupling * multiplier).sum(axis=1)
        system = jnp.column_stack([np.eye(size) + coupling * slope, residual])
        return bound - jax.lax.fori_loop(0, size, eliminate, system)[:, -1], multiplier

    multiplier = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (limits, limits))[1] * scale
    return jnp.where(jnp.isfinite(multiplier), multiplier, 0.0)


def _inverse_mills(x: Array) -> Array:
    """φ(x) / Φ(x)."""
    tail, kernel = normal.scaled_tail(jnp.abs(x)), jnp.exp(-x * x / 2)
    return jnp.where(x < 0, 1 / tail, kernel / (1 - kernel * tail)) / math.sqrt(2 * math.pi)


@jax.custom_jvp
def _quantile(log_p: Array) -> Array:
    """Φ⁻¹(exp(log_p))."""
    depth = jnp.maximum(-2 * log_p, 1000.0)
    square = depth - jnp.log(2 * math.pi * depth)
    square = depth - jnp.log(2 * math.pi * square) - 2 / square
    square = depth - jnp.log(2 * math.pi * square) - 2 / square + 5 / square**2
    direct = ndtri(jnp.clip(jnp.exp(log_p), 1e-300, 1 - 1e-16))
    return jnp.where(log_p < -500, -jnp.sqrt(square), direct)


_quantile.defjvps(lambda tangent, x, _: tangent / _inverse_mills(x))
