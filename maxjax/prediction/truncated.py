"""The standard normal law, kept to where a link is below a level. It holds far into the tails.

`roots` are as `Link.crossings` gives them. With two, the part that is kept lies between them if
the link falls through the level first, and otherwise outside them.
"""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from maxjax.numerics import LOG_2PI, log, normal

Roots = Float[Array, "roots ..."]


def log_mass(roots: Roots) -> Array:
    """The log probability of the part that is kept."""
    if len(roots) == 1:
        return normal.log_cdf(roots[0])
    near, far = normal.log_cdf(_ends(roots, _is_mirrored(roots)))
    sign = jnp.where(roots[1] > roots[0], 1.0, -1.0)
    return near + log(1 + sign * jnp.exp(far - near))


def draw(roots: Roots, exponentials: Float[Array, "2 ..."]) -> Array:
    """By inversion, from two standard exponential variates."""
    if len(roots) == 1:
        return jnp.minimum(_quantile(normal.log_cdf(roots[0]) - exponentials[0]), roots[0])
    mirrored, outside = _is_mirrored(roots), roots[1] > roots[0]
    near, far = normal.log_cdf(_ends(roots, mirrored))
    other = outside & (-exponentials[1] < far - jnp.logaddexp(near, far))
    between = jnp.logaddexp(near - exponentials[0], far + jnp.log(-jnp.expm1(-exponentials[0])))
    tail = jnp.where(other, far, near) - exponentials[0]
    return jnp.where(mirrored ^ other, -1, 1) * _quantile(jnp.where(outside, tail, between))


def _is_mirrored(roots: Roots) -> Array:
    """Whether to change sign, which puts an interval, or the larger of two tails, on the left."""
    return (roots[0] + roots[1] > 0) ^ (roots[1] > roots[0])


def _ends(roots: Roots, mirrored: Array) -> Roots:
    """Two points, the first the higher, whose CDFs add or subtract to the mass."""
    high, low = jnp.where(mirrored, -roots[::-1], roots)
    return jnp.stack([high, jnp.where(roots[1] > roots[0], -low, low)])


def _quantile(log_probability: Array) -> Array:
    """Where the probability underflows, an expansion and one step of Newton's method."""
    depth = jnp.maximum(-log_probability, 600.0)
    far = -jnp.sqrt(2 * depth - LOG_2PI - jnp.log(2 * depth))
    far += (normal.log_cdf(far) + depth) / (far + 1 / far)
    return jnp.where(log_probability < -600, far, ndtri(jnp.exp(log_probability)))
