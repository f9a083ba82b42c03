"""ABC model choice, with a learnt summary (Prangle, Fearnhead, Cox, Biggs and French, 2014)."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PRNGKeyArray

from maxjax.bayes.abc.classifier import classify, train
from maxjax.bayes.abc.selection import Setting, make_setting, observed
from maxjax.bayes.abc.simulations import Running, simulations
from maxjax.bayes.abc.summaries import Rows, Summary, of_ranks
from maxjax.bayes.abc.tables import in_order_of
from maxjax.bayes.result import PosteriorWarning
from maxjax.bayes.tfp import PriorsByName
from maxjax.compute import Client, as_key, gather
from maxjax.core import listing, warn, whole_number
from maxjax.fitting import Fit
from maxjax.models import Model
from maxjax.space import DataLike, SitesLike

_FOLDS = 4
_NEAREST = 100
"""Simulations whose shares are the probabilities."""
_RARE = 0.005


class _Reference(NamedTuple):
    """Standardised summaries, and for each the verdict of the network that did not train on it."""

    names: tuple[str, ...]
    setting: Setting
    summary: Summary
    centre: np.ndarray
    whitening: np.ndarray
    rows: Rows
    labels: Int[np.ndarray, "datasets"]
    network: list
    verdicts: Float[np.ndarray, "datasets models"]
    isolation: Float[np.ndarray, "some"]
    notes: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """The result of `choose`.

    Attributes:
        probabilities: each model's posterior probability, by name, if all were equally likely.
        typicality: the share of simulated data sets that lie farther from the others than the
            data do. Near 0, none of the models is like the data, whatever their probabilities.
        notes: what a reader must know.
    """

    probabilities: dict[str, float]
    typicality: float
    notes: tuple[str, ...]
    _reference: _Reference

    @property
    def best(self) -> str:
        """The name of the most probable model."""
        return max(self.probabilities, key=self.probabilities.__getitem__)

    @property
    def confusion(self) -> pd.DataFrame:
        """For each true model, a row with the share of its simulations in which each is chosen."""
        own = self._reference
        names, pairs = list(own.names), (own.labels, own.verdicts.argmax(axis=1))
        np.add.at(counts := np.zeros((len(names),) * 2), pairs, 1)
        index, columns = pd.Index(names, name="truth"), pd.Index(names, name="chosen")
        return pd.DataFrame(counts / counts.sum(axis=1, keepdims=True), index, columns)

    def for_data(self, z: DataLike) -> "Choice":
        """The choice for other data, with no new simulation.

        Args:
            z: data with the same sites, number of replicates and gaps.

        Returns:
            Their `Choice`.
        """
        priors, sites, gaps, _ = self._reference.setting
        return _choice(self._reference, in_order_of(gaps, observed(priors.free.model, z, sites)))

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {p:.3f}" for name, p in self.probabilities.items())
        return "\n".join([f"Choice({figures})", *self.notes])


def choose(
    key: PRNGKeyArray,
    models: Mapping[str, Model | Fit],
    z: DataLike,
    sites: SitesLike,
    priors: Mapping[str, PriorsByName],
    *,
    draws: int = 5000,
    client: Client = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Choice:
    """The posterior probability of each of several models, by simulation.

    Probabilities from a summary that was picked by hand can be far off (Robert et al., 2011). So a
    network learns the summary: its own verdict, from many statistics of each site's ranks. The
    probabilities are the models' shares among the simulations whose verdicts are most like the
    data's. No network judges a simulation that it learnt from.

    Args:
        key: a random key.
        models: two or more models or fits, by name. They may be of any families.
        z: unit Fréchet data of shape `(replicates, sites)`. Only each site's ranks count, so the
            margins need not be right. Simulated data get the same gaps.
        sites: the sites.
        priors: under the same names, each model's priors, as in `rejection`.
        draws: the number of data sets to simulate from each model.
        client, batch_size, progress: as in `rejection`.

    Returns:
        A `Choice`. If no model simulates data like these, there is a `PosteriorWarning`.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites = jax.random.key(0), np.arange(6.0)
        >>> models = {"spatial": mj.Schlather(mj.Exponential(4.0)), "flat": mj.Logistic(0.5)}
        >>> priors = {"spatial": {"range": tfd.Uniform(1.0, 8.0)}}
        >>> priors["flat"] = {"alpha": tfd.Uniform(0.2, 0.9)}
        >>> z = mj.simulate(key, models["spatial"], sites, 100)
        >>> mj.abc.choose(key, models, z, sites, priors, draws=300).best
        'spatial'
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise ValueError(f"models must be a dict of two or more models by name, not {models!r}.")
    if not isinstance(priors, Mapping) or set(priors) != set(models):
        names = listing(map(repr, models))
        raise ValueError(f"priors must hold a dict of priors for each of the models: {names}.")
    keys, running = jax.random.split(as_key(key), 2 + len(models)), (client, batch_size, progress)
    draws = whole_number(draws, "draws", least=2 * _NEAREST)
    made = [make_setting(model, z, sites, priors[name]) for name, model in models.items()]
    (setting, z), parts = made[0], []
    summary = of_ranks(keys[0], setting.sites, setting.gaps)
    notes = list(summary.notes)
    for name, own_key, (own, _) in zip(models, keys[2:], made, strict=True):
        batches = simulations(own_key, own.priors, own.gaps, [summary], draws, Running(*running))
        (rows,) = gather(batches)[1]
        if not np.isfinite(rows).all():
            raise ValueError(
                f"{np.isnan(rows).any(axis=1).sum()} of {draws} simulations of {name} failed, "
                "which would bias the choice. Narrow its priors."
            )
        parts.append(rows)
        notes += [f"{name}: {note}" for note in own.notes]
    return _choice(_learnt(keys[1], tuple(models), setting, summary, parts, tuple(notes)), z)


