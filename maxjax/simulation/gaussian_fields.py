"""The Gaussian field behind a family, described pair by pair, so that no matrix is held."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from maxjax.core import with_fields
from maxjax.models import (
    BrownResnick,
    Draw,
    ExtremalFunctions,
    ExtremalT,
    Gaussian,
    GeometricGaussian,
    Schlather,
    Tukey,
)
from maxjax.space import Site, Sites

FAMILIES = BrownResnick, GeometricGaussian, ExtremalT, Schlather, Tukey, Gaussian
"""Those that are built on one Gaussian field."""

Positions = Int[Array, "..."]


class GaussianField(Protocol):
    """A family's Gaussian field at many sites."""

    def exists(self) -> Bool[Array, ""]:
        """Whether the kernel could be factorised."""

    def draw(self, key: PRNGKeyArray) -> Float[Array, "sites"]:
        """One field."""

    def between(self, i: Positions, j: Positions) -> Array:
        """The `kernel` of the sites at these positions, which broadcast."""


def is_intrinsic(family: Any) -> bool:
    """Whether only the increments of its field matter."""
    return isinstance(family, BrownResnick | GeometricGaussian)


def kernel(family: Any, a: Site, b: Site) -> Scalar:
    """The correlation, or −γ, which serves as a covariance for increments."""
    return -family.semivariance(a, b) if is_intrinsic(family) else family.correlation.between(a, b)


def covariance(
    family: Any, latent: GaussianField, i: Positions, j: Positions, origin: Array
) -> Array:
    """That of the field, which is taken to be 0 at `origin` if it is intrinsic."""
    own = latent.between(i, j)
    if not is_intrinsic(family):
        return own
    return own - latent.between(i, origin) - latent.between(j, origin)


def extremal_functions(family: Any, latent: GaussianField) -> ExtremalFunctions:
    """The family's own, which are handed the kernel's value for one pair at a time."""
    bare, one = family.without_kernel(), Sites(np.zeros(1))

    def given(value: Scalar) -> ExtremalFunctions:
        part = (
            {"variogram": _Known(-value)}
            if is_intrinsic(family)
            else {"correlation": _Known(value)}
        )
        return with_fields(bare, **part).extremal_functions(one)

    @jnp.vectorize
    def at_pair(value: Scalar, *drawn: Scalar) -> Scalar:
        return given(value).log_value(Draw(0, 0, *drawn))  # type: ignore[arg-type]

    def log_value(draw: Draw) -> Array:
        value = latent.between(draw.site, draw.anchor)
        return at_pair(value, draw.at_site, draw.at_anchor, draw.noise)

    return ExtremalFunctions(None, log_value, given(jnp.zeros(())).noise)


class _Known(NamedTuple):
    """Stands in for a kernel whose value has been found already."""

    value: Scalar

    def between(self, a: Site, b: Site) -> Scalar:
        return self.value

    def matrix(self, sites: Sites) -> Array:
        return self.value[None, None]
