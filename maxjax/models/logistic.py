"""The logistic model: exchangeable, and with a density at any number of sites."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from maxjax.core import bounded
from maxjax.models.base import Observed, PerTerm, Values, censor, on_log_scale, without_gaps
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.models.max_stable import MaxStable
from maxjax.numerics import LOG_ZERO, Subsets, block_sums, blocks, normal, variates
from maxjax.space import Sites


class Logistic(MaxStable):
    """Gumbel's logistic model, V = (Σ z^(−1/alpha))^alpha. The sites' positions play no part.

    The extremal coefficient of D sites is D^alpha: they are independent at alpha = 1.

    Args:
        alpha: in (0, 1]. The smaller it is, the stronger the dependence.

    Examples:
        >>> model = mj.Logistic(alpha=0.5)
        >>> print(f"{model.extremal_coefficient([0.0, 1.0]):.3f}")
        1.414
    """

    alpha: Scalar = bounded(0, 1, closed="high")

    def without_kernel(self) -> MaxStable:
        return self

    def log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        log_exponent, log_shares = self._shares(x, observed)
        sizes = np.array([len(block) for block in blocks(len(x))])
        factors = jnp.cumsum(self._log_factor(np.arange(1, len(x)), 1))
        constants = jnp.concatenate([jnp.zeros(1), factors])[sizes - 1]
        return constants[:, None, None] + log_exponent + block_sums(log_shares)

    def term_exponents(self, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        x, observed = on_log_scale(z)
        return jnp.where(observed.any(axis=0), jnp.exp(self._shares(x, observed)[0]), 0.0)

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        return self.term_log_censored(x, jnp.array(-jnp.inf), sites, subsets)

    def term_log_censored(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets, gain: float = 1.0
    ) -> PerTerm:
        """Partitions with equally many blocks sum by a recursion (Shi, 1995), in O(D²)."""
        x, observed, exact = censor(x, limits)
        log_exponent, log_shares = self._shares(x, observed)
        powers = np.arange(len(x) + 1) * log_exponent[..., None]
        partitions = logsumexp(self._log_coefficients(len(x))[exact.sum(axis=0)] + powers, axis=-1)
        density = partitions - jnp.exp(log_exponent) + (log_shares - x).sum(axis=0, where=exact)
        return jnp.where(observed.any(axis=0), density, 0.0)

    def term_log_measures(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets
    ) -> tuple[PerTerm, PerTerm]:
        x, observed, exact = censor(x, limits)
        log_exponent, log_shares = self._shares(x, observed)
        block = self._log_coefficients(len(x))[exact.sum(axis=0), 1] + log_exponent
        logs = jnp.where(exact.any(axis=0), block + (log_shares - x).sum(axis=0, where=exact), 0.0)
        return logs, jnp.where(observed.any(axis=0), jnp.exp(log_exponent), 0.0)

    def attaining(
        self, key: PRNGKeyArray, x: Array, exact: Array, shape: tuple[int, int], single: Array
    ) -> Array:
        """The log of the highest of the functions that attain the `exact` x, as (draws, others).

        Only their number matters, which is 1 if `single`. Their powers 1 / alpha sum to a gamma.
        """
        keys, (x, observed) = jax.random.split(key, 3), without_gaps(x)
        log_exponent, count = self._shares(x, observed)[0], exact.sum()
        weights = self._log_coefficients(len(x))[count] + np.arange(len(x) + 1) * log_exponent
        parts = jnp.where(single, 1, jax.random.categorical(keys[0], weights, shape=(shape[0], 1)))
        total = jax.random.loggamma(keys[1], jnp.maximum(count - parts * self.alpha, 1e-100))
        return self.alpha * (total - jnp.log(variates.exponential(keys[2], shape))) - log_exponent

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """Sites hold exponential variables to the power −alpha, and the anchor a gamma one."""

        def log_value(draw: Draw) -> Array:
            return self.alpha * (draw.noise - jnp.log(-normal.log_cdf(draw.at_site)))

        def noise(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
            return variates.log_gamma(key, jnp.maximum(1 - self.alpha, 1e-100), shape)

        return ExtremalFunctions(None, log_value, noise)

    def _shares(self, x: Values, observed: Observed) -> tuple[PerTerm, Values]:
        """log V, and the log of each site's share of the sum, which is 0 for a missing site."""
        terms = jnp.where(observed | ~observed.any(axis=0), -x / self.alpha, LOG_ZERO)
        log_sum = logsumexp(terms, axis=0)
        return self.alpha * log_sum, jnp.where(observed, terms - log_sum, 0.0)

    def _log_factor(self, sites: Array | np.ndarray, parts: np.ndarray | int) -> Array:
        """log((sites − parts · alpha) / alpha). Held just off log 0, it keeps its derivative."""
        gap = 1 - self.alpha
        gap += jnp.where(gap == 0, 1e-15, 0.0)
        return jnp.log((jnp.maximum(sites - parts, 0) + parts * gap) / self.alpha)

    def _log_coefficients(self, size: int) -> Float[Array, "size+1 size+1"]:
        """Entry (d, m) multiplies V^m in the density of d sites."""
        parts = np.arange(1, size + 1)

        def one_more(row: Array, sites: Array) -> tuple[Array, Array]:
            joins = row[1:] + self._log_factor(sites, parts)
            row = jnp.concatenate([jnp.full(1, LOG_ZERO), jnp.logaddexp(row[:-1], joins)])
            return (row := jnp.where(np.arange(size + 1) <= sites + 1, row, LOG_ZERO)), row

        first = jnp.full(size + 1, LOG_ZERO).at[0].set(0.0)
        return jnp.vstack([first, jax.lax.scan(one_more, first, jnp.arange(size))[1]])