def _learnt(
    key: PRNGKeyArray, names: tuple, setting: Setting, summary: Summary, parts: list, notes: tuple
) -> _Reference:
    rows, labels = np.vstack(parts), np.repeat(np.arange(len(parts)), len(parts[0]))
    centre, spread = rows.mean(axis=0), np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1.0)
    # Most of the spread is in a few directions, and what tells models apart is in the others.
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov((rows / spread).T)))
    whitening = axes / np.sqrt(sizes + 1e-3) / spread[:, None]
    rows, fold = (rows - centre) @ whitening, np.arange(len(rows)) % _FOLDS
    verdicts = np.empty((len(rows), len(names)))
    for number, own_key in enumerate(jax.random.split(key, _FOLDS)):
        seen = np.flatnonzero(fold != number)[: len(rows) // _FOLDS * (_FOLDS - 1)]
        network = train(own_key, rows[seen], labels[seen], len(names))  # type: ignore[arg-type]
        verdicts[fold == number] = np.asarray(classify(network, rows))[fold == number]  # type: ignore[arg-type]
    isolation = _isolation(rows, rows[:: max(len(rows) // 1000, 1)], 1)
    learnt = rows, labels, network, verdicts, isolation
    return _Reference(names, setting, summary, centre, whitening, *learnt, notes)


def _choice(own: _Reference, z: np.ndarray) -> Choice:
    target = (own.summary.of(z[None], 1) - own.centre) @ own.whitening
    # One network judges, as for each simulation: a mean of several would be too cautious.
    verdict = np.asarray(classify(own.network, target))[0]  # type: ignore[arg-type]
    distances = np.sum((np.sqrt(own.verdicts) - np.sqrt(verdict)) ** 2, axis=1)
    counts = np.bincount(own.labels[np.argsort(distances)[:_NEAREST]], minlength=len(own.names))
    # One more simulation, shared out, since none among so few does not make a model impossible.
    shares = (counts + 1 / len(counts)) / (_NEAREST + 1)
    typicality, notes = float(np.mean(own.isolation >= _isolation(own.rows, target, 0))), own.notes
    if typicality < _RARE:
        notes = (
            "No model simulates data like these, so the probabilities say only which is the least "
            "unlike them. Widen the priors, or add a model, such as one with a nugget.",
            *notes,
        )
        warn(notes[0], PosteriorWarning)
    return Choice(dict(zip(own.names, shares.tolist(), strict=True)), typicality, notes, own)


def _isolation(rows: Rows, points: Rows, skip: int) -> Float[np.ndarray, "points"]:
    """The squared distance to the nearest row, after `skip` nearer ones."""
    squares = np.sum(rows**2, axis=1)
    nearest = [np.partition(squares - 2 * rows @ point, skip)[skip] for point in points]
    return np.array(nearest) + np.sum(points**2, axis=1)
