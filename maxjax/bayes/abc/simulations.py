"""The stream of ABC: parameters from a proposal, a data set for each, and its summaries."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from maxjax.bayes.abc.summaries import Gaps, Summary
from maxjax.bayes.priors import Points, Priors, log_densities
from maxjax.compute import Batch, Client, Draws, Numbers, as_key, default_size, map_rows, stream
from maxjax.likelihood import Replicates
from maxjax.optimise import Free, Matrix, Vector
from maxjax.simulation import simulate
from maxjax.space import Sites

_MEMORY = 1e8
"""The bytes of simulated data in a batch, on each device."""


class Mutation(eqx.Module):
    """A particle at random, plus Gaussian noise with twice their covariance (Beaumont et al.).

    Parameters that are marked in `logs` move on the log scale, where ridges are straighter.
    """

    particles: Float[Array, "particles free"]
    root: Matrix
    logs: np.ndarray

    def __init__(self, particles: Points, spread: float = 2.0, logs: ArrayLike = False) -> None:
        self.logs = np.broadcast_to(logs, particles.shape[1])
        self.particles = jnp.asarray(particles := log_where(self.logs, particles))
        self.root = jnp.asarray(np.linalg.cholesky(spread * np.atleast_2d(np.cov(particles.T))))

    def __call__(self, key: PRNGKeyArray) -> Vector:
        pick, move = jax.random.split(key)
        particle = self.particles[jax.random.randint(pick, (), 0, len(self.particles))]
        moved = particle + self.root @ jax.random.normal(move, particle.shape)
        return jnp.where(self.logs, jnp.exp(moved), moved)

    def log_weights(self, priors: Priors, points: Points) -> Float[np.ndarray, "draws"]:
        """log prior − log proposal, up to a constant.

        A draw that the prior rules out is redrawn from the start, particle and all. That scales
        the whole mixture by one constant, so the truncation needs no correction.
        """
        from scipy.special import logsumexp

        moved = log_where(self.logs, points)
        particles, white = (np.linalg.solve(self.root, a.T).T for a in (self.particles, moved))
        proposal = [logsumexp(-np.sum((particles - point) ** 2, axis=1) / 2) for point in white]
        return np.asarray(log_densities(priors, points)) - np.array(proposal) + moved @ self.logs


def log_where(marked: np.ndarray, points: Points) -> Points:
    return np.where(marked, np.log(np.maximum(points, 1e-300)), points)


class Running(NamedTuple):
    """Where and in what batches the draws are made. No result depends on it."""

    client: Client
    batch_size: int | None
    progress: bool


def stage_keys(key: PRNGKeyArray) -> PRNGKeyArray:
    """For a summary's sample of subsets, and for the two stages."""
    return jax.random.split(as_key(key), 3)


def simulations(
    key: PRNGKeyArray,
    priors: Priors,
    gaps: Gaps,
    summaries: Sequence[Summary],
    draws: int,
    running: Running,
    mutation: Mutation | None = None,
) -> Iterator[Batch]:
    """Batches of parameters and their summaries. With no `mutation` they come from the prior."""
    size = default_size(8 * gaps.size, _MEMORY, None, most_on_cpu=250, given=running.batch_size)
    points = Draws(_one_point, (priors, mutation), key, size)
    job = functools.partial(_summarised, points, (priors.free, priors.sites, gaps, key), summaries)
    label = ("ABC" if mutation is None else "ABC, next stage") if running.progress else None
    # A user's own Python may not bear threads.
    threads = all(summary.is_pure for summary in summaries)
    where = {"size": size, "client": running.client, "threads": threads}
    return stream(job, range(draws), progress=label, **where)  # type: ignore[arg-type]


def _summarised(
    draws: Draws, shared: tuple, summaries: Sequence[Summary], numbers: Numbers
) -> tuple:
    """The parameters of these draws, and their rows under each summary."""
    rows = draws(numbers), np.asarray(numbers, dtype=np.uint32)
    data, failed = map_rows(_one_data_set, shared, rows, size=draws.size)
    return rows[0], [np.where(failed[:, None], np.nan, s.of(data, draws.size)) for s in summaries]


def _one_point(shared: tuple[Priors, Mutation | None], key: PRNGKeyArray) -> Vector:
    priors, mutation = shared
    return priors.draw(jax.random.split(key)[0], priors.propose if mutation is None else mutation)


def _one_data_set(
    shared: tuple[Free, Sites, Gaps, PRNGKeyArray], row: tuple[Vector, Array]
) -> tuple[Replicates, Array]:
    """Apart from the priors, so that all stages share its code."""
    (free, sites, gaps, key), (values, number) = shared, row
    key = jax.random.split(jax.random.fold_in(key, number))[1]
    z = simulate(key, free.at(values), sites, len(gaps))
    return jnp.where(gaps, jnp.nan, z), jnp.isnan(z).any()
