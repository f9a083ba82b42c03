"""The sensitivity and the variability of a likelihood, with the error of its margins counted.

Second derivatives take longer to compile than all the rest of a fit. So those in the parameters,
and those across parameters and data, are central differences of the exact scores, whose code is
compiled already.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from maxjax.compute import compiled
from maxjax.core import is_concrete
from maxjax.likelihood.scores import Evaluation, Likelihood, Route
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
    likelihood: Likelihood, values: Vector, kind: str, local: Local, central: bool = True
) -> Information:
    """With a sensitivity of that kind, given `likelihood.local(values)`.

    Without `central`, the Hessian takes half the passes, and is good to 10⁻⁵ in place of 10⁻⁷.
    """
    differenced = (kind == "hessian" and not likelihood.has_few_terms) * (1 + central)
    moved = likelihood.design.order * (likelihood.route in (Route.RANKS, Route.TWO_STEPS))
    points = _points(likelihood, values, local, differenced, moved)
    still = np.zeros(len(points) - 2 * moved, dtype=int)
    members = np.append(still, np.repeat(np.arange(moved), 2))
    passes = points, members, np.append(still, np.tile([_STEP, -_STEP], moved))
    if is_concrete(likelihood, points):
        found = [likelihood.evaluate(*row) for row in zip(*jax.device_get(passes), strict=True)]
    else:
        stacked = jax.lax.map(lambda row: likelihood.evaluate(*row), passes)
        found = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(points))]
    sides = [one.local for one in found[1 : len(still)]]
    by_site = [one.by_site for one in found[len(still) :]]
    return _assemble(likelihood, kind, points[: len(still)], found[0], sides, by_site)


@compiled
def covariance_root(by_row: ByRow, groups: Groups) -> ByRow:
    """Centred, summed by group and scaled, so that root @ root.T is the covariance of the total."""
    present = groups >= 0
    centred = jnp.where(present, by_row - by_row.mean(axis=1, keepdims=True, where=present), 0.0)
    count = count_groups(groups)
    sums = jax.ops.segment_sum(centred.T, groups, len(groups)).T
    return sums * jnp.sqrt(count / jnp.maximum(count - 1, 1))


def count_groups(groups: Groups) -> Scalar:
    return (jax.ops.segment_sum(jnp.ones_like(groups), groups, len(groups)) > 0).sum()


@compiled
def _points(likelihood: Likelihood, values: Vector, local: Local, sides: int, moved: int) -> Points:
    """Steps of 10⁻⁵ of what changes one log density by 1 balance truncation and rounding."""
    weight = len(likelihood.z) * jnp.sum(abs(likelihood.design.weights))
    steps = jnp.fmin(1e-5 * jnp.sqrt(weight / jnp.diag(local.magnitude)), 1e-4 * (1 + abs(values)))
    around = [jnp.diag(steps), -jnp.diag(steps)][:sides]
    return values + jnp.vstack([0 * values, *around, jnp.zeros((2 * moved, len(values)))])


@compiled
def _assemble(
    likelihood: Likelihood,
    kind: str,
    points: Points,
    centre: Evaluation,
    sides: list[Local],
    by_site: list[PyTree],
) -> Information:
    sensitivity = centre.outer if kind == "outer" else centre.local.curvature
    if sides:
        sensitivity = _by_differences(points, centre.local, sides)
    scores, seen = centre.scores, (~jnp.isnan(likelihood.z)).any(axis=1)
    if by_site:
        slopes = jnp.stack(by_site).sum(axis=0).swapaxes(1, 2) / (2 * _STEP**2)
        errors = likelihood.margins.score_errors(likelihood.data, slopes)
        scores = errors.at[:, : len(seen)].add(scores)
        seen = jnp.pad(seen, (0, scores.shape[1] - len(seen)))
    groups = jnp.arange(len(seen)) if likelihood.groups is None else likelihood.groups
    replicates = count_groups(jnp.where(seen, groups, -1))
    groups = jnp.where(seen | (scores != 0).any(axis=0), groups, -1)
    root = covariance_root(scores, groups)
    return Information(sensitivity, root @ root.T, scores, groups, replicates)


def _by_differences(points: Points, local: Local, sides: list[Local]) -> Matrix:
    """Where one side is absent or is not a valid model, the point itself takes its place."""
    absent = 2 * points.shape[1] - len(sides)
    sides, points = sides + [local] * absent, jnp.vstack([points, *[points[0]] * absent])
    valid = jnp.stack([side.is_finite() for side in sides])[:, None]
    gradients = jnp.where(valid, jnp.stack([side.gradient for side in sides]), local.gradient)
    above, below = jnp.split(jnp.where(valid, points[1:], points[0]), 2)
    matrix = -jnp.subtract(*jnp.split(gradients, 2)) / jnp.diag(above - below)[:, None]
    return (matrix + matrix.T) / 2
