"""What a kernel is: its formula for one pair of sites. These classes do the rest."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from maxjax.core import Parametrised, modules
from maxjax.kernels.singular import Singular, Subsets, blind_to_variables
from maxjax.numerics import stored, take
from maxjax.space import Site, Sites, SitesLike, as_sites

OfPair = Callable[[Site, Site], Scalar]

_FEW_SITES = 64


def distance(a: Site, b: Site) -> Scalar:
    """The distance between two sites, with a finite gradient at zero.

    Args:
        a, b: two sites, as a kernel's `between` receives them.

    Returns:
        The Euclidean distance. For longitude and latitude it is the chord, in kilometres.

    Examples:
        >>> sites = mj.Sites([0.0, 3.0])
        >>> print(mj.distance(sites.site(0), sites.site(1)))
        3.0
    """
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


def term_pairs(subsets: Subsets) -> Int[Array, "2 pairs terms"]:
    """The first and the second site of each pair within each subset."""
    return subsets.T[np.array(np.triu_indices(subsets.shape[1], 1))]


class PairValues(NamedTuple):
    """What a kernel gives at the `term_pairs` of some subsets. It stands in for their sites."""

    values: Float[Array, "pairs terms"]


def within_terms(
    function: OfPair, sites: Sites | PairValues, subsets: Subsets, diagonal: float
) -> Float[Array, "size size terms 1"]:
    """A symmetric function of two sites, as a matrix for each subset."""
    if isinstance(sites, PairValues):
        values = sites.values
    else:
        values = stored(over_pairs(function, sites, *term_pairs(subsets)))
    size = subsets.shape[1]
    i, j = np.triu_indices(size, 1)
    place = np.full((size, size), len(i))
    place[i, j] = place[j, i] = np.arange(len(i))
    return take(jnp.concatenate([values, jnp.full_like(values[:1], diagonal)]), place)[..., None]


class Kernel(Parametrised):
    """A function of two sites. All that a model asks of one is `between`."""

    stationary: ClassVar[bool] = True
    """False for a kernel that is known to change across the map."""

    @abc.abstractmethod
    def between(self, a: Site, b: Site) -> Scalar:
        """The value for one pair of sites.

        Args:
            a, b: two sites, from `Sites.site`.

        Returns:
            The correlation ρ, or the semivariance γ.

        Examples:
            >>> sites = mj.Sites([0.0, 3.0])
            >>> print(mj.PowerVariogram(2, 1).between(sites.site(0), sites.site(1)))
            1.5
        """

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        """The terms on which the kernel is known to be singular, so that a model refuses them."""
        return []

    def matrix(self, sites: SitesLike) -> Float[Array, "sites sites"]:
        """The value for every pair of sites.

        Args:
            sites: the sites.

        Returns:
            A symmetric matrix, with a row for each site.

        Examples:
            >>> mj.PowerVariogram(2, 1).matrix([0.0, 3.0]).tolist()
            [[0.0, 1.5], [1.5, 0.0]]
        """
        return over_all_pairs(self.between, as_sites(sites))


class Correlation(Kernel):
    """A correlation function ρ. Subclasses define `between`.

    Examples:
        >>> class Constant(mj.Correlation):
        ...     rho: float = mj.bounded(0, 1)
        ...     def between(self, a, b):
        ...         return jnp.where(mj.distance(a, b) == 0, 1.0, self.rho)
        >>> mj.Schlather(Constant(0.5))
        Schlather(correlation=Constant(rho=0.5))
    """

    def complement(self, a: Site, b: Site) -> Scalar:
        """1 − ρ. Override it where a formula avoids the cancellation near ρ = 1.

        Args:
            a, b: two sites, from `Sites.site`.

        Returns:
            A value from 0 to 2.

        Examples:
            >>> sites = mj.Sites([0.0, 3.0])
            >>> print(f"{mj.Exponential(1e20).complement(sites.site(0), sites.site(1)):.0e}")
            3e-20
        """
        return 1 - self.between(a, b)


class Variogram(Kernel):
    """A semivariogram γ: half the variance of an increment. Subclasses define `between`.

    Examples:
        >>> class Manhattan(mj.Variogram):
        ...     range: float = mj.positive(distance=1)
        ...     def between(self, a, b):
        ...         return abs(a.coords - b.coords).sum() / self.range
        >>> mj.BrownResnick(Manhattan(2))
        BrownResnick(variogram=Manhattan(range=2))
    """


class _Isotropic(Kernel):
    """A kernel that depends on distance alone."""

    @abc.abstractmethod
    def at_distance(self, h: Scalar) -> Scalar:
        """The value at a distance.

        Args:
            h: a distance above 0.

        Returns:
            The correlation ρ, or the semivariance γ.

        Examples:
            >>> print(mj.PowerVariogram(2, 1).at_distance(3.0))
            1.5
        """

    def matrix(self, sites: SitesLike) -> Float[Array, "sites sites"]:
        """As for any kernel."""
        if len(sites := as_sites(sites)) > _FEW_SITES:
            return super().matrix(sites)
        # It is symmetric, and at few sites a kernel's values can be a tenth of a simulation.
        i, j = np.triu_indices(len(sites))
        place = np.empty((len(sites),) * 2, dtype=np.int32)
        place[i, j] = place[j, i] = np.arange(len(i))
        return stored(over_pairs(self.between, sites, i, j))[place]  # type: ignore[arg-type]

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return blind_to_variables(self, sites, subsets)


class IsotropicCorrelation(_Isotropic, Correlation):
    """A correlation that depends on distance alone. Subclasses define `at_distance`.

    Examples:
        >>> class Hyperbolic(mj.IsotropicCorrelation):
        ...     range: float = mj.positive(distance=1)
        ...     def at_distance(self, h):
        ...         return 1 / (1 + h / self.range)
        >>> print(Hyperbolic(1).at_distance(3.0))
        0.25
    """

    def complement_at_distance(self, h: Scalar) -> Scalar:
        """1 − ρ at a distance. Override it where a formula avoids the cancellation near ρ = 1.

        Args:
            h: a distance above 0.

        Returns:
            A value from 0 to 2.

        Examples:
            >>> print(f"{mj.Exponential(1e20).complement_at_distance(3.0):.0e}")
            3e-20
        """
        return 1 - self.at_distance(h)

    def between(self, a: Site, b: Site) -> Scalar:
        return away_from_zero(self.at_distance, distance(a, b), 1.0)

    def complement(self, a: Site, b: Site) -> Scalar:
        return away_from_zero(self.complement_at_distance, distance(a, b), 0.0)


class IsotropicVariogram(_Isotropic, Variogram):
    """A semivariogram that depends on distance alone. Subclasses define `at_distance`.

    Examples:
        >>> class Linear(mj.IsotropicVariogram):
        ...     range: float = mj.positive(distance=1)
        ...     def at_distance(self, h):
        ...         return h / self.range
        >>> print(Linear(2).at_distance(3.0))
        1.5
    """

    def between(self, a: Site, b: Site) -> Scalar:
        return away_from_zero(self.at_distance, distance(a, b), 0.0)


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


def require_stationary(model: Parametrised) -> None:
    """Raise if the dependence at a distance is known to vary from place to place."""
    for _, module in modules(model):
        if isinstance(module, Kernel) and not module.stationary:
            raise ValueError(
                f"With {type(module).__name__}, dependence is no function of distance alone. "
                "Give the places, as in model.extremal_coefficient(sites)."
            )


def require_kinds(owner: Parametrised) -> None:
    """Raise unless each field that is annotated as a correlation or a variogram holds one."""
    for field in dataclasses.fields(owner):
        kernel, kind = getattr(owner, field.name), field.type
        if (kind is Correlation or kind is Variogram) and not is_kind(kernel, kind):
            example = "PowerVariogram" if kind is Variogram else "Exponential"
            wrap = (
                " Wrap a correlation in BoundedVariogram." if is_kind(kernel, Correlation) else ""
            )
            raise ValueError(
                f"{type(owner).__name__} needs a {kind.__name__.lower()}, such as {example}, "
                f"not {kernel!r}.{wrap}"
            )
