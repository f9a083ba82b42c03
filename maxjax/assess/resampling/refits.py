"""A batch of refits: make each resample, treat its margins, and fit as the original fit did."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from maxjax.assess.resampling.margins import Known, Rows, Table, at_rows
from maxjax.compute import Draws, Numbers, map_rows
from maxjax.core import modules, select
from maxjax.fitting import FAILURES, STATISTICS, Fit, Fitter, Outcome, status_words
from maxjax.kernels import Oriented
from maxjax.optimise import make_plan
from maxjax.simulation import simulate
from maxjax.space import Design

Resample = tuple[Table, Rows]
"""Observations, and the original row for which each of them stands."""


@dataclasses.dataclass(frozen=True)
class Refits:
    """The job of a resampling. `scheme(job, numbers)` makes the resamples."""

    scheme: Callable[["Refits", Numbers], list[Resample]]
    key: Any
    data: Table
    margins: Known
    fitter: Fitter
    design: Design
    size: int
    devices: int | None

    def __call__(self, numbers: Numbers) -> tuple[Any, Any]:
        estimates = np.full((len(numbers), len(self.fitter.plan.powers)), np.nan)
        status, ready = np.full(len(numbers), "", dtype=object), {}
        for i, (values, rows) in enumerate(self.scheme(self, numbers)):
            try:
                ready[i] = self.margins.to_fit(values, rows), rows
            except FAILURES as error:
                status[i] = f"failed: {error}"
        if ready:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *ready.values())
            shared = self.fitter, self.design, self.margins.joint
            outcomes = map_rows(_refit, shared, stacked, size=self.size, devices=self.devices)
            estimates[list(ready)] = outcomes.estimate
            status[list(ready)] = [status_words(code) for code in outcomes.status]
        return estimates, status

    def _draws(self, function: Any, shared: Any, numbers: Numbers) -> Any:
        return Draws(function, shared, self.key, self.size, self.devices)(numbers)


def present_rows(data: Table) -> Rows:
    """The replicates that have a value at some site."""
    return np.flatnonzero(~np.isnan(data).all(axis=1))


def simulated(job: Refits, numbers: Numbers) -> list[Resample]:
    """Fields from the fitted model, with the data's gaps."""
    shared = job.fitter.free.model, job.design.sites, len(job.data)
    fields = np.where(np.isnan(job.data), np.nan, job._draws(_fields, shared, numbers))
    return [(job.margins.observed(z), np.arange(len(z))) for z in fields]


def with_replacement(job: Refits, numbers: Numbers) -> list[Resample]:
    chosen = job._draws(_choice, present_rows(job.data), numbers)
    return [(job.data[rows], rows) for rows in chosen]


def all_but_one(job: Refits, numbers: Numbers) -> list[Resample]:
    chosen = (np.delete(present_rows(job.data), number) for number in numbers)
    return [(job.data[rows], rows) for rows in chosen]


def fitter_like(fit: Fit, max_steps: int) -> Fitter:
    """The fit's estimator, with its fixed parameters, bounds and number of starts.

    It starts at the estimate, and does not turn a model into an equivalent form: an angle near the
    end of its range would jump to the other end in some refits, and the other parameters with it.
    """
    model, free, made, limits = fit.model, fit._free, fit._provenance, fit._limits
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
    return Fitter(free, dataclasses.replace(plan, loose=frozenset()), statistic)


def _fields(shared: tuple[Any, Any, int], key: PRNGKeyArray) -> Any:
    return simulate(key, *shared)


def _choice(rows: Any, key: PRNGKeyArray) -> Any:
    return jax.random.choice(key, rows, rows.shape)


def _refit(shared: tuple[Fitter, Design, Any], resample: Any) -> Outcome:
    (fitter, design, joint), (values, rows) = shared, resample
    return fitter(values, design, None if joint is None else at_rows(joint, rows))
