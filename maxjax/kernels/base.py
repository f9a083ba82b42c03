"""What a kernel is: its formula for one pair of sites. These classes do the rest."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from maxjax.core import Parametrised
from maxjax.kernels.singular import Singular, Subsets, blind_to_variables
from maxjax.space import Site, Sites, SitesLike, as_sites

OfPair = Callable[[Site, Site], Scalar]


def distance(a: Site, b: Site) -> Scalar:
    """The distance between two sites, with a finite gradient at zero."""
    return away_from_zero(jnp.sqrt, jnp.sum((a.coords - b.coords) ** 2), 0.0)


def away_from_zero(function: Callable[[Array], Array], h: Array, at_zero: float) -> Array:
    """`function(h)` for h > 0, never evaluated at 0, where its gradient may not exist."""
    return jnp.where(h == 0, at_zero, function(jnp.where(h == 0, 1.0, h)))


def over_pairs(function: OfPair, sites: Sites, i: Int[Array, "..."], j: Int[Array, "..."]) -> Array:
    """A function of two sites, at the positions `i` and `j`, which broadcast."""
    return jnp.vectorize(lambda i, j: function(sites.site(i), sites.site(j)))(i, j)


def over_all_pairs(function: OfPair, sites: Sites) -> Float[Array, "sites sites"]:
    """A function of two sites, as a matrix."""
    # Row by row, since a kernel that integrates needs many numbers for each pair.
    index, rows = jnp.arange(len(sites)), max(1, 2**16 // len(sites))
    return jax.lax.map(lambda i: over_pairs(function, sites, i, index), index, batch_size=rows)


class Kernel(Parametrised):
    """A function of two sites."""

    @abc.abstractmethod
    def between(self, a: Site, b: Site) -> Scalar:
        """The value for one pair of sites."""

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        """The terms on which the kernel is known to be singular, so that a model refuses them."""
        return []

    def matrix(self, sites: SitesLike) -> Float[Array, "sites sites"]:
        """The value for every pair of sites."""
        return over_all_pairs(self.between, as_sites(sites))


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

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return blind_to_variables(self, sites, subsets)


class IsotropicVariogram(Variogram):
    """A semivariogram that depends on distance alone. Subclasses define `at_distance`."""

    @abc.abstractmethod
    def at_distance(self, h: Scalar) -> Scalar:
        """γ at a distance h > 0."""

    def between(self, a: Site, b: Site) -> Scalar:
        return away_from_zero(self.at_distance, distance(a, b), 0.0)

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return blind_to_variables(self, sites, subsets)


def same_site(a: Site, b: Site) -> Bool[Array, ""]:
    """Whether two sites are one: the same variable at the same place."""
    return (a.coords == b.coords).all() & (a.variable == b.variable)


class Wrapper(Correlation, Variogram):
    """A kernel that changes another. To a type checker it is both kinds; `is_kind` says which."""

    kernel: Any

    def __check_init__(self) -> None:
        if not (is_kind(self.kernel, Correlation) or is_kind(self.kernel, Variogram)):
            raise ValueError(
                f"{type(self).__name__} wraps a correlation or a variogram, such as Exponential "
                f"or PowerVariogram, not {self.kernel!r}."
            )

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return self.kernel.singular_terms(sites, subsets)


def is_kind(kernel: object, kind: type) -> bool:
    """`isinstance` for kernels, which sees through wrappers."""
    return is_kind(kernel.kernel, kind) if isinstance(kernel, Wrapper) else isinstance(kernel, kind)


def require_kinds(owner: Parametrised) -> None:
    """Raise unless each field that is annotated as a correlation or a variogram holds one."""
    for field in dataclasses.fields(owner):
        kernel, kind = getattr(owner, field.name), field.type
        if (kind is Correlation or kind is Variogram) and not is_kind(kernel, kind):
            example = "PowerVariogram" if kind is Variogram else "Exponential"
            wrap = " Wrap a correlation in BoundedVariogram." * is_kind(kernel, Correlation)
            raise ValueError(
                f"{type(owner).__name__} needs a {kind.__name__.lower()}, such as {example}, "
                f"not {kernel!r}.{wrap}"
            )
