"""The stream of ABC: parameters from a proposal, a data set for each, and its summaries."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from maxjax.bayes.abc.summaries import Gaps, Summary
from maxjax.bayes.priors import Points, Priors, log_densities
from maxjax.compute import Batch, Client, Draws, Numbers, as_key, default_size, stream
from maxjax.likelihood import Replicates
from maxjax.optimise import Matrix, Vector
from maxjax.simulation import simulate

_MEMORY = 1e8
"""The bytes of simulated data in a batch, on each device."""


class Mutation(eqx.Module):
    """A particle at random, plus Gaussian noise with twice their covariance (Beaumont et al.)."""

    particles: Float[Array, "particles free"]
    root: Matrix

    def __init__(self, particles: Points) -> None:
        self.particles = jnp.asarray(particles)
        self.root = jnp.asarray(np.linalg.cholesky(2 * np.atleast_2d(np.cov(particles.T))))

    def __call__(self, key: PRNGKeyArray) -> Vector:
        pick, move = jax.random.split(key)
        particle = self.particles[jax.random.randint(pick, (), 0, len(self.particles))]
        return particle + self.root @ jax.random.normal(move, particle.shape)

    def log_weights(self, priors: Priors, points: Points) -> Float[np.ndarray, "draws"]:
        """log prior − log proposal, up to a constant.

        A draw that the prior rules out is redrawn from the start, particle and all. That scales
        the whole mixture by one constant, so the truncation needs no correction.
        """
        from scipy.special import logsumexp

        particles, white = (np.linalg.solve(self.root, a.T).T for a in (self.particles, points))
        proposal = [logsumexp(-np.sum((particles - point) ** 2, axis=1) / 2) for point in white]
        return np.asarray(log_densities(priors, points)) - np.array(proposal)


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
    data_sets = Draws(_one_data_set, (priors, gaps, mutation), key, size)
    job = functools.partial(_summarised, data_sets, summaries)
    label = ("ABC" if mutation is None else "ABC, second stage") if running.progress else None
    return stream(job, range(draws), size=size, client=running.client, progress=label)


def _summarised(draws: Draws, summaries: Sequence[Summary], numbers: Numbers) -> tuple:
    """The parameters of these draws, and their rows under each summary."""
    points, data, failed = draws(numbers)
    return points, [np.where(failed[:, None], np.nan, s.of(data, draws.size)) for s in summaries]


def _one_data_set(
    shared: tuple[Priors, Gaps, Mutation | None], key: PRNGKeyArray
) -> tuple[Vector, Replicates, Array]:
    (priors, gaps, mutation), keys = shared, jax.random.split(key)
    values = priors.draw(keys[0], priors.propose if mutation is None else mutation)
    z = simulate(keys[1], priors.free.at(values), priors.sites, len(gaps))
    return values, jnp.where(gaps, jnp.nan, z), jnp.isnan(z).any()
