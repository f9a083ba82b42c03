"""Maximum composite likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from maxjax.compute import compiled
from maxjax.core import is_concrete
from maxjax.fitting.godambe import require_free, sandwich
from maxjax.fitting.reporting import bare_fit, present
from maxjax.fitting.result import Fit, Provenance
from maxjax.fitting.search import Optimum, search
from maxjax.fitting.sensitivity import check_sensitivity, sensitivity_at
from maxjax.likelihood import (
    FreeMargins,
    Likelihood,
    Replicates,
    check_design,
    checked,
    fitted_margins,
    free_margins,
    split_fixed,
)
from maxjax.margins import warn_unless_frechet
from maxjax.models import Model
from maxjax.optimise import Bounds, Free, Matrix, Plan, Starts, Status, Watcher, make_plan, watching
from maxjax.space import Design, unlabelled


def fit(
    model: Model,
    z: Any,
    design: Design,
    *,
    fixed: str | Sequence[str] = (),
    bounds: Bounds = None,
    starts: Starts = None,
    margins: Any = None,
    optimizer: Any = None,
    sensitivity: str = "hessian",
    max_steps: int | None = None,
    progress: bool = True,
) -> Fit:
    """Maximise the composite log-likelihood, and estimate the Godambe covariance.

    Args:
        model: the family and kernel. Its values are a start, which need not be good: a
            least-squares estimate takes its place if that has the higher likelihood.
        z: unit Fréchet data of shape `(replicates, sites)`, or raw maxima with `margins`.
        design: the sites and the terms, from `vecchia`, `pairwise` and the like.
        fixed: the names of parameters that keep their values in `model`.
        bounds: `(low, high)` by name, with None for no limit. A start outside is moved inside.
        starts: a list of further starts, as dicts of values or as models; or the number of starts
            in all, spread around the model's. By default a family with several modes adds its own.
        margins: trend surfaces from `fit_gev`, to be fitted jointly with the model. Their
            coefficients join the parameters, under names such as `"loc[x]"`.
        optimizer: an Optax transformation, in place of preconditioned L-BFGS.
        sensitivity: `"hessian"` or `"outer"`, as in `godambe`.
        max_steps: the most evaluations from each start: 300, or 5000 with an `optimizer`.
        progress: whether a fit that takes more than a few seconds shows its progress.

    It works under `jit` and `vmap`, where there is no warning: look at `converged` or `status`.
    """
    check_sensitivity(sensitivity)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must come from Optax, as optax.adam(0.05) does, not be {optimizer!r}."
        )
    if max_steps is None:
        max_steps = 300 if optimizer is None else 5000
    fixed, held = split_fixed(margins, fixed)
    if margins is None:
        data, surfaces = checked(model, z, design), None
        if model.positive_data:
            warn_unless_frechet(data)
    else:
        check_design(model, design)
        if not model.positive_data:
            raise ValueError(
                f"margins gives unit Fréchet data, which {type(model).__name__} does not model. "
                "Transform the data to standard normal margins, and fit without margins."
            )
        surfaces, data = free_margins(margins, z, design.sites, held)
    likelihood = Likelihood(Free(model, fixed), data, unlabelled(design), surfaces)
    require_free(likelihood.names)
    further = () if surfaces is None else surfaces.names
    plan = make_plan(likelihood.free, bounds, starts, max_steps, further)
    with watching(progress) as watch:
        result = maximise(likelihood, plan, sensitivity, optimizer=optimizer, watch=watch)
    result = present(result, data, design, bounds)
    if surfaces is None or not is_concrete(result):
        return result
    own = slice(len(likelihood.free.names), None)
    margins = fitted_margins(margins, surfaces, data, result.estimates[own], result.cov[own, own])
    return dataclasses.replace(result, margins=margins)


def maximise(
    likelihood: Likelihood,
    plan: Plan,
    sensitivity: str | None,
    *,
    guess: bool = True,
    optimizer: Any = None,
    watch: Watcher = None,
) -> Fit:
    """The core of `fit`, with no checks, labels or warnings, for tracing many fits at once.

    With no `sensitivity` it skips the errors. Without `guess` it skips least squares, and starts
    from the better of the model and a neutral point.
    """
    z, further = likelihood.data, None
    if likelihood.margins is not None:
        z, further = _at_first_margins(likelihood.margins, z)
    optimum = search(
        *(likelihood, likelihood.free, z, likelihood.design, plan),
        further=further,
        guess=guess,
        optimizer=optimizer,
        watch=watch,
    )
    matrix = None
    if sensitivity is not None:
        matrix = sensitivity_at(likelihood, optimum.values, sensitivity, optimum.local)
    return _report(likelihood, plan, optimum, sensitivity, matrix)


@compiled
def _at_first_margins(margins: FreeMargins, data: Replicates) -> tuple[Replicates, Any]:
    values = margins.coefficients[margins.chosen]
    return margins.standardise(values, data)[0], (values, margins.scale)


@compiled
def _report(
    likelihood: Likelihood, plan: Plan, optimum: Optimum, kind: str | None, matrix: Matrix | None
) -> Fit:
    made, local = Provenance("composite likelihood", kind), optimum.local
    result = dataclasses.replace(
        bare_fit(likelihood.free, likelihood.data, likelihood.design.sites, plan, optimum, made),
        names=likelihood.names,
        log_likelihood=local.value,
        variability=local.variability,
        n_left_out=likelihood.left_out(optimum.values),
    )
    if matrix is None:
        return result
    cov, penalty, definite = sandwich(
        matrix, local.variability, result.n_replicates, ~optimum.at_bound
    )
    # A stationary point that is no maximum is a saddle, or lies on a ridge.
    saddle = result.converged & ~definite & (kind == "hessian")
    status = jnp.where(saddle, Status.NOT_IDENTIFIED, optimum.status)
    trust = jnp.where(status <= Status.AT_BOUND, 1.0, jnp.nan)
    clic = 2 * (trust * penalty - local.value)
    return dataclasses.replace(
        result, sensitivity=matrix, cov=trust * cov, clic=clic, _status=status
    )
