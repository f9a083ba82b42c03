"""Rejection and adaptive ABC, on fresh simulations."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import PRNGKeyArray

from maxjax.bayes.abc.selection import Comparison, Distance, make_setting, number_kept
from maxjax.bayes.abc.simulations import Running, stage_keys
from maxjax.bayes.result import Posterior
from maxjax.models import Model


def rejection(
    key: PRNGKeyArray,
    model: Model,
    z: Any,
    sites: Any,
    priors: Mapping[str, Any],
    *,
    summary: Any = "triplets",
    rescale: bool = True,
    draws: int = 100_000,
    keep: int | float = 0.005,
    distance: Distance = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Draw parameters from the priors, simulate data, and keep those most like the observed data.

    Args:
        key: a random key. It alone fixes the result, wherever and however the draws are batched.
        model: the family and kernel. A parameter with no prior keeps its value here.
        z: unit Fréchet data of shape `(replicates, sites)`. Simulated data get the same gaps.
        sites: the sites.
        priors: a TFP distribution by parameter name. They are restricted to valid models.
        summary: `"madogram"`, `"pairwise"` or `"triplets"`, as in section 3 of Erhardt and Smith;
            `Tuples(order)`; or a function from an array like `z` to some numbers, which is
            compiled if it is written in JAX.
        rescale: whether extremal coefficients are estimated after scaling each site of each data
            set so that 1 / z has mean 1. That removes an error that they all share, which their
            formula leaves in. The madogram and a function of yours get the data as they are.
        draws: the number of simulated data sets.
        keep: how many of them to keep, or what share.
        distance: a function from simulated summaries, as rows, and the observed one to a number
            for each row. By default it is the sum of absolute differences.
        client: a Dask client, whose workers take the batches.
        batch_size: the data sets in a batch.
        progress: whether a run that takes more than a moment shows the time remaining.
    """
    keys, running = stage_keys(key), Running(client, batch_size, progress)
    keep = number_kept(keep, draws)
    setting, z = make_setting(model, z, sites, priors)
    comparison = Comparison.of(setting, setting.prepare(summary, keys[0], rescale), z, distance)
    return comparison.posterior(comparison.simulated(keys[1], draws, keep, running))


def adaptive(
    key: PRNGKeyArray,
    model: Model,
    z: Any,
    sites: Any,
    priors: Mapping[str, Any],
    *,
    summary: Any = "triplets",
    rescale: bool = True,
    draws: int = 100_000,
    keep: int | float = 0.005,
    distance: Distance = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Posterior:
    """`rejection`, and then a second stage that draws around the parameters that it kept.

    This is section 4.2 of Erhardt and Smith, after Beaumont, Cornuet, Marin and Robert (2009).
    `draws` and `keep` are for each stage. A draw's weight is its prior density over the density
    of the proposal.
    """
    keys, running = stage_keys(key), Running(client, batch_size, progress)
    setting, z = make_setting(model, z, sites, priors)
    keep = number_kept(keep, draws, least=setting.least_particles)
    comparison = Comparison.of(setting, setting.prepare(summary, keys[0], rescale), z, distance)
    first = comparison.simulated(keys[1], draws, keep, running)
    return comparison.posterior(comparison.simulated(keys[2], draws, keep, running, first), first)
