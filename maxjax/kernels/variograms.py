"""Semivariograms."""

from jaxtyping import Scalar

from maxjax.core import bounded, positive
from maxjax.kernels.base import Correlation, IsotropicVariogram, Variogram, require_kinds
from maxjax.kernels.singular import Singular, Subsets
from maxjax.space import Site, Sites


class PowerVariogram(IsotropicVariogram):
    """γ = (h / range)^smoothness, that of fractional Brownian motion."""

    range: Scalar = positive(distance=1)
    smoothness: Scalar = bounded(0, 2, closed="high")

    def at_distance(self, h: Scalar) -> Scalar:
        return (h / self.range) ** self.smoothness


class BoundedVariogram(Variogram):
    """γ = variance · (1 − ρ), that of a stationary process."""

    correlation: Correlation
    variance: Scalar = positive()

    def __check_init__(self) -> None:
        require_kinds(self)

    def between(self, a: Site, b: Site) -> Scalar:
        return self.variance * self.correlation.complement(a, b)

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return self.correlation.singular_terms(sites, subsets)
