"""The weight of a roughness penalty, chosen by CLIC.

No fixed weight could serve: the scale of a composite likelihood depends on its design, and so does
the noise that the penalty has to hold back. CLIC knows both. Around one fit it is known for every
weight, to second order, so the choice costs two fits and not one for each candidate.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Scalar

from maxjax.core import (
    eigh,
    is_concrete,
    modules,
    solve,
    uncompiled,
    with_fields,
    xp,
)
from maxjax.fitting.search import Optimum
from maxjax.kernels import Warped
from maxjax.likelihood import Information, Likelihood, information_at, penalty_around
from maxjax.optimise import Free, Plan, restrict

Search = Callable[[Likelihood, Plan, bool], Optimum]
"""From a likelihood, a plan, and whether this is the first search."""

_FEWEST = 5
"""Independent replicates, below which the variability is mostly noise."""


def search_with_stiffness(
    likelihood: Likelihood, plan: Plan, search: Search
) -> tuple[Likelihood, Optimum]:
    """The likelihood with any stiffness that is left to the fit chosen, and its optimum.

    The first search is so stiff that it hardly moves the map. Each later one starts where the one
    before it ended, with the weight that looks best from there.
    """
    if not _chosen(likelihood.free).size:
        return likelihood, search(likelihood, plan, True)
    likelihood = _weighted(likelihood, len(likelihood.z) * xp.sum(abs(likelihood.design.weights)))
    optimum = first = search(likelihood, plan, True)
    for _ in range(2):
        values, steps = optimum.values, optimum.steps
        information = information_at(likelihood, values, "outer", optimum.local)
        if is_concrete(count := information.replicates) and count < _FEWEST:
            raise ValueError(
                f"CLIC needs at least {_FEWEST} independent replicates to choose the stiffness of "
                f"Warped, and the data have {int(count)}. Give Warped a stiffness."
            )
        likelihood = _weighted(likelihood, _least_clic(likelihood, optimum, information))
        here = {"offsets": 0 * plan.offsets[:1], "held": xp.ones_like(plan.held[:1])}
        optimum = search(likelihood, with_fields(plan, starts=values[None], **here), False)
        optimum = optimum._replace(steps=steps + optimum.steps)
    return likelihood, optimum._replace(by_start=first.by_start)


def holding_stiffness(likelihood: Likelihood) -> Likelihood:
    """With every stiffness kept at its value."""
    return _changed(likelihood, chooses_stiffness=False)


@uncompiled
def _least_clic(likelihood: Likelihood, optimum: Optimum, information: Information) -> Scalar:
    """The weight that minimises −2 log-likelihood + 2 tr(J (H + weight · S)⁻¹), to second order."""
    own, values = _chosen(likelihood.free), optimum.values
    now, none, unit = (
        penalty_around(one.free, values)
        for one in (likelihood, _weighted(likelihood, 0.0), _weighted(likelihood, 1.0))
    )
    pull, form = (unit[1] - none[1])[own], (unit[2] - none[2])[np.ix_(own, own)]
    sensitivity, gradient = information.sensitivity + none[2], optimum.local.gradient
    # The other parameters follow these, and each row of `axes` is a direction with S = 1.
    others = ~np.isin(np.arange(len(values)), own) & ~optimum.at_bound
    follow = solve(restrict(sensitivity, others), others[:, None] * sensitivity[:, own]).T  # type: ignore[arg-type]
    sizes, turn = eigh(form)
    root = (turn / xp.sqrt(sizes)).T
    axes = root @ (np.eye(len(values))[own] - follow)
    curvatures, turn = eigh(axes @ sensitivity @ axes.T)
    curvatures, axes = xp.maximum(curvatures, 0.0), turn.T @ axes
    noise = xp.sum(axes @ information.variability * axes, axis=1)
    slopes = axes @ (gradient + now[1] - none[1]) + curvatures * (turn.T @ root @ pull)

    weights = curvatures.sum() * np.logspace(0, -8, 161)
    shrunk = 1 / (curvatures + weights[:, None])
    clic = ((curvatures * shrunk - 2) * shrunk * slopes**2 + 2 * noise * shrunk).sum(axis=1)
    # A rigid map would have errors of 0, so about one effective parameter always stays.
    return xp.nan_to_num(weights[xp.argmin(clic)], nan=1.0)


def _chooses(module: Any) -> bool:
    return isinstance(module, Warped) and module.chooses_stiffness


def _chosen(free: Free) -> np.ndarray:
    """The places of the free parameters whose stiffness is left to the fit."""
    paths = [path for path, module in modules(free.model) if _chooses(module)]
    return np.flatnonzero([entry.field.path[:-1] in paths for entry in free.entries])


def _weighted(likelihood: Likelihood, weight: Scalar | float) -> Likelihood:
    return _changed(likelihood, stiffness=xp.asarray(weight, dtype=float))


def _changed(likelihood: Likelihood, **changes: object) -> Likelihood:
    def change(part: Any) -> Any:
        if not _chooses(part):
            return part
        return with_fields(part, kernel=within(part.kernel), **changes)

    def within(module: Any) -> Any:
        return jax.tree.map(change, module, is_leaf=_chooses)

    free = likelihood.free
    return with_fields(likelihood, free=with_fields(free, model=within(free.model)))
