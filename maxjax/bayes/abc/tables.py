"""A table of simulations, from which ABC is run for many data sets."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from maxjax.bayes.abc import selection
from maxjax.bayes.abc.selection import Comparison, Distance, Kept, Setting, number_kept
from maxjax.bayes.abc.simulations import Mutation, Running, simulations, stage_keys
from maxjax.bayes.abc.summaries import Gaps, Rows, Summary, SummaryLike, prepare
from maxjax.bayes.priors import Points
from maxjax.bayes.result import Posterior, frozen
from maxjax.bayes.tfp import PriorsByName
from maxjax.compute import Client, gather
from maxjax.core import listing, whole_number
from maxjax.fitting import Fit
from maxjax.models import Model
from maxjax.space import DataLike, SitesLike, as_sites

_ROWS = 4096
"""Rows of a table that are compared at once."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Draws from the priors and their summaries, for any data with the same sites and gaps.

    `summaries` holds a row for each draw, under each summary as it was named. It can be pickled,
    for the same version of maxjax.
    """

    summaries: Mapping[SummaryLike, Rows]
    _points: Points
    _prepared: Mapping[SummaryLike, Summary]
    _setting: Setting

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws of each parameter."""
        return dict(zip(self._setting.priors.free.names, self._points.T, strict=True))

    def rejection(
        self,
        z: DataLike,
        *,
        summary: SummaryLike | None = None,
        keep: int | float = 0.005,
        distance: Distance = None,
        regression: bool = False,
    ) -> Posterior:
        """`abc.rejection` with no new simulation.

        Args:
            z: data with the table's sites, number of replicates and gaps.
            summary: one of the table's, if it has several.
            keep, distance, regression: as in `abc.rejection`.

        Returns:
            The draws that were kept, with equal weights.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> table = mj.abc.table(key, model, 50, sites, priors, draws=500)
            >>> table.rejection(z, keep=0.1)
            Posterior(ABC, rejection, 50 draws: range ...)
        """
        comparison, kept = self._nearest(z, summary, number_kept(keep, len(self)), distance)
        return comparison.posterior("rejection", [kept], regression)

    def adaptive(
        self,
        key: PRNGKeyArray,
        z: DataLike,
        *,
        summary: SummaryLike | None = None,
        draws: int | None = None,
        keep: int | float = 0.005,
        distance: Distance = None,
        regression: bool = False,
        client: Client = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> Posterior:
        """`abc.adaptive` with the table as its first stage.

        Args:
            key, keep, distance, regression, client, batch_size, progress: as in `abc.adaptive`.
            z, summary: as in `rejection`.
            draws: those of the second stage; by default as many as the table has.

        Returns:
            The weighted draws that the second stage kept.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> table = mj.abc.table(key, model, 50, sites, priors, draws=500)
            >>> table.adaptive(key, z, keep=0.1)
            Posterior(ABC, adaptive, 50 draws: range ...)
        """
        keys, running = stage_keys(key), Running(client, batch_size, progress)
        draws = len(self) if draws is None else draws
        counts = number_kept(keep, len(self), len(self.samples)), number_kept(keep, draws)
        comparison, first = self._nearest(z, summary, counts[0], distance)
        last = comparison.simulated(keys[2], draws, counts[1], running, Mutation(first.points))
        return comparison.posterior("adaptive", [first, last], regression)

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        n, sites = self._setting.gaps.shape
        labels = "; ".join(summary.label for summary in self._prepared.values())
        return f"Table({len(self):,} data sets of {n} replicates at {sites} sites: {labels})"

    def _nearest(
        self, z: DataLike, name: SummaryLike | None, keep: int, distance: Distance
    ) -> tuple[Comparison, Kept]:
        names = list(self._prepared)
        name = names[0] if name is None and len(names) == 1 else name
        if name not in names:
            raise ValueError(
                f"summary must be one of the table's, {listing(map(repr, names))}, not {name!r}."
            )
        z = selection.observed(self._setting.priors.free.model, z, self._setting.sites)
        z = in_order_of(self._setting.gaps, z)
        comparison = Comparison(self._setting, self._prepared[name], z, distance)
        parts = (slice(start, start + _ROWS) for start in range(0, len(self), _ROWS))
        batches = ((self._points[part], self.summaries[name][part]) for part in parts)
        return comparison, comparison.nearest(batches, keep)


def table(
    key: PRNGKeyArray,
    model: Model | Fit,
    z: DataLike,
    sites: SitesLike,
    priors: PriorsByName,
    *,
    summary: SummaryLike | Sequence[SummaryLike] = "triplets",
    rescale: bool = True,
    draws: int = 100_000,
    client: Client = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Table:
    """Simulate once, for many data sets on the same sites.

    Args:
        key, model, sites, priors, rescale, draws, client, batch_size, progress: as in `rejection`.
        z: data, of which only the shape and the gaps are used; or just the number of replicates.
        summary: as in `rejection`, or a list of them, all of which are kept.

    Returns:
        A `Table`, whose `rejection` and `adaptive` take the data.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
        >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
        >>> table = mj.abc.table(key, model, 50, sites, priors, draws=500)
        >>> table.summaries["triplets"].shape
        (500, 1)
    """
    keys, running = stage_keys(key), Running(client, batch_size, progress)
    draws = whole_number(draws, "draws", least=1)
    if np.isscalar(z):
        z = np.ones((whole_number(z, "z", least=1), len(as_sites(sites))))
    setting, _ = selection.make_setting(model, z, sites, priors)
    names: list = list(summary) if isinstance(summary, list | tuple) else [summary]
    if not names:
        raise ValueError("summary is an empty list: name at least one.")
    prepared = [prepare(name, keys[0], setting.priors, setting.gaps, rescale) for name in names]
    batches = simulations(keys[1], setting.priors, setting.gaps, prepared, draws, running)
    points, rows = jax.tree.map(frozen, gather(batches))
    summaries = dict(zip(names, rows, strict=True))
    return Table(summaries, points, dict(zip(names, prepared, strict=True)), setting)


def in_order_of(gaps: Gaps, z: np.ndarray) -> np.ndarray:
    """The replicates, moved to where the table's have the same gaps."""
    if len(z) != len(gaps):
        raise ValueError(
            f"z has {len(z)} replicates, and the table's data sets have {len(gaps)}. Make a table "
            "for these data."
        )
    moved = np.empty_like(z)
    moved[np.lexsort(gaps.T)] = z[np.lexsort(np.isnan(z).T)]
    if (np.isnan(moved) != gaps).any():
        raise ValueError(
            f"z has other gaps ({np.isnan(z).sum()} values) than the table was made with "
            f"({gaps.sum()}), which changes the spread of a summary. Make a table for these data, "
            "or give all the data sets and the table the union of their gaps."
        )
    return moved
