"""The curvature adjustment of a composite likelihood (Ribatet, Cooley and Davison, 2012).

ℓ(θ) becomes ℓ(θ̂ + C (θ − θ̂)), with Cᵀ H C = H J⁻¹ H for the sensitivity H and the variability J.
The posterior's covariance then tends to Godambe's. Of the matrices that do this, C = (J⁻¹ H)^½ is
the one that does not depend on the order or the units of the parameters.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree, Scalar

from maxjax.compute import compiled
from maxjax.core import listing
from maxjax.likelihood import Likelihood, information_at, like_data
from maxjax.optimise import Coordinates, Local, Matrix, Vector, limits
from maxjax.simulation import simulate
from maxjax.space import Design

_ENOUGH, _PER_PARAMETER = 30, 10
"""Replicates, in all and for each parameter, from which the data give the variability."""
_FIELDS = 400
_RIDGE = 1e-6
"""Added to both H and J, so that a direction with no information is left as it is."""
_WEAK, _FLAT = 10.0, 0.25
"""Information about a log parameter. Below the first, the prior's pull away from θ̂ swamps the
Hessian. Below the second the likelihood is a ridge, which a linear stretch would bend."""


_BY_OUTER = (
    "The data say little about some parameter, so the adjustment uses the outer product of scores, "
    "which assumes that the model is right."
)
_ON_A_RIDGE = (
    "The design does not identify some combination of the parameters, which the prior alone "
    "settles. So the likelihood's magnitude is adjusted, and not its curvature."
)


class Adjustment(eqx.Module):
    """The stretch about `centre`, in coordinates that keep a positive parameter positive.

    The centre is the posterior mode, since θ̂ may be on a bound or at infinity. The likelihood has
    a `gradient` there, and `tilt` puts the adjusted maximum back where θ̂ is, to second order.
    On a ridge there is no stretch, and the likelihood is raised to a `power`: the magnitude
    adjustment of the same paper.
    """

    coordinates: Coordinates
    centre: Vector
    stretch: Matrix
    gradient: Vector
    sensitivity: Matrix
    tilt: Vector
    power: Scalar

    def __call__(self, values: Vector) -> tuple[Vector, Scalar]:
        """Where to evaluate the likelihood, and what to add to it."""
        step = self.coordinates.unconstrain(values) - self.centre
        moved = self.centre + self.stretch @ step
        # Past a closed end, such as a smoothness of 2, the likelihood's quadratic stands in for it.
        inside = jnp.clip(moved, *self.coordinates.box())
        beyond = self.quadratic(moved - self.centre) - self.quadratic(inside - self.centre)
        return self.coordinates.constrain(inside), beyond + self.tilt @ step

    def sketch(self, values: Vector) -> Local:
        """The adjusted likelihood to second order, which costs no evaluation."""
        return _sketch(self, values)

    def quadratic(self, step: Vector) -> Scalar:
        return self.gradient @ step - step @ self.sensitivity @ step / 2


def is_full(design: Design) -> bool:
    """Whether the design is one joint density, however it was built."""
    rows = np.concatenate(design.rows_by_size)
    return len(rows) == 1 and bool(np.asarray(design.weights)[rows[0]] == 1)


def curvature_adjustment(
    key: PRNGKeyArray,
    likelihood: Likelihood,
    mode: PyTree,
    local: Local,
    scale: PyTree,
    sensitivity: str,
    simulations: int | None,
) -> tuple[Adjustment, str, list[str]]:
    """The adjustment about `mode`, a description of it, and notes. `local` is the likelihood's."""
    from scipy.linalg import eigh

    intervals, linear = [entry.interval for entry in likelihood.free.entries], scale > 0
    coordinates = Coordinates(limits(intervals, -np.inf, np.inf), 0 * scale, scale, linear, ())
    centre, slopes = jax.device_get(_centre(coordinates, mode))
    n, notes = int((~np.isnan(likelihood.z)).any(axis=1).sum()), []

    def converted(*matrices: PyTree) -> list[PyTree] | None:
        ridge = _RIDGE * np.eye(len(mode))
        found = [np.asarray(matrix) * np.outer(slopes, slopes) + ridge for matrix in matrices]
        usable = np.isfinite(found).all() and np.linalg.eigvalsh(found).min() > 0
        return found if usable else None

    matrices, source = None, f"the {n} replicates"
    if simulations is not None and likelihood.has_further_errors:
        raise ValueError(
            "With margins or groups the adjustment comes from the data: omit simulations."
        )
    enough = n >= max(_ENOUGH, _PER_PARAMETER * len(mode)) or likelihood.has_further_errors
    if simulations is None and enough:
        kinds = dict.fromkeys([sensitivity, "outer"])
        if np.linalg.eigvalsh(local.magnitude * np.outer(slopes, slopes))[0] < _WEAK:
            kinds, notes = {"outer": None}, [_BY_OUTER] * (sensitivity != "outer")
        for kind in kinds:
            found = information_at(likelihood, mode, kind, local)
            matrices = converted(*found[:2]) if found.replicates > len(mode) else None
            if matrices is not None:
                break
            instead = "the outer product of scores" if kind == "hessian" else "simulation"
            notes = [
                "The data's sensitivity or variability is not positive definite, so the "
                f"adjustment uses {instead}, which assumes that the model is right."
            ]
    if matrices is None and not likelihood.has_further_errors:
        sets = -(-(simulations or _FIELDS) // n)
        matrices = converted(*_by_simulation(key, likelihood, mode, sets, n))
        source = f"{sets * n} simulated fields"
    if matrices is None:
        raise ValueError(
            f"The curvature adjustment fails, since the design says too little about "
            f"{listing(likelihood.names)} at {likelihood.free.at(mode)!r}. Add replicates or "
            "simulations, fix a parameter by leaving out its prior, or pass adjust=False."
        )
    gradient, (sizes, axes) = local.gradient * slopes, np.linalg.eigh(matrices[0])
    if sizes[0] < _FLAT:
        ratios = np.diag(axes.T @ matrices[1] @ axes) / sizes
        ratio = ratios[sizes >= min(_FLAT, sizes[-1])].mean()
        still: Any = np.eye(len(mode)), gradient, matrices[0], 0 * gradient, np.asarray(1 / ratio)
        words = f"magnitude, from {source}: {ratio**0.5:.2f} times as wide"
        return Adjustment(coordinates, centre, *still), words, [*notes, _ON_A_RIDGE]
    ratios, axes = eigh(matrices[1], matrices[0])
    stretch = axes / np.sqrt(ratios) @ np.linalg.inv(axes)
    tilt = gradient @ (stretch @ stretch - stretch)
    factors = " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in np.sqrt(ratios[[0, -1]])))
    one: Any = np.ones(())
    adjustment = Adjustment(coordinates, centre, stretch, gradient, matrices[0], tilt, one)
    return adjustment, f"curvature, from {source}: {factors} times as wide", notes


def _by_simulation(
    key: PRNGKeyArray, likelihood: Likelihood, values: PyTree, sets: int, n: int
) -> tuple[PyTree, PyTree]:
    """H and J on average over data sets with the same gaps, whose code is compiled already."""
    data, model = likelihood.z, likelihood.free.at(values)
    fields = np.asarray(simulate(key, model, likelihood.design.sites, sets * len(data)))
    curvature = squares = 0.0
    for z in like_data(model, fields.reshape(sets, *data.shape), data, likelihood.design):
        local = jax.device_get(Likelihood(likelihood.free, z, likelihood.design).local(values))
        curvature += local.curvature
        # The scores' mean is known to be zero, so this undoes their centring.
        squares += ((n - 1) * local.variability + np.outer(local.gradient, local.gradient)) / n
    return curvature / sets, squares / sets


@compiled
def _centre(coordinates: Coordinates, values: Vector) -> tuple[Vector, Vector]:
    centre = coordinates.unconstrain(values)
    return centre, jax.jvp(coordinates.smooth, (centre,), (jnp.ones_like(centre),))[1]


@compiled
def _sketch(adjustment: Adjustment, values: Vector) -> Local:
    def value(step: Vector) -> Scalar:
        stretched = adjustment.quadratic(adjustment.stretch @ step)
        return adjustment.power * stretched + adjustment.tilt @ step

    point, slopes = _centre(adjustment.coordinates, values)
    value, gradient = jax.value_and_grad(value)(point - adjustment.centre)
    stretch = adjustment.stretch / slopes
    curvature = adjustment.power * stretch.T @ adjustment.sensitivity @ stretch
    return Local(value, gradient / slopes, curvature, curvature, curvature, jnp.ones(()))
