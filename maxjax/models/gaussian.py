"""The Gaussian process, for which the efficiency of a design is known exactly."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from maxjax.kernels import Correlation, over_pairs
from maxjax.models.base import Model, PerTerm, Subsets, Values, without_gaps
from maxjax.numerics import LOG_2PI, covariance_root, map_chunks, variates
from maxjax.space import Sites

Blocks = Float[Array, "terms size size"]

_PAIRS = 2**16
"""Correlations that are computed at once."""


class Gaussian(Model):
    """The Gaussian process with standard normal margins. It is not max-stable.

    Its density takes any number of sites, so `full(sites)` gives the exact likelihood.

    Args:
        correlation: ρ, that of the Gaussian process.

    Example:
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
        values, observed = without_gaps(x.swapaxes(0, 1))
        blocks = self.term_correlations(sites, subsets)

        @jax.checkpoint
        def one_replicate(row: tuple[Array, Array]) -> Float[Array, "terms"]:
            return _log_kernel(isolate(blocks, row[1]), row[0][..., None])[:, 0]

        def with_gaps() -> PerTerm:
            rows = jnp.moveaxis(values, -1, 0), jnp.moveaxis(observed, -1, 0)
            return jax.lax.map(one_replicate, rows).T

        # Complete replicates share one factorisation, and one with gaps needs its own.
        kernel = jax.lax.cond(observed.all(), lambda: _log_kernel(blocks, values), with_gaps)
        return kernel - observed.sum(axis=1) * LOG_2PI / 2

    def marginal_log_densities(self, x: Array) -> Array:
        return -(x * x + LOG_2PI) / 2

    def draw(self, key: PRNGKeyArray, sites: Sites, n: int) -> Float[Array, "n sites"]:
        root = covariance_root(self.correlation.matrix(sites))
        return variates.normal(key, (n, len(sites))) @ root.T


def isolate(blocks: Blocks, kept: Bool[Array, "terms size"]) -> Blocks:
    """The matrices, with each site that is not `kept` made independent of the others."""
    return jnp.where(kept[:, :, None] & kept[:, None, :], blocks, jnp.eye(blocks.shape[-1]))


def log_determinant(roots: Blocks) -> Float[Array, "terms"]:
    """log |L Lᵀ|, from Cholesky factors."""
    return 2 * jnp.log(jnp.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)


def _log_kernel(blocks: Blocks, values: Float[Array, "terms size replicates"]) -> PerTerm:
    """The log density, but for its power of 2π."""
    roots = jnp.linalg.cholesky(blocks)
    white = solve_triangular(roots, values, lower=True)
    return -(log_determinant(roots)[:, None] + jnp.sum(white**2, axis=1)) / 2
