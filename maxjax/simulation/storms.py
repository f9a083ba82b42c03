"""Exact draws of an r-Pareto process (Dombry and Ribatet, 2015).

The extremal function at a random site has the shape of a storm that is picked by its mean. Kept
with probability max / sum, it has that of a storm that is picked by its maximum.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from maxjax.models import Draw, ExtremalFunctions
from maxjax.numerics import variates
from maxjax.simulation.exact import Fields

Gaussians = Callable[[PRNGKeyArray, int], Fields]
"""Draws so many of the Gaussian fields behind some extremal functions."""

_VALUES = 2**21
"""Of functions that may not be kept: the most that are held at once."""


def shapes(
    key: PRNGKeyArray, law: ExtremalFunctions, gaussians: Gaussians, count: int, n: int, risk: str
) -> Fields:
    """Storms whose risk is 1."""
    if risk == "mean":
        functions = _anywhere(key, law, gaussians, count, n)
        return functions / functions.mean(axis=1, keepdims=True)
    size = max(1, min(max(n, 64), _VALUES // count))

    def more(state: tuple[PRNGKeyArray, Array, Fields]) -> tuple[PRNGKeyArray, Array, Fields]:
        keys, found, kept = jax.random.split(state[0], 3), *state[1:]
        functions = _anywhere(keys[1], law, gaussians, count, size)
        # NaN is kept too, so the loop ends whatever the model does.
        keep = ~(jax.random.uniform(keys[2], (size,)) * functions.sum(axis=1) > 1)
        rows = jnp.where(keep, found + jnp.cumsum(keep) - 1, n)
        return keys[0], found + keep.sum(), kept.at[rows].set(functions, mode="drop")

    start = key, jnp.zeros((), dtype=int), jnp.zeros((n, count))
    return jax.lax.while_loop(lambda state: state[1] < n, more, start)[2]


def _anywhere(
    key: PRNGKeyArray, law: ExtremalFunctions, gaussians: Gaussians, count: int, n: int
) -> Fields:
    """Extremal functions at random sites, each over its maximum."""
    keys, site = jax.random.split(key, 3), jnp.arange(count, dtype=jnp.int32)[None]
    anchor, field = jax.random.randint(keys[0], (n, 1), 0, count, jnp.int32), gaussians(keys[1], n)
    at_anchor = jnp.take_along_axis(field, anchor, axis=1)
    draw = Draw(site, anchor, field, at_anchor, law.noise(keys[2], (n, 1)))
    values = jnp.where(site == anchor, 0 * at_anchor, law.log_value(draw))
    return jnp.exp(values - values.max(axis=1, keepdims=True))


def sized(key: PRNGKeyArray, storms: Fields) -> Fields:
    """Storms of risk 1, each times a standard Pareto variable."""
    return storms * jnp.exp(variates.exponential(key, (len(storms), 1)))
