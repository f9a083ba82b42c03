"""TensorFlow Probability's No-U-Turn sampler, with its warm-up and its diagnostics.

It runs in coordinates that are whitened by Laplace's approximation, and from the middle of the
warm-up by the covariance of the chains. Chains take turns, since under `vmap` each would wait for
the longest trajectory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from maxjax.bayes.target import Target
from maxjax.bayes.tfp import load_tfp
from maxjax.compute import compiled

Point = Float[np.ndarray, "free"]
Chains = Float[np.ndarray, "chains draws free"]

BLOCK = 25
"""Transitions between reports of progress."""
_DEPTH, _ACCEPTANCE = 8, 0.9
_LAPLACE_WORTH = 10
"""The number of draws that Laplace's covariance counts as."""


class Run(NamedTuple):
    """The kept points, which transitions diverged, and how many reached the greatest depth."""

    points: Chains
    diverging: Bool[np.ndarray, "chains draws"]
    saturated: int


class _Frame(NamedTuple):
    mean: Point
    root: Float[np.ndarray, "free free"]


def run_chains(
    key: PRNGKeyArray,
    target: Target,
    mode: np.ndarray,
    cov: np.ndarray,
    chains: int,
    warmup: int,
    draws: int,
    report: Callable[[int], object],
) -> Run:
    """Chains that start twice as far apart as the posterior is wide, so that R-hat can tell."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def window(frame: _Frame, start: np.ndarray, adapting: int, steps: int) -> tuple:
        white, traces = np.linalg.solve(frame.root, start - frame.mean), []
        results = _begin(target, frame, white, np.int32(adapting))
        while not np.isfinite(results.inner_results.target_log_prob) and white.any():
            white = white / 2 * (abs(white).max() > 1e-3)
            results = _begin(target, frame, white, np.int32(adapting))
        for done in range(0, steps, BLOCK):
            block_key = jax.random.fold_in(key, random.integers(2**32))
            states, trace, results = _advance(block_key, target, frame, white, results)
            traces.append(jax.device_get((states, *trace)))
            white = traces[-1][0][-1]
            report(min(BLOCK, steps - done))
        states, *flags = (np.concatenate(part)[:steps] for part in zip(*traces, strict=True))
        return frame.mean + states @ frame.root.T, *flags

    frame, half = _Frame(mode, np.linalg.cholesky(cov)), warmup // 2
    starts = mode + 2 * random.normal(size=(chains, len(mode))) @ frame.root.T
    early = np.stack([window(frame, start, half, half)[0] for start in starts])
    settled = early[:, half // 4 :].reshape(-1, len(mode))
    centred = settled - settled.mean(axis=0)
    cov = (centred.T @ centred + _LAPLACE_WORTH * cov) / (len(settled) + _LAPLACE_WORTH)
    frame, rest = _Frame(mode, np.linalg.cholesky(cov)), warmup - half
    late = [window(frame, chain[-1], rest - 1, rest + draws) for chain in early]
    points, diverging, deepest = (np.stack(part)[:, rest:] for part in zip(*late, strict=True))
    return Run(points, diverging, int(deepest.sum()))


def diagnostics(values: Chains) -> tuple[np.ndarray, np.ndarray]:
    """R-hat, the larger of the bulk's and the tails', and the bulk's effective sample size.

    Both are of split chains and normal scores (Vehtari, Gelman, Simpson, Carpenter and Bürkner).
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    half = values.shape[1] // 2
    split = np.concatenate([values[:, :half], values[:, -half:]]).swapaxes(0, 1)

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = rankdata(values.reshape(-1, values.shape[-1]), axis=0)
        return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)

    folded = abs(split - np.median(split, axis=(0, 1)))
    return jax.device_get(_diagnostics(scores(split), scores(folded)))


@compiled
def _diagnostics(bulk: np.ndarray, tails: np.ndarray) -> tuple[Array, Array]:
    mcmc, chains = load_tfp().mcmc, bulk.shape[1]
    # TFP gives the ratio of variances, with Brooks and Gelman's term for the number of chains.
    ratio = jnp.maximum(*map(mcmc.potential_scale_reduction, (bulk, tails)))
    ratio = (ratio + (1 - 1 / len(bulk)) / chains) * chains / (chains + 1)
    size = mcmc.effective_sample_size(bulk, filter_beyond_positive_pairs=True, cross_chain_dims=1)
    # Chains that alternate bring TFP's autocorrelation time to 0 or below. Stan bounds it so.
    count = bulk.shape[0] * chains
    return jnp.sqrt(ratio), count / jnp.maximum(count / size, 1 / jnp.log10(count))


def _kernel(target: Target, frame: _Frame, adapting: np.int32 | Array) -> Any:
    mcmc = load_tfp().mcmc
    log_density = jax.jit(lambda white: target.log_density(frame.mean + frame.root @ white))
    sampler = mcmc.NoUTurnSampler(log_density, jnp.float64(0.5), max_tree_depth=_DEPTH)
    return mcmc.DualAveragingStepSizeAdaptation(sampler, adapting, jnp.float64(_ACCEPTANCE))


@compiled
def _begin(target: Target, frame: _Frame, white: Point, adapting: np.int32) -> PyTree:
    results = _kernel(target, frame, adapting).bootstrap_results(white)
    # Weak types would differ from those that a block returns, and compile it twice.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), results)


@compiled
def _advance(
    key: PRNGKeyArray, target: Target, frame: _Frame, white: Point, results: PyTree
) -> tuple:
    kernel = _kernel(target, frame, results.num_adaptation_steps)

    def transition(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        white, results = kernel.one_step(*state, seed=key)
        inner = results.inner_results
        return (white, results), (white, (inner.has_divergence, inner.reach_max_depth))

    (_, results), trace = jax.lax.scan(transition, (white, results), jax.random.split(key, BLOCK))
    return *trace, results
