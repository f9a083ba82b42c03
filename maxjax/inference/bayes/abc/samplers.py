"""Rejection and adaptive ABC, on fresh simulations or on a table of them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from maxjax.batches.cluster import check_client
from maxjax.batches.running import as_key, gather
from maxjax.checks import listing
from maxjax.inference.bayes.abc.selection import (
    Comparison,
    Distance,
    Kept,
    Setting,
    make_setting,
    number_kept,
    observed,
)
from maxjax.inference.bayes.abc.simulations import Running, simulations
from maxjax.inference.bayes.abc.summaries import Gaps, Rows, Summary, prepare
from maxjax.inference.bayes.priors import Points
from maxjax.inference.bayes.result import Posterior, frozen
from maxjax.models.base import Model
from maxjax.space.sites import as_sites
from maxjax.space.subsets import whole_number

_ROWS = 4096
"""Rows of a table that are compared at once."""


def rejection(
    key: PRNGKeyArray,
    model: Model,
    z: Any,
    sites: Any,
    priors: Mapping[str, Any],
    *,
    summary: Any = "triplets",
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
        draws: the number of simulated data sets.
        keep: how many of them to keep, or what share.
        distance: a function from simulated summaries, as rows, and the observed one to a number
            for each row. By default it is the sum of absolute differences.
        client: a Dask client, whose workers take the batches.
        batch_size: the data sets in a batch.
        progress: whether a run that takes more than a moment shows the time remaining.
    """
    keys, running = _keys(key), _running(client, batch_size, progress)
    keep = number_kept(keep, draws)
    setting, z = make_setting(model, z, sites, priors)
    comparison = Comparison.of(setting, _prepared(summary, keys[0], setting), z, distance)
    return comparison.posterior(comparison.simulated(keys[1], draws, keep, running))


def adaptive(
    key: PRNGKeyArray,
    model: Model,
    z: Any,
    sites: Any,
    priors: Mapping[str, Any],
    *,
    summary: Any = "triplets",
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
    keys, running = _keys(key), _running(client, batch_size, progress)
    setting, z = make_setting(model, z, sites, priors)
    keep = number_kept(keep, draws, least=_least_particles(setting))
    comparison = Comparison.of(setting, _prepared(summary, keys[0], setting), z, distance)
    first = comparison.simulated(keys[1], draws, keep, running)
    return comparison.posterior(comparison.simulated(keys[2], draws, keep, running, first), first)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Draws from the priors and their summaries, for any data with the same sites and gaps.

    `summaries` holds a row for each draw, under each summary as it was named. It can be pickled.
    """

    summaries: Mapping[Any, Rows]
    _points: Points
    _prepared: Mapping[Any, Summary]
    _setting: Setting

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws of each parameter."""
        return dict(zip(self._setting.priors.free.names, self._points.T, strict=True))

    def rejection(
        self, z: Any, *, summary: Any = None, keep: int | float = 0.005, distance: Distance = None
    ) -> Posterior:
        """`abc.rejection` with no new simulation. `summary` picks one, if there are several."""
        comparison, kept = self._nearest(z, summary, number_kept(keep, len(self)), distance)
        return comparison.posterior(kept)

    def adaptive(
        self,
        key: PRNGKeyArray,
        z: Any,
        *,
        summary: Any = None,
        draws: int | None = None,
        keep: int | float = 0.005,
        distance: Distance = None,
        client: Any = None,
        batch_size: int | None = None,
        progress: bool = True,
    ) -> Posterior:
        """`abc.adaptive` with the table as its first stage. By default the second is as large."""
        keys, running = _keys(key), _running(client, batch_size, progress)
        draws, least = len(self) if draws is None else draws, _least_particles(self._setting)
        counts = number_kept(keep, len(self), least), number_kept(keep, draws)
        comparison, first = self._nearest(z, summary, counts[0], distance)
        last = comparison.simulated(keys[2], draws, counts[1], running, first)
        return comparison.posterior(last, first)

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        n, sites = self._setting.gaps.shape
        labels = "; ".join(summary.label for summary in self._prepared.values())
        return f"Table({len(self):,} data sets of {n} replicates at {sites} sites: {labels})"

    def _nearest(self, z: Any, name: Any, keep: int, distance: Distance) -> tuple[Comparison, Kept]:
        names = list(self._prepared)
        name = names[0] if name is None and len(names) == 1 else name
        if name not in names:
            raise ValueError(
                f"summary must be one of the table's, {listing(map(repr, names))}, not {name!r}."
            )
        z = observed(self._setting.priors.free.model, z, self._setting.sites)
        z = _in_order_of(self._setting.gaps, z)
        comparison = Comparison.of(self._setting, self._prepared[name], z, distance)
        parts = (slice(start, start + _ROWS) for start in range(0, len(self), _ROWS))
        batches = ((self._points[part], self.summaries[name][part]) for part in parts)
        return comparison, comparison.nearest(batches, keep)


def table(
    key: PRNGKeyArray,
    model: Model,
    z: Any,
    sites: Any,
    priors: Mapping[str, Any],
    *,
    summary: Any = "triplets",
    draws: int = 100_000,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Table:
    """Simulate once, for many data sets on the same sites. The arguments are as in `rejection`.

    Only the shape and the gaps of `z` are used, so it may be just the number of replicates.
    `summary` may be a list, all of which are kept.
    """
    keys, running = _keys(key), _running(client, batch_size, progress)
    draws = whole_number(draws, "draws", least=1)
    if np.isscalar(z):
        z = np.ones((whole_number(z, "z", least=1), len(as_sites(sites))))
    setting, _ = make_setting(model, z, sites, priors)
    names = list(summary) if isinstance(summary, list | tuple) else [summary]
    if not names:
        raise ValueError("summary is an empty list: name at least one.")
    prepared = [_prepared(name, keys[0], setting) for name in names]
    batches = simulations(keys[1], setting.priors, setting.gaps, prepared, draws, running)
    points, rows = jax.tree.map(frozen, gather(batches))
    by_name = (dict(zip(names, values, strict=True)) for values in (rows, prepared))
    return Table(next(by_name), points, next(by_name), setting)


def _keys(key: Any) -> PRNGKeyArray:
    """For a summary's sample of subsets, and for the two stages."""
    return jax.random.split(as_key(key), 3)


def _running(client: Any, batch_size: int | None, progress: bool) -> Running:
    check_client(client)
    return Running(client, batch_size, progress)


def _prepared(summary: Any, key: PRNGKeyArray, setting: Setting) -> Summary:
    return prepare(summary, key, setting.priors, setting.gaps)


def _least_particles(setting: Setting) -> int:
    """Fewer have a singular covariance."""
    return len(setting.priors.recipes) + 1


def _in_order_of(gaps: Gaps, z: Any) -> Any:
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
