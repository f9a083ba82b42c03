"""The sensitivity and the variability of a likelihood, with the error of its margins counted.

Second derivatives take longer to compile than all the rest of a fit. So those in the parameters,
and those across parameters and data, are central differences of the exact scores, whose code is
compiled already.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from maxjax.core import add_at, is_concrete, uncompiled, xp
from maxjax.likelihood.exceedances import below
from maxjax.likelihood.scores import Evaluation, Likelihood, Route
from maxjax.likelihood.sums import sum_curvature
from maxjax.margins import GevTransform
from maxjax.optimise import Local, Matrix, Vector

Points = Float[Array, "passes free"]
ByRow = Float[Array, "quantities record"]
Groups = Int[Array, "record"]

_STEP = 1e-3
"""In log z. A much shorter one would pick up the error of the quadrature."""


class Information(NamedTuple):
    """H and J for the whole sample, and the rows' scores from which J comes.

    Each score holds what its row adds through the margins' estimate. `groups` numbers the rows,
    with −1 for one that holds nothing, and `replicates` counts the groups that have data.
    """

    sensitivity: Matrix
    variability: Matrix
    scores: ByRow
    groups: Groups
    replicates: Scalar


def check_sensitivity(sensitivity: str) -> None:
    if sensitivity not in ("hessian", "outer"):
        raise ValueError(f'sensitivity must be "hessian" or "outer", not {sensitivity!r}.')


def information_at(
    likelihood: Likelihood,
    values: Vector,
    kind: str,
    local: Local,
    central: bool = True,
    known: Evaluation | None = None,
) -> Information:
    """With a sensitivity of that kind, given `likelihood.local(values)`, and that pass if `known`.

    Without `central`, the Hessian takes half the passes, and is good to 10⁻⁵ in place of 10⁻⁷.
    """
    differenced = (kind == "hessian" and not likelihood.has_few_terms) * (1 + central)
    moved = likelihood.design.order * (likelihood.route in (Route.RANKS, Route.TWO_STEPS))
    steps, corner, count = _steps(likelihood, values, local), None, len(values)
    if differenced and likelihood.coefficients is not None and likelihood.is_tiled:
        corner, count = _of_coefficients(likelihood, values, steps), len(likelihood.free.entries)
    points = _points(values, steps, count, differenced, moved)
    still = np.zeros(len(points) - 2 * moved, dtype=int)
    members = np.append(still, np.repeat(np.arange(moved), 2))
    passes = points, members, np.append(still, np.tile([_STEP, -_STEP], moved))
    if is_concrete(likelihood, points):
        centre, *others = zip(*jax.device_get(passes), strict=True)
        found = [known or likelihood.evaluate(*centre)]
        found += [likelihood.evaluate(*row) for row in others]
    else:
        stacked = jax.lax.map(lambda row: likelihood.evaluate(*row), passes)
        found = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(points))]
    sides = [one.local for one in found[1 : len(still)]]
    by_site = [one.by_site for one in found[len(still) :]]
    return _assemble(
        likelihood, kind, points[: len(still)], found[0], sides, by_site, count, corner
    )


@uncompiled
def covariance_root(by_row: ByRow, groups: Groups) -> ByRow:
    """Centred, summed by group and scaled, so that root @ root.T is the covariance of the total."""
    present = groups >= 0
    mean = xp.where(present, by_row, 0.0).sum(axis=1, keepdims=True) / present.sum()
    centred = xp.where(present, by_row - mean, 0.0)
    count = count_groups(groups)
    sums = add_at(xp.zeros_like(centred.T), groups, centred.T).T
    return sums * xp.sqrt(count / xp.maximum(count - 1, 1))


def count_groups(groups: Groups) -> Scalar:
    return (add_at(xp.zeros(len(groups)), groups, 1.0 * (groups >= 0)) > 0).sum()


@uncompiled
def _steps(likelihood: Likelihood, values: Vector, local: Local) -> Vector:
    """Steps of 10⁻⁵ of what changes one log density by 1 balance truncation and rounding."""
    weight = len(likelihood.z) * xp.sum(abs(likelihood.design.weights))
    return xp.fmin(1e-5 * xp.sqrt(weight / xp.diag(local.magnitude)), 1e-4 * (1 + abs(values)))


@uncompiled
def _points(values: Vector, steps: Vector, count: int, sides: int, moved: int) -> Points:
    around = [xp.diag(steps)[:count], -xp.diag(steps)[:count]][:sides]
    return values + xp.vstack([0 * values, *around, xp.zeros((2 * moved, len(values)))])


@uncompiled
def _of_coefficients(likelihood: Likelihood, values: Vector, steps: Vector) -> Matrix:
    """Minus the Hessian in the coefficients of a tiled likelihood, without a pass for each.

    Only the margins' own derivatives are differenced in each, by `steps`.
    """
    first, slots = len(likelihood.free.entries), likelihood.slots(values)
    model, tables = likelihood.free.at(values), likelihood.tables(values)[0]
    hessian, factors = sum_curvature(model, tables, likelihood.design, slots)

    def gradient(values: Vector) -> np.ndarray:
        moved = likelihood.slots(values)
        by_slot = (moved.of_x * factors[0] + moved.of_jacobian * factors[1]).sum(axis=-1)
        return np.bincount(moved.places.ravel(), by_slot.ravel(), len(values) + 1)[:-1]

    for i, step in enumerate(np.diag(steps)[first:], first):
        hessian[i] += (gradient(values + step) - gradient(values - step)) / (2 * steps[i])
    return xp.asarray(-(hessian + hessian.T)[first:, first:] / 2)


@uncompiled
def _assemble(
    likelihood: Likelihood,
    kind: str,
    points: Points,
    centre: Evaluation,
    sides: list[Local],
    by_site: list[PyTree],
    count: int,
    corner: Matrix | None,
) -> Information:
    sensitivity = centre.outer if kind == "outer" else centre.local.curvature
    if sides or corner is not None:
        rows = _by_differences(points, centre.local, sides, count) if count else sensitivity[:0]
        if corner is not None:
            rows = xp.vstack([rows, xp.hstack([rows[:, count:].T, corner])])
        sensitivity = (rows + rows.T) / 2
    scores, seen = centre.scores, (~xp.isnan(likelihood.z)).any(axis=1)
    if by_site:
        slopes = xp.stack(by_site).sum(axis=0).swapaxes(1, 2) / (2 * _STEP**2)
        errors = likelihood.margins.score_errors(*_at_thresholds(likelihood, slopes))
        scores = errors + xp.pad(scores, [(0, 0), (0, errors.shape[1] - len(seen))])
        seen = xp.pad(seen, (0, scores.shape[1] - len(seen)))
    groups = xp.arange(len(seen)) if likelihood.groups is None else likelihood.groups
    replicates = count_groups(xp.where(seen, groups, -1))
    groups = xp.where(seen | (scores != 0).any(axis=0), groups, -1)
    root = covariance_root(scores, groups)
    return Information(sensitivity, root @ root.T, scores, groups, replicates)


def _at_thresholds(likelihood: Likelihood, slopes: Array) -> tuple[Array, Array]:
    """The data and their slopes, once each censored value stands at its site's threshold.

    Margins that rest on ranks must keep their data, so there the least exceedance takes them all.
    """
    data, z, margins, design = likelihood.data, likelihood.z, likelihood.margins, likelihood.design
    if design.threshold is None:
        return data, slopes
    low = below(likelihood.free.model, z, design)
    if isinstance(margins, GevTransform):
        return xp.where(low, margins.observed(0 * z - 1 / xp.log(design.threshold)), data), slopes
    least = xp.arange(len(z))[:, None] == xp.where(low | xp.isnan(z), xp.inf, z).argmin(axis=0)
    pooled = xp.where(low, slopes, 0.0).sum(axis=1, keepdims=True)
    return data, xp.where(low, 0.0, slopes) + least * pooled


def _by_differences(points: Points, local: Local, sides: list[Local], count: int) -> Array:
    """The first rows of the sensitivity.

    Where one side is absent or is not a valid model, the point itself takes its place.
    """
    absent = 2 * count - len(sides)
    sides, points = sides + [local] * absent, xp.vstack([points, *[points[0]] * absent])
    valid = xp.stack([side.is_finite() for side in sides])[:, None]
    gradients = xp.where(valid, xp.stack([side.gradient for side in sides]), local.gradient)
    above, below = xp.split(xp.where(valid, points[1:], points[0]), 2)
    return -xp.subtract(*xp.split(gradients, 2)) / xp.diag(above - below)[:, None]
