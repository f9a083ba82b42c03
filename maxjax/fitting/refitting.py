"""One fit among many: what a study or a resample keeps of it, and what it costs in memory."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Scalar

from maxjax.fitting.composite import maximise
from maxjax.fitting.least_squares import minimise
from maxjax.fitting.result import Fit
from maxjax.likelihood import FreeMargins, Likelihood, Replicates, free_margins, terms_at_once
from maxjax.optimise import Free, Plan, Status, Vector
from maxjax.space import Design, Sites

FAILURES = (ValueError, ArithmeticError)
"""The errors that bad luck with one data set can cause. Any other stops the whole run."""


class Outcome(NamedTuple):
    """Estimates with their errors and intervals, and the integer of a `Status`."""

    estimate: Vector
    stderr: Vector
    lower: Vector
    upper: Vector
    status: Scalar


class Fitter(eqx.Module):
    """An estimator, ready to be traced: least squares on a `statistic`, or else the likelihood.

    Without `guess` it climbs from the plan's starts as they stand.
    """

    free: Free
    plan: Plan
    statistic: str | None = eqx.field(static=True, default=None)
    sensitivity: str | None = eqx.field(static=True, default=None)
    guess: bool = eqx.field(static=True, default=False)
    level: float = eqx.field(static=True, default=0.95)

    def __call__(
        self, z: Replicates, design: Design, margins: FreeMargins | None = None
    ) -> Outcome:
        plan: Any = self.plan
        if not self.guess:
            plan = dataclasses.replace(plan, held=np.ones(plan.held.shape, dtype=bool))
        if self.statistic is None:
            likelihood = Likelihood(self.free, z, design, margins)
            fit = maximise(likelihood, plan, self.sensitivity, guess=self.guess)
        else:
            fit = minimise(self.free, z, design, plan, self.statistic)
        return outcome_of(fit, fit.names, self.level)


def margins_of(fit: Fit, maxima: Any, sites: Sites) -> tuple[FreeMargins, Replicates]:
    """The margins of a joint fit, free where they were in it, and the maxima as an array."""
    held = [name for name in getattr(fit.margins, "_names", ()) if name not in fit.names]
    return free_margins(fit.margins, maxima, sites, held)


def outcome_of(fit: Any, names: tuple[str, ...], level: float) -> Outcome:
    """A failure that never left its start has no estimate: the start is often the truth."""
    xp, intervals = fit.estimates.__array_namespace__(), fit.conf_int(level)
    lower, upper = ({name: ends[i] for name, ends in intervals.items()} for i in (0, 1))
    idle = (fit._status > Status.AT_BOUND) & (fit.n_steps <= len(fit.by_start))
    moved = xp.where(idle | (fit._status == Status.NOT_FINITE) | (fit.n_replicates == 0), xp.nan, 1)
    estimate, stderr, lower, upper = (
        moved * xp.asarray([values.get(name, xp.nan) for name in names])
        for values in (fit.params, fit.stderr, lower, upper)
    )
    return Outcome(estimate, stderr, lower, upper, fit._status)


def status_words(code: Any) -> str:
    """A status's label, or the cause if that is "not converged". Studies' folders hold these."""
    status = Status(int(code))
    return (
        status.label if status <= Status.NOT_IDENTIFIED else status.name.lower().replace("_", " ")
    )


CONVERGED = Status.CONVERGED.label, Status.AT_BOUND.label


def working_bytes(design: Design, replicates: int, parameters: int) -> int:
    """A generous estimate of the memory in which one data set is simulated and fitted."""
    terms = min(design.n_terms, terms_at_once(design.order, replicates))
    chunk = terms * replicates * design.order**3
    fields = len(design.sites) * (16 * replicates + 4 * len(design.sites))
    return 8 * (12 * chunk * (1 + parameters) + fields + design.subsets.size)
