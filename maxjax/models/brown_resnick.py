"""The Brown–Resnick process, and the geometric Gaussian process that is a case of it."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from maxjax.core import positive, with_fields
from maxjax.kernels import Correlation, Variogram, over_all_pairs, refuse_singular, within_terms
from maxjax.models.base import Observed, PerTerm, Subsets, Values
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.models.latent import Latent
from maxjax.models.max_stable import MaxStable
from maxjax.numerics import (
    Conditional,
    Need,
    by_gaps,
    elliptical,
    husler_reiss,
    husler_reiss_split,
    log_normal,
    log_pair_density,
    outside,
    take,
)
from maxjax.space import Site, Sites


class LogGaussian(MaxStable):
    """A family whose spectral process is log-Gaussian, and so is fixed by a semivariogram."""

    max_order: ClassVar[int | None] = 5

    @abc.abstractmethod
    def semivariance(self, a: Site, b: Site) -> Scalar:
        """γ between two sites."""

    def of_pair(self, a: Site, b: Site) -> Scalar:
        return self.semivariance(a, b)

    def without_kernel(self) -> MaxStable | None:
        """All these families share one."""
        return with_fields(object.__new__(BrownResnick), variogram=None)

    def log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        return LogGaussian.partials_for(self, None, x, observed, sites, subsets)

    def partials_for(
        self, need: Need | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Array:
        """Seen from site j, x − x_j is Gaussian with mean −γ_·j (Wadsworth and Tawn, 2014)."""
        gamma = within_terms(self.of_pair, sites, subsets, 0.0)
        j, rest = np.arange(len(x)), outside(len(x), 1)
        to_j = take(gamma, rest, j)
        singles = Conditional(
            log_scale=-x,
            q=jnp.zeros_like(to_j[0]),
            residual=take(x, rest) - x + to_j,
            covariance=to_j[:, None] + to_j - take(gamma, rest[:, None], rest),
        )
        return elliptical.log_partials(singles, None, 0.0, observed, need)

    def term_log_intensities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """That Gaussian density, seen from the first site that is observed."""
        gamma = jnp.moveaxis(within_terms(self.of_pair, sites, subsets, 0.0)[..., 0], -1, 0)

        def log_intensity(x: Array, observed: Array) -> PerTerm:
            first = observed.argmax(axis=1)[:, None]
            to_first, anchor = (jnp.take_along_axis(a, first[..., None], 1) for a in (gamma, x))
            others = observed & (jnp.arange(x.shape[1]) != first)
            density = log_normal(to_first + to_first.mT - gamma, x - anchor, others, -to_first.mT)
            return density - anchor[:, 0] - x.sum(axis=1)

        return self._finished(by_gaps(log_intensity, x), sites, subsets)

    def check_intensity(self, sites: Sites, subsets: Subsets) -> None:
        refuse_singular(self, self.singular_terms(sites, subsets), sites, subsets)

    def log_split_pairs(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        return husler_reiss_split(within_terms(self.of_pair, sites, subsets, 0.0)[0, 1], x)

    def latent(self, sites: Sites) -> Latent:
        return Latent.log_gaussian(over_all_pairs(self.semivariance, sites))

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        gamma = over_all_pairs(self.semivariance, sites)

        def log_value(draw: Draw) -> Array:
            return draw.at_site - draw.at_anchor - gamma[draw.anchor, draw.site]

        return ExtremalFunctions(gamma[:, :1] + gamma[:1] - gamma, log_value)

    def _log_pairs(
        self, exact: Observed | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        gamma = within_terms(self.of_pair, sites, subsets, 0.0)[0, 1]
        return log_pair_density(husler_reiss, gamma, x, observed, exact)


class BrownResnick(LogGaussian):
    """The Brown–Resnick process (Kabluchko, Schlather and de Haan, 2009).

    With γ the semivariogram and Γ = 2γ, the extremal coefficient of a pair is 2Φ(√Γ / 2).

    Args:
        variogram: γ.

    Examples:
        >>> model = mj.BrownResnick(mj.PowerVariogram(range=2, smoothness=1))
        >>> print(f"{model.extremal_coefficient([0.0, 1.0]):.3f}")
        1.383
    """

    variogram: Variogram

    def semivariance(self, a: Site, b: Site) -> Scalar:
        return self.variogram.between(a, b)


class GeometricGaussian(LogGaussian):
    """Brown–Resnick with γ = variance · (1 − ρ) (Davison, Padoan and Ribatet, 2012).

    Args:
        correlation: ρ, that of the Gaussian process.
        variance: that of the Gaussian process, above 0.

    Examples:
        >>> model = mj.GeometricGaussian(mj.Exponential(range=2), variance=3)
        >>> print(f"{model.extremal_coefficient([0.0, 1.0]):.3f}")
        1.558
    """

    correlation: Correlation
    variance: Scalar = positive()

    def semivariance(self, a: Site, b: Site) -> Scalar:
        return self.variance * self.correlation.complement(a, b)
