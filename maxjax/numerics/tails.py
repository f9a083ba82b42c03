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

_NODES = {2: 24, 3: 16, 4: 12}
_NEWTON_STEPS = 12
_RIDGE = 1e-13
"""Added to the diagonal, so that a singular matrix can be factorised."""


def log_cdf(law: Law, limits: Vector, correlations: Matrix) -> Float[Array, ""]:
    """log P(X ≤ limits), for one small probability in two to four dimensions."""
    correlations = correlations + _RIDGE * np.eye(len(limits))
    limits = jnp.minimum(limits, 1e4)
    root = jnp.linalg.cholesky(correlations)
    force = _forces(limits, root) / jnp.diag(root)
    # With the limits that bind hardest first, no later one cuts sharply through the mass.
    order = jnp.argsort(limits * 1e-12 - force)
    limits, root = limits[order], jnp.linalg.cholesky(correlations[order][:, order])
    scales, log_weights = law.scales_near(jnp.maximum(-force[order] @ limits, 0.0)[None])
    terms = jax.vmap(lambda s: _tilted(s * limits, root))(scales[:, 0])
    return logsumexp(terms + log_weights[:, 0])


def _tilted(limits: Vector, root: Matrix) -> Float[Array, ""]:
    """log P(root · N ≤ limits)."""
    size = len(limits)
    slopes, limits = root / jnp.diag(root)[:, None], limits / jnp.diag(root)
    tilt = -_forces(limits, slopes) @ jnp.tril(slopes, -1)
    scores, weights = np.polynomial.hermite_e.hermegauss(_NODES[size])
    log_levels = np.log([math.erfc(-score / math.sqrt(2)) / 2 for score in scores])
    rooms, log_weight = (limits - tilt)[:, None], jnp.zeros(1)
    for i in range(size - 1):
        log_mass = normal.log_cdf(rooms[0])
        y = tilt[i] + _quantile(log_levels[:, None] + log_mass)
        log_weight += log_mass + np.log(weights / weights.sum())[:, None]
        log_weight = (log_weight + tilt[i] * (tilt[i] / 2 - y)).ravel()
        rooms = (rooms[1:, None] - slopes[i + 1 :, i, None, None] * y).reshape(size - i - 1, -1)
    return logsumexp(log_weight + normal.log_cdf(rooms[0]))


def _forces(limits: Vector, root: Matrix) -> Vector:
    """The inverse Mills ratios at Botev's saddle point, by Newton's method.

    They steer the rule and do not change what it converges to, so they carry no derivative.
    """
    limits, root = jax.lax.stop_gradient((limits / jnp.diag(root), root / jnp.diag(root)[:, None]))
    coupling = root @ root.T - np.eye(len(limits))

    def step(_: Array, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        room = state[0]
        force = _inverse_mills(room)
        slope = jnp.clip(force * (room + force), 0.0, 1.0)
        slope = jnp.where(room < -1e3, 1 - 1 / room**2, slope)
        jacobian = np.eye(len(limits)) + coupling * slope
        return room - jnp.linalg.solve(jacobian, room - limits - coupling @ force), force

    force = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (limits, limits))[1]
    return jnp.where(jnp.isfinite(force), force, 0.0)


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
