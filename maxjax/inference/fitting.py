"""Maximum composite likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from maxjax.inference.ascent import Watcher
from maxjax.inference.coordinates import Free, Matrix
from maxjax.inference.godambe import check_sensitivity, require_free, sandwich, sensitivity_at
from maxjax.inference.plan import Bounds, Plan, Starts, make_plan
from maxjax.inference.progress import watching
from maxjax.inference.reporting import bare_fit, present
from maxjax.inference.result import Fit, Provenance
from maxjax.inference.scores import Likelihood
from maxjax.inference.search import Optimum, search
from maxjax.inference.status import Status
from maxjax.likelihood import checked
from maxjax.models.base import Model
from maxjax.space.design import Design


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
        margins: trend surfaces from `fit_gev`, to be fitted jointly with the model.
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
    z, free = checked(model, z, design), Free(model, fixed)
    require_free(free.names)
    plan = make_plan(free, bounds, starts, max_steps)
    likelihood = Likelihood(free, z, design._unlabelled())
    with watching(progress) as watch:
        result = maximise(likelihood, plan, sensitivity, optimizer=optimizer, watch=watch)
    return present(result, z, design, bounds)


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
    optimum = search(
        *(likelihood, likelihood.free, likelihood.data, likelihood.design, plan),
        guess=guess,
        optimizer=optimizer,
        watch=watch,
    )
    matrix = None
    if sensitivity is not None:
        matrix = sensitivity_at(likelihood, optimum.values, sensitivity, optimum.local.curvature)
    return _report(likelihood, plan, optimum, sensitivity, matrix)


@eqx.filter_jit
def _report(
    likelihood: Likelihood, plan: Plan, optimum: Optimum, kind: str | None, matrix: Matrix | None
) -> Fit:
    made, local = Provenance("composite likelihood", kind), optimum.local
    result = dataclasses.replace(
        bare_fit(likelihood.free, likelihood.data, likelihood.design.sites, plan, optimum, made),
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
