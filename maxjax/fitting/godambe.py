"""The Godambe, or sandwich, covariance of a composite likelihood estimator."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Scalar

from maxjax.core import HasModel, is_concrete, uncompiled, warn, xp
from maxjax.fitting.result import brought_by
from maxjax.fitting.sandwich import sandwich, why_no_errors
from maxjax.likelihood import (
    Information,
    Labels,
    MarginsLike,
    check_sensitivity,
    count_penalty,
    information_at,
    likelihood_of,
)
from maxjax.margins import warn_if_estimated
from maxjax.models import Model, as_model
from maxjax.optimise import Free, Matrix, StandardErrorWarning, Vector
from maxjax.space import DataLike, Design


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
    model: Model | HasModel,
    z: DataLike,
    design: Design,
    *,
    fixed: str | Sequence[str] = (),
    sensitivity: str = "hessian",
    margins: MarginsLike = None,
    groups: Labels = None,
) -> Godambe:
    """The sandwich covariance at the model's parameters, estimated from the data.

    Args:
        model: the model, at its estimate or at the truth. A `Fit` brings its margins and groups.
        z: data of shape `(replicates, sites)`.
        design: the sites and the terms.
        fixed: the names of parameters that are treated as known.
        sensitivity: `"hessian"` is minus the Hessian of the log-likelihood. `"outer"` is the
            weighted sum of the outer products of the terms' scores, as in SpatialExtremes, which
            is cheaper, and valid only if the model is right.
        margins: if `z` holds the maxima, their margins, whose error is counted as in two steps.
        groups: as in `fit`.

    Returns:
        The matrices. The variability is n times the sample covariance of the n replicates' scores.
        `cov` is NaN unless there are more replicates than parameters and the sensitivity is
        positive definite.

    Examples:
        >>> model, sites = mj.Logistic(0.5), np.arange(4.0)
        >>> z = mj.simulate(jax.random.key(0), model, sites, 100)
        >>> print(f"{mj.godambe(model, z, mj.pairwise(sites)).stderr['alpha']:.2f}")
        0.03
    """
    check_sensitivity(sensitivity)
    (margins, groups), model = brought_by(model, z, margins, groups), as_model(model)
    likelihood = likelihood_of(
        model, z, design, fixed=fixed, margins=margins, joint=False, groups=groups
    )
    require_free(likelihood.names)
    if margins is None:
        warn_if_estimated(z, "godambe(model, maxima, design")
    values = _values(likelihood.free)
    local = likelihood.local(values)
    information = information_at(likelihood, values, sensitivity, local)
    information, _ = count_penalty(likelihood.free, values, information, np.ones(len(values), bool))  # type: ignore[arg-type]
    result = _assemble(likelihood.names, local.value, information)
    if not is_concrete(result):
        return result
    if np.isnan(result.cov).any():
        counts = int(information.replicates), len(values), int(likelihood.replicates())
        warn(why_no_errors(*counts), StandardErrorWarning)
    return jax.device_put(result)


def require_free(names: Sequence[str]) -> None:
    if not names:
        raise ValueError("fixed leaves no parameter free. For the value alone use log_likelihood.")


@uncompiled
def _values(free: Free) -> Vector:
    return free.values(free.model)


@uncompiled
def _assemble(names: tuple[str, ...], value: Scalar, information: Information) -> Godambe:
    usable, every = xp.where(xp.isfinite(value), 1.0, xp.nan), xp.ones(len(names), dtype=bool)
    matrices = usable * information.sensitivity, usable * information.variability
    return Godambe(names, *matrices, sandwich(*matrices, information.replicates, every)[0])
