"""The law of a site given a few others, for many sites at once, by code of one shape."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from maxjax.compute import compiled, is_own
from maxjax.fitting import Fit
from maxjax.kernels import PairValues, over_pairs, term_pairs
from maxjax.models import MaxStable, Model, Pareto, PerTerm, Subsets, over_rows, over_subsets
from maxjax.space import Sites

Table = Float[np.ndarray, "terms values"]

LANES = 7
"""The values of a term that are evaluated at once. With their denominator they fill a vector."""
_TERMS = 128
_PAIRS = 4096


class Conditionals(NamedTuple):
    """For each term, the law of a target given its neighbours. Values are on the working scale.

    Attributes:
        targets, neighbours: positions among `sites`. −1 pads a row of neighbours at its end.
        given: the neighbours' values.
        limit: a value at or below it counts only as below. None censors nothing.
    """

    model: Model
    sites: Sites
    targets: Int[np.ndarray, "terms"]
    neighbours: Int[np.ndarray, "terms most"]
    given: Float[np.ndarray, "terms most"]
    limit: np.ndarray | None

    def take(self, terms: np.ndarray) -> "Conditionals":
        return self._replace(
            targets=self.targets[terms], neighbours=self.neighbours[terms], given=self.given[terms]
        )

    def cdfs(self, x: Table) -> Table:
        """P(target ≤ x)."""
        return np.exp(np.minimum(self._logs(x, density=False), 0.0))

    def log_densities(self, x: Table) -> Table:
        """The log density of the target's z, or up to the limit the log probability of that."""
        return self._logs(x, density=True)

    def _logs(self, x: Table, density: bool) -> Table:
        # Censored terms give both by one code, but cost other families far more than plain ones.
        plain = self.limit is None and not isinstance(self.model, MaxStable | Pareto)
        call = functools.partial(
            _in_lanes,
            ("density" if density else "cdf") if plain else None,
            np.asarray(-np.inf if self.limit is None else self.limit),  # type: ignore[arg-type]
            np.asarray(density),  # type: ignore[arg-type]
        )
        counts, width = (self.neighbours >= 0).sum(axis=1), x.shape[1]
        x = np.pad(x, [(0, 0), (0, -width % LANES)], mode="edge")
        found, blocks = np.full(x.shape, np.nan), x.shape[1] // LANES
        for count in np.unique(counts[counts > 0]):
            own = np.repeat(np.flatnonzero(counts == count), blocks)
            subsets = np.column_stack([self.neighbours[own, :count], self.targets[own]])
            values = self.given[own, :count], x[own[::blocks]].reshape(-1, LANES)
            found[own[::blocks]] = self._of_size(call, subsets, values).reshape(-1, x.shape[1])  # type: ignore[arg-type]
        return found[:, :width]

    def _of_size(self, call: Callable[..., PerTerm], subsets: Subsets, values: tuple) -> Table:
        """The library's families take their kernel's values, so one code serves every kernel."""
        model = self.model
        if not is_own(type(model)) or (family := model.without_kernel()) is None:
            return over_subsets(call, model, self.sites, _TERMS, subsets, *values)
        pairs = np.zeros((len(subsets), 0))
        if hasattr(family, "of_pair"):
            pairs = pair_values(model, self.sites, subsets)

        def of_values(pairs: np.ndarray, *values: np.ndarray) -> Array:
            places = np.zeros((_TERMS, subsets.shape[1]), dtype=int)
            return call(family, PairValues(pairs.T), places, *values)  # type: ignore[arg-type]

        return over_rows(of_values, _TERMS, pairs, *values)


def threshold_of(model: object) -> float | None:
    """That of a fit whose design was censored."""
    return model.internals.provenance.threshold if isinstance(model, Fit) else None


def working(model: Model, z: Any) -> np.ndarray:
    """Concrete data on the working scale."""
    return np.log(z) if model.positive_data else np.asarray(z)


def limit_of(model: Model, threshold: float | None) -> np.ndarray | None:
    """A probability's quantile, on the working scale."""
    return None if threshold is None else np.asarray(model.working_quantile(np.float64(threshold)))  # type: ignore[arg-type]


def pair_values(model: Model, sites: Sites, subsets: Subsets) -> Float[np.ndarray, "terms pairs"]:
    """The family's `of_pair` within each subset."""
    pairs = term_pairs(subsets).T.reshape(-1, 2)
    return over_subsets(_of_pairs, model, sites, _PAIRS, pairs).reshape(len(subsets), -1)


def both_below(
    model: Model, sites: Sites, pairs: Subsets, probability: float
) -> Float[np.ndarray, "pairs"]:
    """The probability that neither site of a pair is above its quantile."""
    limits = np.broadcast_to(limit_of(model, probability), len(pairs))  # type: ignore[arg-type]
    return over_subsets(_both_below, model, sites, _PAIRS, pairs, limits)


@compiled
def _of_pairs(model: Any, sites: Sites, pairs: Subsets) -> Float[Array, "pairs"]:
    return over_pairs(model.of_pair, sites, *pairs.T)


@compiled
def _both_below(model: Model, sites: Sites, pairs: Subsets, limits: Array) -> Float[Array, "pairs"]:
    x = jnp.stack([limits, limits])[..., None]
    return jnp.exp(model.term_log_censored(x, x, sites, pairs)[:, 0])


@compiled
def _in_lanes(
    method: str | None,
    limit: Array,
    density: Array,
    model: Model,
    sites: Sites,
    subsets: Subsets,
    given: Float[Array, "terms neighbours"],
    x: Float[Array, "terms lanes"],
) -> PerTerm:
    """A further lane lacks the target, and is the denominator of the others."""
    x = jnp.pad(x, [(0, 0), (0, 1)], constant_values=jnp.nan)
    others = jnp.broadcast_to(given.T[..., None], (given.shape[1], *x.shape))
    limits = jnp.concatenate([jnp.full_like(others, limit), jnp.where(density, limit, x)[None]])
    x = jnp.concatenate([others, x[None]])
    if method == "cdf":
        return jnp.log(model.term_conditional_cdfs(x[..., :-1], sites, subsets))
    if method == "density":
        logs = model.term_log_densities(x, sites, subsets)
    elif isinstance(model, Pareto):
        logs = model.model.term_log_measures(x, limits, sites, subsets)[0]
    else:
        logs = model.term_log_censored(x, limits, sites, subsets)
    return logs[:, :-1] - logs[:, -1:]
