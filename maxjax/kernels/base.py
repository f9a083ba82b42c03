"""What a kernel is: its formula for one pair of sites. These classes do the rest."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from maxjax.core import Parametrised
from maxjax.kernels.singular import Singular, Subsets, blind_to_variables
from maxjax.space import Site, Sites, as_sites


def distance(a: Site, b: Site) -> Scalar:
    """The distance between two sites, with a finite gradient at zero."""
    return length(a.coords - b.coords)


def length(lag: Float[Array, "dimensions"]) -> Scalar:
    """The Euclidean norm, with a finite gradient at zero."""
    return away_from_zero(jnp.sqrt, jnp.sum(lag**2), 0.0)


def away_from_zero(function: Callable[[Array], Array], h: Array, at_zero: float) -> Array:
    """`function(h)` for h > 0, never evaluated at 0, where its gradient may not exist."""
    return jnp.where(h == 0, at_zero, function(jnp.where(h == 0, 1.0, h)))


def over_pairs(
    function: Callable[[Site, Site], Any], sites: Sites, i: Int[Array, "..."], j: Int[Array, "..."]
) -> Any:
    """A function of two sites, at the positions `i` and `j`, which broadcast."""
    return jnp.vectorize(lambda i, j: function(sites.site(i), sites.site(j)))(i, j)


class Kernel(Parametrised):
    """A function of two sites."""

    @abc.abstractmethod
    def between(self, a: Site, b: Site) -> Scalar:
        """The value for one pair of sites."""

    @property
    def _kind(self) -> type["Kernel"]:
        """The class that this kernel stands for. A wrapper answers for the kernel inside it."""
        return type(self)

    def _singular(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        """The terms on which the kernel is known to be singular, so that a model refuses them."""
        return []

    def matrix(self, sites: Any) -> Float[Array, "sites sites"]:
        """The value for every pair of sites."""
        sites = as_sites(sites)
        index = jnp.arange(len(sites))
        # Row by row, since a kernel that integrates needs many numbers for each pair.
        rows = max(1, 2**16 // len(sites))
        return jax.lax.map(
            lambda i: over_pairs(self.between, sites, i, index), index, batch_size=rows
        )


class Correlation(Kernel):
    """A correlation function ρ. Subclasses define `between`."""

    def complement(self, a: Site, b: Site) -> Scalar:
        """1 − ρ. Override it where a formula avoids the cancellation near ρ = 1."""
        return 1 - self.between(a, b)


class Variogram(Kernel):
    """A semivariogram γ: half the variance of an increment. Subclasses define `between`."""


class IsotropicCorrelation(Correlation):
    """A correlation that depends on distance alone. Subclasses define `at_distance`."""

    @abc.abstractmethod
    def at_distance(self, h: Scalar) -> Scalar:
        """ρ at a distance h > 0."""

    def complement_at_distance(self, h: Scalar) -> Scalar:
        """1 − ρ at a distance h > 0."""
        return 1 - self.at_distance(h)

    def between(self, a: Site, b: Site) -> Scalar:
        return away_from_zero(self.at_distance, distance(a, b), 1.0)

    def complement(self, a: Site, b: Site) -> Scalar:
        return away_from_zero(self.complement_at_distance, distance(a, b), 0.0)

    def _singular(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return blind_to_variables(self, sites, subsets)


class IsotropicVariogram(Variogram):
    """A semivariogram that depends on distance alone. Subclasses define `at_distance`."""

    @abc.abstractmethod
    def at_distance(self, h: Scalar) -> Scalar:
        """γ at a distance h > 0."""

    def between(self, a: Site, b: Site) -> Scalar:
        return away_from_zero(self.at_distance, distance(a, b), 0.0)

    def _singular(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return blind_to_variables(self, sites, subsets)


def same_site(a: Site, b: Site) -> Bool[Array, ""]:
    """Whether two sites are one: the same variable at the same place."""
    return (a.coords == b.coords).all() & (a.variable == b.variable)


def is_kind(kernel: Any, kind: type) -> bool:
    """`isinstance` for kernels, which sees through wrappers."""
    return isinstance(kernel, Kernel) and issubclass(kernel._kind, kind)


def require_kind(owner: Parametrised, name: str, kind: type) -> None:
    """Raise unless the field `name` holds a kernel of that kind."""
    kernel = getattr(owner, name)
    if not is_kind(kernel, kind):
        example = "PowerVariogram" if kind is Variogram else "Exponential"
        wrap = kind is Variogram and is_kind(kernel, Correlation)
        raise ValueError(
            f"{type(owner).__name__} needs a {kind.__name__.lower()}, such as {example}, "
            f"not {kernel!r}." + (" Wrap a correlation in BoundedVariogram." if wrap else "")
        )
