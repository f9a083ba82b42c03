"""A batch of refits: make each resample, treat its margins, and fit as the original fit did."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from maxjax.compute import Draws, Numbers, map_rows
from maxjax.core import modules, select, with_fields
from maxjax.fitting import FAILURES, STATISTICS, Fit, Fitter, Outcome, free_of, status_words
from maxjax.kernels import Oriented
from maxjax.likelihood import Likelihood, Route, like_data, standardised
from maxjax.margins import GevTransform
from maxjax.models import Model
from maxjax.optimise import make_plan
from maxjax.simulation import simulate
from maxjax.space import Design, Sites

Table = Float[np.ndarray, "rows sites"]
Members = Int[np.ndarray, "groups rows"]


class Resample(NamedTuple):
    """Observations, the original row for which each stands, and their groups if there are any."""

    data: Table
    rows: Int[np.ndarray, "rows"]
    groups: Int[np.ndarray, "rows"] | None = None


@dataclasses.dataclass(frozen=True)
class Refits:
    """The job of a resampling. `scheme(job, numbers)` makes the resamples.

    `route` is that of the fit, whose kind of standard errors each refit has.
    """

    scheme: Callable[["Refits", Numbers], list[Resample]]
    key: PRNGKeyArray | None
    likelihood: Likelihood
    route: Route
    fitter: Fitter
    size: int
    devices: int | None

    def __call__(self, numbers: Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        estimates, errors = np.full((2, len(numbers), len(self.likelihood.names)), np.nan)
        status, ready = np.full(len(numbers), "", dtype=object), {}
        for i, (data, rows, groups) in enumerate(self.scheme(self, numbers)):
            try:
                ready[i] = self._inputs(data, rows, groups)
            except FAILURES as error:
                status[i] = f"failed: {error}"
        if ready:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *ready.values())
            shared = self.fitter, self.likelihood.design
            outcomes = map_rows(_refit, shared, stacked, size=self.size, devices=self.devices)
            estimates[list(ready)], errors[list(ready)] = outcomes.estimate, outcomes.stderr
            status[list(ready)] = [status_words(code) for code in outcomes.status]
        return estimates, errors, status

    @property
    def data(self) -> Table:
        return np.where(np.isnan(self.likelihood.z), np.nan, self.likelihood.data)

    @property
    def members(self) -> Members:
        """The rows with data in each group, padded with −1. Without groups, each row is one."""
        rows, groups = np.flatnonzero(~np.isnan(self.data).all(axis=1)), self.likelihood.groups
        group = np.unique(rows if groups is None else groups[rows], return_inverse=True)[1]
        order = np.argsort(group, kind="stable")
        place = np.arange(len(rows)) - np.searchsorted(group[order], group[order])
        table = np.full((group.max(initial=-1) + 1, place.max(initial=0) + 1), -1)
        table[group[order], place] = rows[order]
        return table

    def draws(self, function: Callable[..., Array], shared: object, numbers: Numbers) -> np.ndarray:
        return Draws(function, shared, self.key, self.size, self.devices)(numbers)  # type: ignore[arg-type]

    def taking(self, members: Members) -> Resample:
        rows, groups = members.ravel(), np.indices(members.shape)[0].ravel()
        data = np.where(rows[:, None] >= 0, self.data[rows], np.nan)
        return Resample(data, rows, None if self.likelihood.groups is None else groups)

    def _inputs(self, data: PyTree, rows: np.ndarray, groups: PyTree) -> Likelihood:
        """The resample's likelihood, but for the model and the design, which all refits share."""
        margins, joint = self.likelihood.margins, self.route == Route.JOINT
        if joint and isinstance(margins, GevTransform):
            margins = margins.at_rows(rows)
        else:
            margins = margins.refitted(data, rows)
        z, blank = jax.device_get(standardised(margins, data)), cast(Any, None)
        if not joint and (self.route in (Route.KNOWN, Route.GIVEN) or not self.fitter.sensitivity):
            # The margins have done their part, so all kinds share one compiled refit.
            return Likelihood(blank, z, blank, groups=groups if self.fitter.sensitivity else None)
        changes = {"z": z, "maxima": data, "margins": margins, "groups": groups}
        return with_fields(self.likelihood, free=None, design=None, **changes)


def simulated(job: Refits, numbers: Numbers) -> list[Resample]:
    """Fields from the fitted model, with the data's gaps."""
    shared = job.fitter.free.model, job.likelihood.design.sites, len(job.data)
    fields, own = job.draws(_fields, shared, numbers), job.likelihood
    fields = like_data(shared[0], fields, own.z, own.design)
    return [Resample(job.likelihood.margins.observed(z), np.arange(len(z))) for z in fields]


def with_replacement(job: Refits, numbers: Numbers) -> list[Resample]:
    return [job.taking(members) for members in job.draws(_choice, job.members, numbers)]


def all_but_one(job: Refits, numbers: Numbers) -> list[Resample]:
    return [job.taking(np.delete(job.members, number, axis=0)) for number in numbers]


def fitter_like(fit: Fit, max_steps: int, errors: bool) -> Fitter:
    """The fit's estimator, with its fixed parameters, bounds and number of starts.

    It starts at the estimate, and does not turn a model into an equivalent form: an angle near the
    end of its range would jump to the other end in some refits, and the other parameters with it.
    """
    model, free, made, limits = (
        fit.model,
        free_of(fit),
        fit.internals.provenance,
        fit.internals.limits,
    )
    further = fit.names[len(free.names) :]
    bounded = [name for name in made.bounded if name in further]
    for name in made.bounded:
        bounded += [] if name in further else [entry.name for entry in select(model, name)]
    ends = zip(fit.names, limits.low, limits.high, strict=True)
    bounds = {name: (low, high) for name, low, high in ends if name in bounded}
    starts: int | None = len(fit.by_start)
    if len(fit.by_start) > 1 and any(isinstance(part, Oriented) for _, part in modules(model)):
        # A scattered start can end at an equivalent form, which is as high. The family's own stay.
        starts = None
    plan = make_plan(free, bounds, starts, max_steps, further)
    statistic = next((name for name, s in STATISTICS.items() if s.label in made.method), None)
    sensitivity, plan = made.sensitivity if errors else None, with_fields(plan, loose=frozenset())
    return Fitter(free, plan, statistic, sensitivity, judge=False)


def _fields(shared: tuple[Model, Sites, int], key: PRNGKeyArray) -> Array:
    return simulate(key, *shared)


def _choice(members: Array, key: PRNGKeyArray) -> Array:
    return jax.random.choice(key, members, members.shape[:1])


def _refit(shared: tuple[Fitter, Design], resample: Likelihood) -> Outcome:
    return shared[0].of(with_fields(resample, free=shared[0].free, design=shared[1]))
