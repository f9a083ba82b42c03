"""Maximum composite likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from maxjax.compute import notices
from maxjax.core import HasModel, is_concrete, penalty_of, uncompiled, with_fields, xp
from maxjax.fitting.godambe import require_free
from maxjax.fitting.reporting import bare_fit, margins_after, present
from maxjax.fitting.result import Fit, Provenance, brought_by, with_internals
from maxjax.fitting.sandwich import degrees_of_freedom, inverse_sensitivity, sandwich
from maxjax.fitting.search import Optimum, search
from maxjax.fitting.stiffness import search_with_stiffness
from maxjax.likelihood import (
    Information,
    Labels,
    Likelihood,
    MarginsLike,
    Penalised,
    Route,
    check_scale,
    check_sensitivity,
    count_penalty,
    covariance_root,
    information_at,
    likelihood_of,
)
from maxjax.margins import FittedTransform, GevTransform, Margins, warn_if_estimated
from maxjax.models import Model, as_model
from maxjax.optimise import Bounds, Plan, Starts, Status, Vector, Watcher, make_plan, watching
from maxjax.space import DataLike, Design

if TYPE_CHECKING:
    from optax import GradientTransformation

_UNDETERMINED = 2.3
"""A standard error of a log or logit, at which an interval spans a factor of 10⁴."""
_INDEPENDENT = 3.84
"""An adjusted likelihood ratio below this does not reject independence, at 5%."""


def fit(
    model: Model | HasModel,
    z: DataLike,
    design: Design,
    *,
    fixed: str | Sequence[str] = (),
    bounds: Bounds = None,
    starts: Starts = None,
    margins: MarginsLike = None,
    joint: bool | None = None,
    groups: Labels = None,
    optimizer: "GradientTransformation | None" = None,
    sensitivity: str = "hessian",
    max_steps: int | None = None,
    progress: bool = True,
) -> Fit:
    """Maximise the composite log-likelihood, and estimate the Godambe covariance.

    Args:
        model: the family and kernel. Its values are a start, which need not be good: a
            least-squares estimate takes its place if that has the higher likelihood. A `Fit`
            brings its margins, and the way they entered, and its groups.
        z: the maxima, of shape `(replicates, sites)`; or without `margins`, unit Fréchet data.
        design: the sites and the terms, from `vecchia`, `pairwise` and the like.
        fixed: the names of parameters that keep their values in `model`.
        bounds: `(low, high)` by name, with None for no limit. A start outside is moved inside.
        starts: a list of further starts, as dicts of values or as models; or the number of starts
            in all, spread around the model's. By default a family with several modes adds its own.
        margins: from `fit_gev` or `fit_gpd`, or `"ranks"`. The errors then count the margins' own.
        joint: True estimates the GEV coefficients with the model, under names such as `"loc[x]"`.
            False holds the margins at their estimate: a fit in two steps. The default is joint
            for fitted GEV margins with no penalty, unless the design is censored, and
            otherwise two steps.
        groups: a label for each row. Rows with one label may depend on each other. For
            exceedances whose rows are dates, the default is the year.
        optimizer: an Optax transformation, in place of preconditioned L-BFGS.
        sensitivity: `"hessian"` or `"outer"`, as in `godambe`.
        max_steps: the most evaluations from each start: 300, or 5000 with an `optimizer`.
        progress: whether a fit that takes more than a few seconds shows its progress.

    Returns:
        The fit. Under `jit` and `vmap` there is no warning: look at `converged` or `status`.

    Examples:
        >>> sites = np.arange(4.0)
        >>> maxima = np.log(mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 100))
        >>> fit = mj.fit(mj.Logistic(0.8), maxima, mj.pairwise(sites), margins="ranks")
        >>> print("{:.2f} to {:.2f}".format(*fit.conf_int()["alpha"]))
        0.46 to 0.62
    """
    check_sensitivity(sensitivity)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must come from Optax, as optax.adam(0.05) does, not be {optimizer!r}."
        )
    if max_steps is None:
        max_steps = 300 if optimizer is None else 5000
    if isinstance(model, Fit) and margins is None and joint is None:
        joint = model.internals.provenance.route == Route.JOINT
    (margins, groups), model = brought_by(model, z, margins, groups), as_model(model)
    likelihood = likelihood_of(
        model, z, design, fixed=fixed, margins=margins, joint=joint, groups=groups
    )
    require_free(likelihood.names)
    check_scale(model, likelihood.z, design, margins is not None)
    if margins is None and model.positive_data:
        warn_if_estimated(z, "fit(model, maxima, design", ", joint=False")
    further = likelihood.names[len(likelihood.free.names) :]
    plan = make_plan(likelihood.free, bounds, starts, max_steps, further)
    with watching(progress) as watch, notices(progress):
        result = maximise(likelihood, plan, sensitivity, optimizer=optimizer, watch=watch)
    scored = likelihood.data if further else likelihood.z
    result = present(result, scored, likelihood.data, design, bounds)
    if not isinstance(margins, Margins) or (further and not is_concrete(result)):
        return result
    return with_fields(result, margins=margins_after(result, margins, likelihood, z))


def maximise(
    likelihood: Likelihood,
    plan: Plan,
    sensitivity: str | None,
    *,
    guess: bool = True,
    judge: bool = True,
    optimizer: "GradientTransformation | None" = None,
    watch: Watcher = None,
) -> Fit:
    """The core of `fit`, with no checks, labels or warnings, for tracing many fits at once.

    With no `sensitivity` it skips the errors. Without `guess` it skips least squares, and starts
    from the better of the model and a neutral point. Without `judge`, as in a resample, the status
    is the search's whatever the errors show, and their Hessian is a one-sided difference.
    """
    further = None if likelihood.coefficients is None else _first_coefficients(likelihood)
    last: dict = {}

    def climb(likelihood: Likelihood, plan: Plan, first: bool) -> Optimum:
        problem = (
            Penalised(likelihood, last),
            likelihood.free,
            likelihood.z,
            likelihood.design,
            plan,
        )
        return search(
            *problem, further=further, guess=guess and first, optimizer=optimizer, watch=watch
        )

    likelihood, optimum = search_with_stiffness(likelihood, plan, climb)
    information = None
    if sensitivity is not None:
        known = last.get(np.asarray(optimum.values).tobytes()) if last else None
        at = optimum.values, sensitivity, optimum.local
        information = information_at(likelihood, *at, judge, known)
    return _report(likelihood, plan, optimum, sensitivity, information, judge)


@uncompiled
def _first_coefficients(likelihood: Likelihood) -> tuple[Vector, Vector]:
    free, margins = likelihood.coefficients, likelihood.margins
    assert free is not None and isinstance(margins, GevTransform)
    return margins.coefficients[free.chosen], xp.asarray(free.scale)


@uncompiled
def _report(
    likelihood: Likelihood,
    plan: Plan,
    optimum: Optimum,
    kind: str | None,
    information: Information | None,
    judge: bool,
) -> Fit:
    made, local = Provenance("composite likelihood", kind, likelihood.route), optimum.local
    value = local.value + penalty_of(likelihood.free.at(optimum.values))
    result = dataclasses.replace(
        bare_fit(likelihood.free, likelihood.z, likelihood.design.sites, plan, optimum, made),
        names=likelihood.names,
        log_likelihood=value,
        variability=local.variability,
        n_left_out=likelihood.left_out(optimum.values),
    )
    if information is None:
        return result
    information, bias = count_penalty(
        likelihood.free, optimum.values, information, ~optimum.at_bound
    )
    sensitivity, variability, scores, groups, count = information
    cov, penalty, definite = sandwich(sensitivity, variability, count, ~optimum.at_bound)
    # A stationary point that is no maximum is a saddle, or lies on a ridge.
    saddle = ~definite & (kind == "hessian")
    vague = xp.sqrt(xp.diag(cov)) * plan.limits.slopes(optimum.values) > _UNDETERMINED
    # Lengths of 0 give independence. If that fits as well, a narrow Wald interval is an accident.
    inverse = inverse_sensitivity(sensitivity, ~optimum.at_bound)[0]
    ratios = (xp.diag(cov) / xp.diag(inverse))[: len(likelihood.free.names)]
    inflation = xp.nansum(ratios) / (~xp.isnan(ratios)).sum()
    gain = 2 * (value - likelihood.independent(optimum.values)) / inflation
    vague |= (abs(gain) < _INDEPENDENT) & (plan.powers != 0) & ~optimum.at_bound
    undetermined = judge & result.converged & (saddle | vague.any())
    status = xp.where(undetermined, Status.NOT_IDENTIFIED, optimum.status)
    trust = xp.where(status <= Status.AT_BOUND, 1.0, xp.nan)
    influence = trust * inverse @ scores
    df = degrees_of_freedom(covariance_root(influence, groups), count, likelihood.route)
    if likelihood.route == Route.TWO_STEPS and isinstance(likelihood.margins, FittedTransform):
        influence = xp.vstack([influence, xp.asarray(likelihood.margins.influence)])
    result = dataclasses.replace(
        result,
        sensitivity=sensitivity,
        variability=variability,
        cov=trust * cov,
        clic=2 * (trust * (penalty - xp.sum(inverse * bias)) - value),
        unidentified=optimum.unidentified | (undetermined & vague),
    )
    errors = {"n_groups": count, "df": df, "influence": influence, "groups": groups}
    return with_internals(result, status=status, **errors)
