"""Rejection, adaptive and sequential ABC, on fresh simulations."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from maxjax.bayes.abc.selection import Comparison, Distance, make_setting, number_kept
from maxjax.bayes.abc.simulations import Mutation, Running, stage_keys
from maxjax.bayes.abc.summaries import SummaryLike, prepare
from maxjax.bayes.predictive import resample
from maxjax.bayes.result import Posterior
from maxjax.bayes.tfp import PriorsByName
from maxjax.compute import Client
from maxjax.fitting import Fit
from maxjax.margins import warn_if_estimated
from maxjax.models import Model
from maxjax.space import DataLike, SitesLike

_FEWEST_ACCEPTED = 0.02
_SPREAD = 0.5
"""Of the particles' covariance. The tolerance shrinks at each stage, so less than 2 is enough."""


def rejection(
    key: PRNGKeyArray,
    model: Model | Fit,
    z: DataLike,
    sites: SitesLike,
    priors: PriorsByName,
    *,
    summary: SummaryLike = "triplets",
    rescale: bool = True,
    draws: int = 100_000,
    keep: int | float = 0.005,
    distance: Distance = None,
    regression: bool = False,
    client: Client = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Draw parameters from the priors, simulate data, and keep those most like the observed data.

    Args:
        key: a random key. It alone fixes the result, wherever and however the draws are batched.
        model: a model or a `Fit`. A parameter with no prior keeps its value here.
        z: unit Fréchet data of shape `(replicates, sites)`. Simulated data get the same gaps.
        sites: the sites.
        priors: a TFP distribution by parameter name. They are restricted to valid models.
        summary: `"madogram"`, `"pairwise"` or `"triplets"`, as in section 3 of Erhardt and Smith;
            `Tuples(order)`; `"score"` or `Score(design)`; or a function from an array like `z` to
            some numbers, which is compiled if it is written in JAX.
        rescale: whether extremal coefficients and scores are found after scaling each site of each
            data set so that 1 / z has mean 1. That removes an error that they all share, which
            their formula leaves in. The madogram and a function of yours get the data as they are.
        draws: the number of simulated data sets.
        keep: how many of them to keep, or what share.
        distance: a function from simulated summaries, as rows, and the observed one to a number
            for each row. By default it is the sum of absolute differences.
        regression: whether to move each draw by a linear regression on its summary, to where it
            would be had that summary been the data's. This removes most of the tolerance's blur.
        client: a Dask client, whose workers take the batches.
        batch_size: the data sets in a batch.
        progress: whether a run that takes more than a moment shows the time remaining.

    Returns:
        The draws that were kept, with equal weights.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
        >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
        >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
        >>> result.samples["range"].shape
        (50,)
    """
    keys, running = stage_keys(key), Running(client, batch_size, progress)
    setting, z = make_setting(model, z, sites, priors)
    keep = number_kept(keep, draws)
    prepared = prepare(summary, keys[0], setting.priors, setting.gaps, rescale, z)
    comparison = Comparison(setting, prepared, z, distance)
    return comparison.posterior(
        "rejection", [comparison.simulated(keys[1], draws, keep, running)], regression
    )


def adaptive(
    key: PRNGKeyArray,
    model: Model | Fit,
    z: DataLike,
    sites: SitesLike,
    priors: PriorsByName,
    *,
    summary: SummaryLike = "triplets",
    rescale: bool = True,
    draws: int = 100_000,
    keep: int | float = 0.005,
    distance: Distance = None,
    regression: bool = False,
    client: Client = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Posterior:
    """`rejection`, and then a second stage that draws around the parameters that it kept.

    This is section 4.2 of Erhardt and Smith, after Beaumont, Cornuet, Marin and Robert (2009).

    Args:
        key, model, z, sites, priors, summary, rescale, distance, regression: as in `rejection`.
        draws, keep: as in `rejection`, for each stage.
        client, batch_size, progress: as in `rejection`.

    Returns:
        The draws that the second stage kept. A draw's weight is its prior density over the density
        of the proposal.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
        >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
        >>> mj.abc.adaptive(key, model, z, sites, priors, draws=500, keep=50)
        Posterior(ABC, adaptive, 50 draws: range ...)
    """
    keys, running = stage_keys(key), Running(client, batch_size, progress)
    setting, z = make_setting(model, z, sites, priors)
    keep = number_kept(keep, draws, len(setting.priors.recipes))
    prepared = prepare(summary, keys[0], setting.priors, setting.gaps, rescale, z)
    comparison = Comparison(setting, prepared, z, distance)
    first = comparison.simulated(keys[1], draws, keep, running)
    last = comparison.simulated(keys[2], draws, keep, running, Mutation(first.points))
    return comparison.posterior("adaptive", [first, last], regression)


def sequential(
    key: PRNGKeyArray,
    model: Model | Fit,
    z: DataLike,
    sites: SitesLike,
    priors: PriorsByName,
    *,
    summary: SummaryLike = "score",
    rescale: bool = True,
    draws: int = 6000,
    keep: int | float = 400,
    distance: Distance = None,
    regression: bool = True,
    client: Client = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sequential Monte Carlo, which finds its own tolerances (Lenormand, Jabot and Deffuant, 2013).

    Each stage draws around the nearest simulations so far, and the tolerance is the distance of the
    farthest of those. It stops when the draws are spent, or fewer than 2% of a stage's come within.

    Args:
        key, model, z, sites, priors, summary, rescale, distance, regression: as in `rejection`.
        draws: the most data sets to simulate, in all.
        keep: how many to keep, or what share of `draws`. A stage draws 2.5 times as many.
        client, batch_size, progress: as in `rejection`.

    Returns:
        The nearest draws of all the stages, with weights.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
        >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
        >>> mj.abc.sequential(key, model, z, sites, priors, draws=500, keep=100)
        Posterior(ABC, sequential, adjusted, ... draws: range ...)
    """
    from tqdm import tqdm

    keys, running = stage_keys(key), Running(client, batch_size, False)
    warn_if_estimated(z, "posterior(key, model, maxima, design, priors")
    setting, z = make_setting(model, z, sites, priors)
    keep = number_kept(keep, draws, len(setting.priors.recipes))
    prepared = prepare(summary, keys[0], setting.priors, setting.gaps, rescale, z)
    comparison, size = Comparison(setting, prepared, z, distance), min(5 * keep // 2, draws)
    with tqdm(desc="ABC", total=draws, initial=size, delay=2.0, disable=not progress) as bar:
        stages = [comparison.simulated(keys[1], size, keep, running)]
        while (last := stages[-1]).draws < draws:
            if np.sum(last.stages == len(stages) - 1) < _FEWEST_ACCEPTED * size:
                break
            own_key, count = jax.random.fold_in(keys[2], len(stages)), min(size, draws - last.draws)
            around = last.points[resample(own_key, last.weights(setting.priors))]
            mutation = Mutation(around, _SPREAD, np.asarray(setting.priors.low) >= 0)
            stages.append(comparison.simulated(own_key, count, keep, running, mutation, last))
            bar.update(count)
    return comparison.posterior("sequential", stages, regression)
