"""The Gaussian process, for which the efficiency of a design is known exactly."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from maxjax.kernels import Correlation, over_pairs
from maxjax.models.base import Model, Observed, PerTerm, Subsets, Values, censor, without_gaps
from maxjax.numerics import (
    LOG_2PI,
    by_gaps,
    covariance_root,
    isolate,
    log_normal,
    log_orthant,
    map_chunks,
    normal,
    variates,
)
from maxjax.space import Sites

Blocks = Float[Array, "terms size size"]

_PAIRS = 2**16
"""Correlations that are computed at once."""
_NO_LIMIT = 30.0


class Gaussian(Model):
    """The Gaussian process with standard normal margins. It is not max-stable.

    Its density takes any number of sites, so `full(sites)` gives the exact likelihood.

    Args:
        correlation: ρ, that of the Gaussian process.

    Examples:
        >>> model = mj.Gaussian(mj.Exponential(range=2))
        >>> print(f"{model.log_density([0.0, 0.0], [0.0, 1.0]):.3f}")
        -1.609
    """

    correlation: Correlation

    positive_data: ClassVar[bool] = False

    def term_correlations(self, sites: Sites, subsets: Subsets) -> Blocks:
        """Each subset's correlation matrix. Where −1 pads a subset, it is the identity."""
        i, j = jnp.broadcast_arrays(subsets[:, :, None], subsets[:, None, :])
        values = map_chunks(
            lambda pairs: over_pairs(self.correlation.between, sites, *pairs),
            (i.ravel(), j.ravel()),
            _PAIRS,
        )
        return isolate(values.reshape(i.shape), subsets >= 0)

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        blocks = self.term_correlations(sites, subsets)
        return by_gaps(functools.partial(log_normal, blocks), x)

    def term_log_censored(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        values, observed, exact = censor(x, limits)
        density, values, cov = self._given(values, exact, sites, subsets)
        below, identity = observed & ~exact, np.eye(len(x))[..., None, None]
        sd = jnp.sqrt(jnp.where(below, (cov * identity).sum(axis=0), 1.0))
        correlations = jnp.where(below & below[:, None], cov / (sd * sd[:, None]), identity)
        return density + log_orthant(jnp.where(below, values / sd, _NO_LIMIT), correlations)

    def term_conditional_cdfs(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        values, observed = without_gaps(x)
        _, values, cov = self._given(values, observed.at[-1].set(False), sites, subsets)
        return jnp.where(observed[-1], normal.cdf(values[-1] / jnp.sqrt(cov[-1, -1])), 1.0)

    def check_censoring(self, order: int | None, margins: bool) -> None:
        if order is not None and order > 4:
            raise ValueError(f"A censored term of Gaussian holds at most 4 sites, not {order}.")

    def working_quantile(self, probability: Scalar) -> Scalar:
        return jax.scipy.special.ndtri(probability)

    def marginal_log_densities(self, x: Array) -> Array:
        return -(x * x + LOG_2PI) / 2

    def draw(self, key: PRNGKeyArray, sites: Sites, n: int) -> Float[Array, "n sites"]:
        root = covariance_root(self.correlation.matrix(sites))
        return variates.normal(key, (n, len(sites))) @ root.T

    def _given(
        self, values: Values, exact: Observed, sites: Sites, subsets: Subsets
    ) -> tuple[PerTerm, Values, Float[Array, "size size terms replicates"]]:
        """The log density of the `exact` sites, and the others' residuals and covariance."""

        def condition(state: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], None]:
            density, values, cov = state
            variance = jnp.where(exact[j], cov[j, j], 1.0)
            own = (values[j] ** 2 / variance + jnp.log(variance) + LOG_2PI) / 2
            slope = jnp.where(exact[j], cov[j] / variance, 0.0)
            density -= jnp.where(exact[j], own, 0.0)
            return (density, values - slope * values[j], cov - slope[:, None] * cov[j]), None

        cov = jnp.moveaxis(self.term_correlations(sites, subsets), 0, -1)[..., None]
        start: tuple[Array, ...] = 0 * values[0], values, cov + 0 * values
        return jax.lax.scan(condition, start, jnp.arange(len(values)))[0]  # type: ignore[return-value]
