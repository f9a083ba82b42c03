"""One fit among many: what a study or a resample keeps of it, and what it costs in memory."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Scalar

from maxjax.core import array_module, with_fields
from maxjax.fitting.composite import maximise
from maxjax.fitting.least_squares import minimise
from maxjax.fitting.result import Fit, brought_by, free_of
from maxjax.likelihood import (
    Likelihood,
    Replicates,
    Route,
    likelihood_of,
    terms_at_once,
)
from maxjax.margins import surfaces_of
from maxjax.optimise import Free, Plan, Status, Vector
from maxjax.space import (
    DataLike,
    Design,
    as_replicates,
    design_fingerprint,
    fingerprint,
    unlabelled,
)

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

    `guess` and `judge` are as in `maximise`.
    """

    free: Free
    plan: Plan
    statistic: str | None = eqx.field(static=True, default=None)
    sensitivity: str | None = eqx.field(static=True, default=None)
    guess: bool = eqx.field(static=True, default=False)
    level: float = eqx.field(static=True, default=0.95)
    judge: bool = eqx.field(static=True, default=True)

    def __call__(self, z: Replicates, design: Design) -> Outcome:
        return self.of(Likelihood(self.free, z, design))

    def of(self, likelihood: Likelihood) -> Outcome:
        plan = self.plan
        if not self.guess:
            plan = with_fields(plan, held=np.ones(plan.held.shape, dtype=bool))
        if self.statistic is None:
            fit = maximise(likelihood, plan, self.sensitivity, guess=self.guess, judge=self.judge)
        else:
            fit = minimise(self.free, likelihood.z, likelihood.design, plan, self.statistic)
        return outcome_of(fit, fit.names, self.level)


def likelihood_of_fit(fit: Fit, z: DataLike, design: Design) -> Likelihood:
    """The function that the fit maximised, once these are seen to be its data and its design."""
    made, groups = fit.internals.provenance, fit.internals.groups
    if not isinstance(design, Design):
        raise ValueError(f"design must be the Design of the fit, not {type(design).__name__}.")
    if made.design_fingerprint not in ("", design_fingerprint(design)):
        raise ValueError(
            f"design is not the design of this fit, which is {made.design} with {made.n_terms} "
            "terms. z and design must be those of the fit."
        )
    data, route = as_replicates(z, design.sites, positive=False), made.route
    if not is_data_of(fit, data, design):
        what = "data" if route == Route.KNOWN else "maxima"
        raise ValueError(
            f"z is not the data of this fit. z and design must be those of the fit: give the "
            f"{what} that fit was given."
        )
    fixed = [name for name in Free(fit.model).names if name not in fit.names]
    if route == Route.JOINT:
        fixed += [name for name in surfaces_of(fit.margins).names if name not in fit.names]
    margins, joint = brought_by(fit, data, None, ())[0], route == Route.JOINT
    likelihood = likelihood_of(fit.model, z, design, fixed=fixed, margins=margins, joint=joint)
    grouped = groups is not None and fit.internals.n_groups < fit.n_replicates
    return with_fields(likelihood, groups=groups if grouped else None)


def is_data_of(fit: Fit, data: Replicates, design: Design) -> bool:
    """By the fingerprint, or for unit Fréchet data also by the log-likelihood.

    A traced fit has no fingerprint, and z from another release or machine differs by rounding.
    """
    made = fit.internals.provenance
    if made.input_fingerprint == fingerprint(data):
        return True
    if made.route != Route.KNOWN or not np.isfinite(fit.log_likelihood):
        return not made.input_fingerprint
    value = Likelihood(free_of(fit), data, unlabelled(design)).local(fit.estimates).value
    return bool(np.isclose(value, fit.log_likelihood, rtol=1e-9, atol=1e-9))


def outcome_of(fit: Fit, names: tuple[str, ...], level: float) -> Outcome:
    """A failure that never left its start has no estimate: the start is often the truth."""
    xp, intervals, status = array_module(fit), fit.conf_int(level), fit.internals.status
    lower, upper = ({name: ends[i] for name, ends in intervals.items()} for i in (0, 1))
    idle = (status > Status.AT_BOUND) & (fit.n_steps <= len(fit.by_start))
    moved = xp.where(idle | (status == Status.NOT_FINITE) | (fit.n_replicates == 0), xp.nan, 1)
    estimate, stderr, lower, upper = (
        moved * xp.asarray([values.get(name, xp.nan) for name in names])
        for values in (fit.params, fit.stderr, lower, upper)
    )
    return Outcome(estimate, stderr, lower, upper, status)


def status_words(code: Scalar) -> str:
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
