"""The extremal-t process, and Schlather's, which has one degree of freedom."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Scalar

from maxjax.core import positive, with_fields
from maxjax.kernels import Correlation, within_terms
from maxjax.models.base import Observed, PerTerm, Subsets, Values
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.models.latent import Latent, Power
from maxjax.models.max_stable import MaxStable
from maxjax.numerics import (
    Conditional,
    Need,
    block_sums,
    elliptical,
    log,
    log_pair_density,
    outside,
    schlather,
    take,
    variates,
)
from maxjax.space import Site, Sites


class _PowerOfGaussian(MaxStable):
    """A family whose spectral process is max(0, ε)^df, for a standard Gaussian process ε."""

    max_order: ClassVar[int | None] = 5
    has_zeros: ClassVar[bool] = True

    correlation: Correlation
    df: eqx.AbstractVar[Scalar]

    def of_pair(self, a: Site, b: Site) -> Scalar:
        return self.correlation.between(a, b)

    def without_kernel(self) -> MaxStable:
        return with_fields(self, correlation=None)

    def log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        return _PowerOfGaussian.partials_for(self, None, x, observed, sites, subsets)

    def partials_for(
        self, need: Need | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Array:
        """The process is Gaussian in y = z^(1/df), up to scale (Ribatet, 2013)."""
        rho = within_terms(self.of_pair, sites, subsets, 1.0)
        df = jnp.asarray(self.df)
        y = jnp.exp(x / df)
        j, rest = np.arange(len(x)), outside(len(x), 1)
        to_j = take(rho, rest, j)
        singles = Conditional(
            log_scale=jnp.zeros_like(to_j[0]),
            q=y * y,
            residual=take(y, rest) - to_j * y,
            covariance=take(rho, rest[:, None], rest) - to_j[:, None] * to_j,
        )
        jacobian = block_sums(x / df - jnp.log(df))
        return elliptical.log_partials(singles, df, jacobian, observed, need)

    def latent(self, sites: Sites) -> Latent:
        return Latent.standard(self.correlation.matrix(sites), Power(self.df))

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        rho = self.correlation.matrix(sites)

        def log_value(draw: Draw) -> Array:
            r = rho[draw.anchor, draw.site]
            t = r + (draw.at_site - r * draw.at_anchor) * draw.noise
            return jnp.where(t > 0, self.df * log(jnp.where(t > 0, t, 1.0)), -jnp.inf)

        def noise(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
            return jax.lax.rsqrt(self._chi_square(key, shape))

        return ExtremalFunctions(rho, log_value, noise)

    def _chi_square(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """With df + 1 degrees of freedom."""
        return 2 * jnp.exp(variates.log_gamma(key, (self.df + 1) / 2, shape))


class ExtremalT(_PowerOfGaussian):
    """The extremal-t process (Opitz, 2013).

    A pair's extremal coefficient is 2 T_(df+1)(√((df + 1)(1 − ρ) / (1 + ρ))).

    Args:
        correlation: ρ, that of the Gaussian process.
        df: the degrees of freedom, above 0. 1 gives `Schlather`.

    Examples:
        >>> mj.ExtremalT(mj.Exponential(range=2), df=4)
        ExtremalT(correlation=Exponential(range=2), df=4)
    """

    df: Scalar = positive()


class Schlather(_PowerOfGaussian):
    """The extremal Gaussian process (Schlather, 2002), with θ = 1 + √((1 − ρ) / 2) for a pair.

    Args:
        correlation: ρ, that of the Gaussian process.

    Examples:
        >>> model = mj.Schlather(mj.Exponential(range=2))
        >>> print(f"{model.extremal_coefficient([0.0, 1.0]):.3f}")
        1.444
    """

    df: ClassVar[float] = 1.0  # type: ignore[misc,assignment]

    def _chi_square(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return 2 * variates.exponential(key, shape)

    def _log_pairs(
        self, exact: Observed | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        rho = within_terms(self.of_pair, sites, subsets, 1.0)[0, 1]
        return log_pair_density(schlather, rho, x, observed, exact)
