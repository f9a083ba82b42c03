"""How a family describes its fields to the simulator."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from maxjax.space import Sites


class Draw(NamedTuple):
    """The random input of extremal functions, at some sites. The fields broadcast together.

    `noise` has one more axis at its end if the family's `noise` function gives it one.
    """

    site: Int[Array, "..."]
    anchor: Int[Array, "..."]
    at_site: Float[Array, "..."]
    at_anchor: Float[Array, "..."]
    noise: Array


class ExtremalFunctions(NamedTuple):
    """The spectral process tilted at an anchor site and scaled to 1 there.

    It is written as a pointwise transform of one centred Gaussian field that is the same for
    every anchor, so the simulator factorises one matrix, and can look at a few sites first.

    Args:
        covariance: of the Gaussian field at the sites, possibly singular. None is white noise.
        log_value: gives the log of the function from a draw, whose fields broadcast together:
            the positions `site` and `anchor`, the Gaussian values `at_site` and `at_anchor`, and
            `noise`. Its value at the anchor itself is not used.
        noise: draws, for a key and a shape, what else each function needs once. By default 0.

    Examples:
        >>> independence = mj.ExtremalFunctions(None, lambda draw: draw.at_site - jnp.inf)
        >>> independence.covariance is None
        True
    """

    covariance: Float[Array, "sites sites"] | None
    log_value: Callable[[Draw], Array]
    noise: Callable[[PRNGKeyArray, tuple[int, ...]], Array] = lambda key, shape: jnp.zeros(shape)


class Spectral(Protocol):
    """A model that gives its extremal functions, from which fields and exponents are sampled."""

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """The law of the function that attains the maximum at a given site."""


@runtime_checkable
class DirectSampler(Protocol):
    """A model that draws its own fields, in place of giving extremal functions."""

    def draw(self, key: PRNGKeyArray, sites: Sites, n: int) -> Float[Array, "n sites"]:
        """Independent fields, for `simulate`. Unchecked."""
