"""Semivariograms."""

from jaxtyping import Scalar

from maxjax.core import bounded, positive
from maxjax.kernels.base import Correlation, IsotropicVariogram, Variogram, require_kinds
from maxjax.kernels.singular import Singular, Subsets
from maxjax.space import Site, Sites


class PowerVariogram(IsotropicVariogram):
    """γ = (h / range)^smoothness, that of fractional Brownian motion.

    Args:
        range: the distance at which γ is 1.
        smoothness: in (0, 2].

    Examples:
        >>> print(f"{mj.PowerVariogram(range=2, smoothness=1).at_distance(3.0):.3f}")
        1.500
    """

    range: Scalar = positive(distance=1)
    smoothness: Scalar = bounded(0, 2, closed="high")

    def at_distance(self, h: Scalar) -> Scalar:
        return (h / self.range) ** self.smoothness


class BoundedVariogram(Variogram):
    """γ = variance · (1 − ρ), that of a stationary process.

    Args:
        correlation: ρ.
        variance: the sill, above 0.

    Examples:
        >>> kernel = mj.BoundedVariogram(mj.Exponential(range=3), variance=10)
        >>> sites = mj.Sites([0.0, 3.0])
        >>> print(f"{kernel.between(sites.site(0), sites.site(1)):.3f}")
        6.321
    """

    correlation: Correlation
    variance: Scalar = positive()

    def __check_init__(self) -> None:
        require_kinds(self)

    def between(self, a: Site, b: Site) -> Scalar:
        return self.variance * self.correlation.complement(a, b)

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return self.correlation.singular_terms(sites, subsets)
