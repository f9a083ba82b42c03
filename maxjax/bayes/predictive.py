"""What follows from each draw of a posterior: curves of dependence, and new fields."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from maxjax.bayes.priors import Points
from maxjax.compute import as_key, compiled
from maxjax.core import listing, with_fields
from maxjax.kernels import over_pairs
from maxjax.models import MaxStable
from maxjax.optimise import Free
from maxjax.simulation import simulate
from maxjax.space import Sites, Subsets, sites_at, unlabelled

Curves = Float[Array, "draws pairs"]


def line_of_sites(
    sites: Sites, distances: Any, direction: float, variables: Sequence[Any] | None
) -> tuple[Float[np.ndarray, "distances"], Sites]:
    """The distances, and the middle site followed by its copies at each of them."""
    coords = np.asarray(sites.coords)
    if distances is None:
        distances = np.linspace(0, np.linalg.norm(np.ptp(coords, axis=0)), 101)
    distances = np.atleast_1d(np.asarray(distances, dtype=float))
    if distances.ndim > 1 or not (
        distances.size and np.all((distances >= 0) & (distances < np.inf))
    ):
        raise ValueError("distances must be a list of finite numbers, from 0 up.")
    if variables is None and len(sites.variables) == 1:
        variables = sites.variables * 2
    if variables is None or len(variables) != 2 or set(variables) - set(sites.variables):
        raise ValueError(
            f"variables must be two of {listing(map(repr, sites.variables))}, not {variables!r}."
        )
    plane = np.eye(2, coords.shape[1]) if sites.frame is None else np.asarray(sites.frame)[:2]
    heading = np.array([np.cos(direction), np.sin(direction) * (coords.shape[1] > 1)]) @ plane
    middle = np.linalg.norm(coords - coords.mean(axis=0), axis=1).argmin()
    lags = np.append(0.0, distances)[:, None] * heading / np.linalg.norm(heading)
    codes = np.repeat([sites.variables.index(v) for v in variables], [1, len(distances)])
    line = sites_at(sites, np.full(len(lags), middle))
    return distances, unlabelled(with_fields(line, coords=coords[middle] + lags, variable=codes))


def correlations(free: Free, points: Points, line: Sites) -> Curves:
    """ρ between the first site and each of the others."""
    if _correlation(free.model) is None:
        raise ValueError(f"{free.model!r} has no correlation function. Use extremal_coefficient.")
    return _correlations(free, points, line)


def coefficients(free: Free, points: Points, line: Sites) -> Curves:
    """θ between the first site and each of the others."""
    if not isinstance(free.model, MaxStable):
        raise ValueError(f"{free.model!r} is not max-stable, and has no extremal coefficient.")
    others = np.arange(1, len(line))
    values = pair_coefficients(free, points, line, np.column_stack([0 * others, others]))
    same = (line.coords[1:] == line.coords[0]).all(axis=1) & (line.variable[1:] == line.variable[0])
    return jnp.asarray(np.where(same, 1.0, values))


@compiled
def pair_coefficients(free: Free, points: Points, sites: Sites, pairs: Subsets) -> Curves:
    """θ of each pair, under each draw."""
    ones = jnp.ones((2, len(pairs), 1))
    return jax.lax.map(lambda v: free.at(v).term_exponents(ones, sites, pairs)[:, 0], points)


def fields(
    key: PRNGKeyArray, free: Free, points: Points, weights: Any, sites: Sites, n: int
) -> Float[Array, "n sites"]:
    values = _fields(key, free, points, weights, unlabelled(sites), n)
    if failed := np.isnan(values).any(axis=1).sum():
        raise ValueError(
            f"{failed} of {n} draws of the posterior are not valid models at these sites."
        )
    return values


def resample(key: PRNGKeyArray | None, weights: Any) -> Int[np.ndarray, "draws"]:
    """Rows in a random order, each within one of as often as its weight says."""
    seed = 0 if key is None else np.asarray(jax.random.key_data(as_key(key)))
    random, count = np.random.default_rng(seed), len(weights)
    rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + random.random()) / count)
    return random.permutation(np.minimum(rows, count - 1))


def _correlation(model: Any) -> Any:
    return getattr(getattr(model, "variogram", model), "correlation", None) or getattr(
        model, "correlation", None
    )


@compiled
def _correlations(free: Free, points: Points, line: Sites) -> Curves:
    def curve(values: Array) -> Array:
        between = _correlation(free.at(values)).between
        return over_pairs(between, line, jnp.array(0), jnp.arange(1, len(line)))

    return jax.lax.map(curve, points)


@compiled
def _fields(
    key: PRNGKeyArray, free: Free, points: Points, weights: Array, sites: Sites, n: int
) -> Float[Array, "n sites"]:
    pick, key = jax.random.split(key)
    drawn = jax.random.choice(pick, points, (n,), p=weights), jax.random.split(key, n)
    return jax.lax.map(lambda row: simulate(row[1], free.at(row[0]), sites, 1)[0], drawn)
