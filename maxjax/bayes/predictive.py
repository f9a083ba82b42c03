"""What follows from each draw of a posterior: curves of dependence, and new fields."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from maxjax.bayes.priors import Points
from maxjax.bayes.weights import Weights
from maxjax.compute import as_key, compiled
from maxjax.core import listing, with_fields
from maxjax.kernels import over_pairs
from maxjax.models import Derived, MaxStable, Pareto
from maxjax.optimise import Free
from maxjax.simulation import simulate
from maxjax.space import Sites, Subsets, sites_at, unlabelled

Curves = Float[Array, "draws pairs"]


def line_of_sites(
    sites: Sites,
    distances: ArrayLike | None,
    direction: float,
    variables: Sequence[Hashable] | None,
) -> tuple[Float[np.ndarray, "distances"], Sites]:
    """The distances, and the middle site followed by its copies at each of them."""
    span = np.linspace(0, np.linalg.norm(np.ptp(np.asarray(sites.coords), axis=0)), 101)
    h = np.atleast_1d(np.asarray(span if distances is None else distances, dtype=float))
    if h.ndim > 1 or not (h.size and 0 <= h.min() <= h.max() < np.inf):
        raise ValueError("distances must be a list of finite numbers, from 0 up.")
    if variables is None and len(sites.variables) == 1:
        variables = sites.variables * 2
    if variables is None or len(variables) != 2 or set(variables) - set(sites.variables):
        raise ValueError(
            f"variables must be two of {listing(map(repr, sites.variables))}, not {variables!r}."
        )
    heading = np.array([np.cos(direction), np.sin(direction) * (sites.coords.shape[1] > 1)])
    line = around_middle(sites, np.outer(h, heading / np.linalg.norm(heading)))
    codes = np.repeat([sites.variables.index(v) for v in variables], [1, len(h)])
    return h, unlabelled(with_fields(line, variable=codes))


def around_middle(sites: Sites, lags: Float[np.ndarray, "lags 2"]) -> Sites:
    """The middle site, followed by a copy at each lag east and north, with the same covariates."""
    coords = np.asarray(sites.coords)
    middle = np.linalg.norm(coords - coords.mean(axis=0), axis=1).argmin()
    moved = coords[middle] + np.pad(lags, [(1, 0), (0, 0)]) @ plane_axes(sites)
    return with_fields(sites_at(sites, np.full(len(moved), middle)), coords=moved)


def plane_axes(sites: Sites) -> Float[np.ndarray, "2 dimensions"]:
    """East and north, or x and y, as rows."""
    return np.eye(2, sites.coords.shape[1]) if sites.frame is None else np.asarray(sites.frame)[:2]


@compiled
def correlations(free: Free, points: Points, line: Sites) -> Curves:
    """ρ between the first site and each of the others."""

    def curve(values: Array) -> Array:
        model = free.at(values)
        model = model.model if isinstance(model, Derived) else model
        correlation = getattr(getattr(model, "variogram", model), "correlation", None)
        correlation = correlation or getattr(model, "correlation", None)
        if correlation is None:
            name = type(model).__name__
            raise ValueError(f"This {name} has no correlation function. Use extremal_coefficient.")
        return over_pairs(correlation.between, line, jnp.array(0), jnp.arange(1, len(line)))

    return jax.lax.map(curve, points)


def coefficients(free: Free, points: Points, line: Sites) -> Curves:
    """θ between the first site and each of the others."""
    if not isinstance(_storms_of(free.model), MaxStable):
        raise ValueError(f"{free.model!r} is not max-stable, and has no extremal coefficient.")
    others = np.arange(1, len(line))
    values = pair_coefficients(free, points, line, np.column_stack([0 * others, others]))
    same = (line.coords[1:] == line.coords[0]).all(axis=1) & (line.variable[1:] == line.variable[0])
    return jnp.asarray(np.where(same, 1.0, values))


@compiled
def pair_coefficients(free: Free, points: Points, sites: Sites, pairs: Subsets) -> Curves:
    """θ of each pair, under each draw."""
    ones = jnp.ones((2, len(pairs), 1))

    def thetas(values: Array) -> Array:
        return _storms_of(free.at(values)).term_exponents(ones, sites, pairs)[:, 0]

    return jax.lax.map(thetas, points)


def _storms_of(model: Any) -> Any:
    """A Pareto process has the coefficients of its max-stable model."""
    return model.model if isinstance(model, Pareto) else model


def resample(key: PRNGKeyArray | None, weights: Weights) -> Int[np.ndarray, "draws"]:
    """Rows in a random order, each within one of as often as its weight says."""
    seed = 0 if key is None else np.asarray(jax.random.key_data(as_key(key)))
    random, count = np.random.default_rng(seed), len(weights)
    rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + random.random()) / count)
    return random.permutation(np.minimum(rows, count - 1))


@compiled
def fields(
    key: PRNGKeyArray, free: Free, points: Points, weights: Weights, sites: Sites, n: int
) -> Float[Array, "n sites"]:
    """A field for each of `n` weighted draws, and NaN for one that is not valid at the sites."""
    pick, key = jax.random.split(key)
    drawn = jax.random.choice(pick, points, (n,), p=weights), jax.random.split(key, n)
    return jax.lax.map(lambda row: simulate(row[1], free.at(row[0]), sites, 1)[0], drawn)
