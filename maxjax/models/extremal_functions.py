"""How a family describes its extremal functions to the simulator."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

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

    Attributes:
        covariance: of the Gaussian field, possibly singular. None is white noise.
        log_value: the log of the function, from the field at a site and at the anchor.
        noise: draws, for a key and a shape, what else each function needs once.
    """

    covariance: Float[Array, "sites sites"] | None
    log_value: Callable[[Draw], Array]
    noise: Callable[[PRNGKeyArray, tuple[int, ...]], Array] = lambda key, shape: jnp.zeros(shape)


class Spectral(Protocol):
    """A model that gives its extremal functions, from which fields and exponents are sampled."""

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """The law of the function that attains the maximum at a given site."""
