"""Rejection and adaptive ABC, on fresh simulations."""

from jaxtyping import PRNGKeyArray

from maxjax.bayes.abc.selection import Comparison, Distance, make_setting, number_kept
from maxjax.bayes.abc.simulations import Running, stage_keys
from maxjax.bayes.abc.summaries import SummaryLike, prepare
from maxjax.bayes.result import Posterior
from maxjax.bayes.tfp import PriorsByName
from maxjax.compute import Client
from maxjax.fitting import Fit
from maxjax.models import Model
from maxjax.space import DataLike, SitesLike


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

    Returns:
        The draws that were kept, with equal weights.

    Example:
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
    prepared = prepare(summary, keys[0], setting.priors, setting.gaps, rescale)
    comparison = Comparison(setting, prepared, z, distance)
    return comparison.posterior(comparison.simulated(keys[1], draws, keep, running))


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
    client: Client = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Posterior:
    """`rejection`, and then a second stage that draws around the parameters that it kept.

    This is section 4.2 of Erhardt and Smith, after Beaumont, Cornuet, Marin and Robert (2009).

    Args:
        key, model, z, sites, priors, summary, rescale, distance: as in `rejection`.
        draws, keep: as in `rejection`, for each stage.
        client, batch_size, progress: as in `rejection`.

    Returns:
        The draws that the second stage kept. A draw's weight is its prior density over the density
        of the proposal.

    Example:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
        >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
        >>> mj.abc.adaptive(key, model, z, sites, priors, draws=500, keep=50)
        Posterior(ABC, adaptive, 50 draws: range ...)
    """
    keys, running = stage_keys(key), Running(client, batch_size, progress)
    setting, z = make_setting(model, z, sites, priors)
    keep = number_kept(keep, draws, len(setting.priors.recipes))
    prepared = prepare(summary, keys[0], setting.priors, setting.gaps, rescale)
    comparison = Comparison(setting, prepared, z, distance)
    first = comparison.simulated(keys[1], draws, keep, running)
    return comparison.posterior(comparison.simulated(keys[2], draws, keep, running, first), first)
