"""The sensitivity matrix of a likelihood, by the route that is quickest to compile and run."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from maxjax.compute import compiled
from maxjax.core import is_concrete
from maxjax.likelihood import Likelihood
from maxjax.optimise import Local, Matrix, Vector, evaluate

Points = Float[Array, "sides free"]


def check_sensitivity(sensitivity: Any) -> None:
    if sensitivity not in ("hessian", "outer"):
        raise ValueError(f'sensitivity must be "hessian" or "outer", not {sensitivity!r}.')


def sensitivity_at(likelihood: Likelihood, values: Vector, kind: str, local: Local) -> Matrix:
    """The sensitivity of that kind, given `likelihood.local(values)`, which may hold it already.

    Second derivatives take longer to compile than all the rest of a fit, except for pairs and few
    parameters. Elsewhere the Hessian is the central difference of the exact gradient, whose code
    is compiled already.
    """
    if (kind == "hessian") == likelihood.has_few_terms(len(values)):
        return local.curvature
    if kind == "outer" or (likelihood.design.order <= 2 and len(values) <= 4):
        return _by_autodiff(likelihood, values, kind)
    points = _either_side(likelihood, values, local)
    if is_concrete(likelihood, points):
        sides = [evaluate(likelihood, point) for point in jax.device_get(points)]
    else:
        stacked = jax.lax.map(lambda point: evaluate(likelihood, point), points)
        sides = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(points))]
    return _by_differences(values, local, points, sides)


@compiled
def _by_autodiff(likelihood: Likelihood, values: Vector, kind: str) -> Matrix:
    return -likelihood.hessian(values) if kind == "hessian" else likelihood.scores(values).curvature


@compiled
def _either_side(likelihood: Likelihood, values: Vector, local: Local) -> Points:
    """Steps of 10⁻⁵ of what changes one log density by 1 balance truncation and rounding."""
    weight = len(likelihood.data) * jnp.sum(abs(likelihood.design.weights))
    steps = jnp.fmin(1e-5 * jnp.sqrt(weight / jnp.diag(local.magnitude)), 1e-4 * (1 + abs(values)))
    return values + jnp.vstack([jnp.diag(steps), -jnp.diag(steps)])


@compiled
def _by_differences(values: Vector, local: Local, points: Points, sides: list[Local]) -> Matrix:
    """Where one side is not a valid model, the point itself takes its place."""
    valid = jnp.stack([side.is_finite() for side in sides])[:, None]
    gradients = jnp.where(valid, jnp.stack([side.gradient for side in sides]), local.gradient)
    above, below = jnp.split(jnp.where(valid, points, values), 2)
    matrix = -jnp.subtract(*jnp.split(gradients, 2)) / jnp.diag(above - below)[:, None]
    return (matrix + matrix.T) / 2
