"""A batch of repeats: draw the sites, simulate, and fit by every estimator."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Shaped

from maxjax.compute import Numbers, map_rows
from maxjax.core import MaxjaxWarning, listing
from maxjax.fitting import FAILURES, Fit, Fitter, Outcome, outcome_of, status_words
from maxjax.models import Model
from maxjax.optimise import Status
from maxjax.simulation import simulate
from maxjax.space import Sites, as_replicates, unlabelled
from maxjax.studies.estimators import Estimator, Estimators, Lineup, Room, line_up, padded

Simulator = Callable[[PRNGKeyArray, Sites, int], ArrayLike]
ByRow = dict[int, PyTree]
"""Values by their row in a batch. A repeat that has failed has none."""

FIGURES = Outcome._fields[:4]


class Results(NamedTuple):
    """The `FIGURES` of some repeats, and how each fit ended, in words."""

    figures: Float[np.ndarray, "repeats estimators figures parameters"]
    status: Shaped[np.ndarray, "repeats estimators"]


def keys_of(key: PRNGKeyArray, repeat: ArrayLike) -> PRNGKeyArray:
    """The keys for a repeat's sites and for its data."""
    return jax.random.split(jax.random.fold_in(key, repeat))


@dataclasses.dataclass(frozen=True)
class Repeats:
    """The job of a study. `first` is repeat 0's lineup, and every repeat's unless `redraw`."""

    key: PRNGKeyArray
    fitter: Fitter
    first: Lineup
    redraw: Callable[[PRNGKeyArray], Estimators] | None
    simulator: Simulator | None
    n: int
    size: int
    devices: int | None
    room: Room = dataclasses.field(default_factory=dict)

    @property
    def truth(self) -> Model:
        return self.fitter.free.model

    def __call__(self, numbers: Numbers) -> Results:
        names, shape = self.first.names, (len(numbers), len(self.first.names))
        figures = np.full((*shape, len(FIGURES), len(self.fitter.free.names)), np.nan)
        status = np.full(shape, "", dtype=object)

        def attempt(where: int | tuple[int, int], work: Callable, *arguments: object) -> object:
            try:
                return work(*arguments)
            except FAILURES as error:
                status[where] = f"failed: {error}"
                return None

        lineups = _present({i: attempt(i, self.lineup, r) for i, r in enumerate(numbers)})
        if self.simulator is None:
            data = self.simulated(numbers, lineups)
            data = _present({i: attempt(i, _require_finite, z) for i, z in data.items()})
        else:
            data = _present({i: attempt(i, self.own_data, numbers[i], lineups[i]) for i in lineups})
        for j, name in enumerate(names):
            if name in self.first.designs:
                outcomes = self._fit(name, data, lineups)
            else:
                functions = {i: lineups[i].functions[name] for i in data}
                outcomes = {i: attempt((i, j), self.own_fit, functions[i], data[i]) for i in data}
            for i, outcome in _present(outcomes).items():
                figures[i, j], status[i, j] = outcome[:4], status_words(outcome.status)
        return Results(figures, status)

    def lineup(self, repeat: int) -> Lineup:
        if self.redraw is None:
            return self.first
        lineup = line_up(self.redraw(keys_of(self.key, repeat)[0]), self.truth)
        if lineup.kinds() != self.first.kinds():
            raise ValueError(
                f"designs gave {lineup.kinds()} for repeat {repeat}, but {self.first.kinds()} for "
                "repeat 0. It must give the same estimators every time."
            )
        return lineup

    def own_data(self, repeat: int, lineup: Lineup) -> Array:
        """A data set from the user's simulator, checked."""
        assert self.simulator is not None
        z = self.simulator(keys_of(self.key, repeat)[1], lineup.sites, self.n)
        censored = all(design.threshold is not None for design in lineup.designs.values())
        name, positive = "The simulator's result", self.truth.positive_data and not censored
        z = as_replicates(z, lineup.sites, positive=positive, name=name)
        if len(z) != self.n:
            raise ValueError(f"{name} has {len(z)} replicates, but n is {self.n}.")
        return z

    def own_fit(self, function: Estimator, z: Array) -> Outcome:
        """What a user's estimator makes of the data. Its status stands in for its warnings."""
        with warnings.catch_warnings(action="ignore", category=MaxjaxWarning):
            result, names = function(z.copy()), self.fitter.free.names
        given = result.params if isinstance(result, Fit) else result
        if not isinstance(given, Mapping) or not set(names) <= set(given):
            raise ValueError(
                f"An estimator must return a Fit, or a dict, with {listing(names, 20)}; "
                f"not {result!r}."
            )
        if isinstance(result, Fit):
            return outcome_of(result, names, self.fitter.level)
        estimate: Any = np.array([float(given[name]) for name in names])
        status: Any = Status.CONVERGED if np.isfinite(estimate).all() else Status.NOT_FINITE
        return Outcome(estimate, np.nan * estimate, np.nan * estimate, np.nan * estimate, status)

    def simulated(self, numbers: Numbers, lineups: dict[int, Lineup]) -> ByRow:
        sites = {i: unlabelled(lineup.sites) for i, lineup in lineups.items()}
        repeats = {i: np.uint32(numbers[i]) for i in lineups}
        return self._map(_one_data_set, (self.key, self.truth, self.n), repeats, sites)

    def _fit(self, name: str, data: ByRow, lineups: dict[int, Lineup]) -> ByRow:
        designs = {i: lineups[i].designs[name] for i in data}
        if self.redraw is not None:
            designs = {i: padded(design, name, self.room) for i, design in designs.items()}
        fitter = dataclasses.replace(self.fitter, statistic=self.first.statistics[name])
        return self._map(Fitter.__call__, fitter, data, designs)

    def _map(self, function: Callable, shared: PyTree, rows: ByRow, places: ByRow) -> ByRow:
        """`function(shared, row, place)` for each row, with one compiled call for each shape."""
        alike: dict[tuple, list[int]] = {}
        for i in rows:
            leaves, tree = jax.tree.flatten(places[i])
            alike.setdefault((tree, *map(np.shape, leaves)), []).append(i)
        results = {}
        for members in alike.values():
            common = None if self.redraw else places[members[0]]
            pairs = ((rows[i], places[i] if self.redraw else None) for i in members)
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
            inputs = function, shared, common
            values = map_rows(_at_place, inputs, stacked, size=self.size, devices=self.devices)
            for row, i in enumerate(members):
                results[i] = jax.tree.map(lambda leaf, row=row: leaf[row], values)
        return results


def _at_place(inputs: tuple[Callable, PyTree, PyTree], row: tuple[PyTree, PyTree]) -> PyTree:
    function, shared, common = inputs
    return function(shared, row[0], row[1] if common is None else common)


def _one_data_set(shared: tuple[PRNGKeyArray, Model, int], repeat: Array, sites: Sites) -> Array:
    key, truth, n = shared
    return simulate(keys_of(key, repeat)[1], truth, sites, n)


def _require_finite(z: np.ndarray) -> np.ndarray:
    if not np.isfinite(z).all():
        raise ValueError("truth cannot be simulated: its kernel is not valid at these sites.")
    return z


def _present(values: ByRow) -> ByRow:
    return {i: value for i, value in values.items() if value is not None}
