"""The Godambe, or sandwich, covariance of a composite likelihood estimator."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from maxjax.compute import compiled
from maxjax.core import is_concrete
from maxjax.fitting.sensitivity import check_sensitivity, sensitivity_at
from maxjax.likelihood import Likelihood, checked
from maxjax.models import Model
from maxjax.optimise import Free, Mask, Matrix, StandardErrorWarning, Vector, evaluate, restrict
from maxjax.space import Design, unlabelled


class Godambe(eqx.Module):
    """The sensitivity H, the variability J and `cov` = H⁻¹ J H⁻¹, in the order of `names`.

    They are for the whole sample, not for one replicate, and on the parameters' natural scale.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    sensitivity: Matrix
    variability: Matrix
    cov: Matrix

    @property
    def stderr(self) -> dict[str, Scalar]:
        """The standard errors, by name."""
        return {name: self.cov[..., i, i] ** 0.5 for i, name in enumerate(self.names)}


def godambe(
    model: Model,
    z: Any,
    design: Design,
    *,
    fixed: str | Sequence[str] = (),
    sensitivity: str = "hessian",
) -> Godambe:
    """The sandwich covariance at the model's parameters, estimated from the data.

    Args:
        model: the model, at its estimate or at the truth.
        z: data of shape `(replicates, sites)`.
        design: the sites and the terms.
        fixed: the names of parameters that are treated as known.
        sensitivity: `"hessian"` is minus the Hessian of the log-likelihood. `"outer"` is the
            weighted sum of the outer products of the terms' scores, as in SpatialExtremes, which
            is cheaper, and valid only if the model is right.

    The variability is n times the sample covariance of the n replicates' scores. `cov` is NaN
    unless there are more replicates than parameters and the sensitivity is positive definite.
    """
    check_sensitivity(sensitivity)
    z, free = checked(model, z, design), Free(model, fixed)
    require_free(free.names)
    likelihood = Likelihood(free, z, unlabelled(design))
    values, replicates = _opening(likelihood)
    local = evaluate(likelihood, values)
    matrix = sensitivity_at(likelihood, values, sensitivity, local)
    result = _assemble(free.names, local.value, matrix, local.variability, replicates)
    if is_concrete(result) and np.isnan(result.cov).any():
        warnings.warn(why_no_errors(int(replicates), len(values)), StandardErrorWarning, 2)
    return result


def require_free(names: Sequence[str]) -> None:
    if not names:
        raise ValueError("fixed leaves no parameter free. For the value alone use log_likelihood.")


def sandwich(
    sensitivity: Matrix, variability: Matrix, replicates: Scalar, kept: Mask
) -> tuple[Matrix, Scalar, Scalar]:
    """H⁻¹ J H⁻¹, tr(J H⁻¹) and whether H is positive definite, for the parameters `kept`."""
    matrix = restrict(sensitivity, kept)
    # Equilibrated, since a range in metres and a smoothness differ by many orders of magnitude.
    scale = jnp.sqrt(jnp.outer(jnp.diag(matrix), jnp.diag(matrix)))
    sizes, axes = jnp.linalg.eigh(matrix / scale)
    definite = (sizes[0] > 1e-12) & (jnp.diag(matrix) > 0).all()
    inverse = restrict((axes / sizes) @ axes.T / scale, kept, 0.0)
    variability = restrict(variability, kept, 0.0)
    usable = definite & (replicates > kept.sum())
    cov = jnp.where(usable & kept & kept[:, None], inverse @ variability @ inverse, jnp.nan)
    penalty = jnp.where(usable, jnp.sum(inverse * variability), jnp.nan)
    return (cov + cov.T) / 2, penalty, definite


def why_no_errors(replicates: int, parameters: int) -> str:
    if replicates > parameters:
        return "No standard errors: the sensitivity matrix is not positive definite at this point."
    return (
        f"No standard errors: the variability of {parameters} parameter{'s' * (parameters != 1)} "
        f"needs at least {parameters + 1} replicates, and the data have {replicates}. "
        "A parametric bootstrap works with fewer."
    )


@compiled
def _opening(likelihood: Likelihood) -> tuple[Vector, Scalar]:
    return likelihood.free.values(likelihood.free.model), likelihood.replicates()


@compiled
def _assemble(
    names: tuple[str, ...], value: Scalar, sensitivity: Matrix, variability: Matrix, n: Scalar
) -> Godambe:
    usable = jnp.where(jnp.isfinite(value), 1.0, jnp.nan)
    sensitivity, variability = usable * sensitivity, usable * variability
    cov, _, _ = sandwich(sensitivity, variability, n, jnp.ones(len(names), dtype=bool))
    return Godambe(names, sensitivity, variability, cov)
