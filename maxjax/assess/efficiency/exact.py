"""The exact asymptotic efficiency of a design for a Gaussian process.

This is Appendix A of Huser, Stein and Zhong, rearranged. The score of parameter i is ½ zᵀ Aᵢ z less
its mean, where Aᵢ sums weight · Σ⁻¹ ∂ᵢΣ Σ⁻¹ over the terms, each block in its own rows and columns.
Then (18) is ½ tr(Aᵢ ∂ⱼΣ), and (19), with its double sum over terms, is ½ tr(Aᵢ Σ Aⱼ Σ).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Scalar

from maxjax.assess.efficiency import vecchia_process
from maxjax.assess.efficiency.vecchia_process import ENTRIES, is_joint, refuse_singular
from maxjax.compute import compiled
from maxjax.core import HasModel, MaxjaxWarning, is_concrete, is_valid, listing, warn
from maxjax.fitting import Godambe, require_free, sandwich
from maxjax.likelihood import Weights
from maxjax.models import Gaussian, Subsets
from maxjax.numerics import isolate, split, sum_chunks
from maxjax.optimise import Free, Matrix, Vector
from maxjax.space import Design, Sites, unlabelled

Forms = Float[Array, "free sites sites"]

_CONDITION = 1e13
"""Beyond this condition number, rounding leaves the Fisher information few digits."""

_OMEGAS = np.concatenate([[-1.0], np.geomspace(1e-5, 1e3, 25) - 1])
"""Where `best_omega` looks first. Under strong dependence the peak is very close to −1."""


class Efficiency(Godambe):
    """How a design's estimator compares with maximum likelihood, as replicates grow many.

    Attributes:
        names: the free parameters, in the order of the matrices.
        sensitivity, variability, cov: for one replicate. With n, the covariance is `cov / n`.
        full_cov: `cov` of the full likelihood, which is the inverse of the Fisher information.
        overall: (|full_cov| / |cov|)^(1 / 2q), for q parameters.
    """

    full_cov: Matrix
    overall: Scalar

    @property
    def marginal(self) -> dict[str, Scalar]:
        """By name, the standard deviation under the full likelihood over that under the design."""
        ratios = (self.full_cov.diagonal(0, -2, -1) / self.cov.diagonal(0, -2, -1)) ** 0.5
        return {name: ratios[..., i] for i, name in enumerate(self.names)}

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.overall):
            return "Efficiency(traced or in a batch)"
        parts = [("overall", self.overall), *self.marginal.items()]
        return f"Efficiency({', '.join(f'{name} {value:.2%}' for name, value in parts)})"


class _Truth(NamedTuple):
    """The correlation matrix, its derivatives, and the Fisher information."""

    correlation: Float[Array, "sites sites"]
    slopes: Forms
    fisher: Matrix


def efficiency(
    model: Gaussian | HasModel, design: Design, *, fixed: str | Sequence[str] = ()
) -> Efficiency:
    """The asymptotic covariance and relative efficiency (ARE) of a design, exactly.

    Args:
        model: a `Gaussian` with any correlation, at its true parameters; or a `Fit` of one.
        design: any design.
        fixed: the names of parameters that are treated as known.

    Efficiencies are ratios of standard deviations, as fractions. The cost is linear in the number
    of terms and cubic in the number of sites. It works under `jit` and `vmap`, and under `grad` in
    the design's weights.

    Returns:
        An `Efficiency`, with the `overall` and `marginal` figures and the matrices behind them.

    Examples:
        >>> model, sites = mj.Gaussian(mj.Exponential(2.0)), np.arange(5.0)
        >>> mj.efficiency(model, mj.vecchia(sites, 2))
        Efficiency(overall 100.00%, range 100.00%)
    """
    names, truth = _checked_truth(model, design, fixed)
    result = _assess(names, truth, _forms(truth, design.subsets, design.weights))
    if is_concrete(result) and np.isnan(result.overall):
        raise _unidentified(design, names)
    return result


def best_omega(
    model: Gaussian | HasModel,
    design: Design,
    *,
    fixed: str | Sequence[str] = (),
    parameter: str | None = None,
) -> float:
    """The weight ω of the conditioning sets at which a Vecchia design is most efficient.

    Args:
        model, fixed: as in `efficiency`.
        design: from `vecchia`. Its own ω plays no part.
        parameter: maximise this one's marginal efficiency, and not the overall one.

    A coarse grid from −1 to 999 finds the highest peak, and the derivative of `efficiency` in the
    weights finds its top.

    Returns:
        ω, which is −1 if no other does better.

    Examples:
        >>> mj.best_omega(mj.Gaussian(mj.Exponential(2.0)), mj.vecchia(np.arange(5.0), 2))
        -1.0
    """
    from scipy.optimize import brentq

    names, truth = _checked_truth(model, design, fixed)
    vecchia_process.require_vecchia(design)
    if not is_concrete(truth, design):
        raise ValueError("best_omega cannot be traced. Under jit, differentiate efficiency.")
    if parameter is not None and parameter not in names:
        raise ValueError(f"parameter must be one of {listing(names)}, not {parameter!r}.")

    @functools.cache
    def at(omega: float) -> np.ndarray:
        subsets, joint = design.subsets, is_joint(design)
        return np.array(_value_and_slope(names, parameter, truth, subsets, joint, np.array(omega)))

    values = np.array([at(omega)[0] for omega in _OMEGAS])
    if np.isnan(values).all():
        raise _unidentified(design, names)
    # Where ω makes no difference, as when the conditioning sets are single sites, −1 stands.
    best = int(np.argmax(values >= np.nanmax(values) - 1e-12))
    start = float(_OMEGAS[best])
    uphill = best + int(np.sign(at(start)[1]))
    if uphill == len(_OMEGAS):
        message = f"The efficiency still rises at omega={start:g}: use a design of lower order."
        warn(message, MaxjaxWarning)
    if not 0 <= uphill < len(_OMEGAS) or not at(start)[1] * at(_OMEGAS[uphill])[1] < -1e-24:
        return start
    return float(brentq(lambda omega: at(omega)[1], start, _OMEGAS[uphill], xtol=1e-10))


def _checked_truth(
    model: Gaussian | HasModel, design: Design, fixed: str | Sequence[str]
) -> tuple[tuple[str, ...], _Truth]:
    free = Free(model := vecchia_process.as_gaussian(model, design), fixed)
    require_free(free.names)
    truth = _truth(free, unlabelled(design.sites))
    refuse_singular(model, truth.fisher)
    return free.names, truth


def _unidentified(design: Design, names: tuple[str, ...]) -> ValueError:
    return ValueError(
        f"{design!r} does not identify {listing(names)}: its sensitivity is not positive definite. "
        "Fix a parameter, or use terms at more distances and less negative weights."
    )


# Three programs, since only the middle one is compiled again for a design of a new shape.
@compiled
def _truth(free: Free, sites: Sites) -> _Truth:
    def correlation(values: Vector) -> tuple[Array, Array]:
        return (free.at(values).correlation.matrix(sites),) * 2

    slopes, matrix = jax.jacfwd(correlation, has_aux=True)(free.values(free.model))
    precision = _inverse(matrix)
    condition = jnp.linalg.norm(matrix, 1) * jnp.linalg.norm(precision, 1)
    usable = is_valid(free.model, sites) & (condition < _CONDITION)
    slopes = jnp.moveaxis(slopes, -1, 0) * jnp.where(usable, 1.0, jnp.nan)
    return _Truth(matrix, slopes, _traces(precision @ slopes @ precision, slopes))


@compiled
def _forms(truth: _Truth, subsets: Subsets, weights: Weights) -> Forms:
    def chunk(terms: tuple[Subsets, Weights]) -> Forms:
        subsets, weights = terms
        i, j = subsets[:, :, None], subsets[:, None, :]
        slopes = jnp.where((i >= 0) & (j >= 0), truth.slopes[:, i, j], 0.0)
        precisions = _inverse(isolate(truth.correlation[i, j], subsets >= 0))
        blocks = weights[:, None, None] * (precisions @ slopes @ precisions)
        return jnp.zeros_like(truth.slopes).at[:, i, j].add(blocks)

    most = ENTRIES // subsets.shape[1] ** 2
    return sum_chunks(chunk, (split(subsets, most), split(weights, most, fill=0.0)))


@compiled
def _assess(names: tuple[str, ...], truth: _Truth, forms: Forms) -> Efficiency:
    coloured, every = forms @ truth.correlation, jnp.ones(len(names), dtype=bool)
    sensitivity, variability = _traces(forms, truth.slopes), _traces(coloured, coloured)

    def covariance(sensitivity: Matrix, variability: Matrix) -> Matrix:
        """By a solve, since the eigenvectors in `sandwich` have no derivative where they tie."""
        constant = jax.lax.stop_gradient(sensitivity)
        definite = sandwich(constant, constant, jnp.array(jnp.inf), every)[2]
        inverse = _inverse(sensitivity)
        cov = inverse @ variability @ inverse
        return jnp.where(definite, (cov + cov.T) / 2, jnp.nan)

    cov, full_cov = covariance(sensitivity, variability), covariance(truth.fisher, truth.fisher)
    log_ratio = jnp.linalg.slogdet(full_cov)[1] - jnp.linalg.slogdet(cov)[1]
    overall = jnp.exp(log_ratio / (2 * len(names)))
    return Efficiency(names, sensitivity, variability, cov, full_cov, overall)


@compiled
def _value_and_slope(
    names: tuple[str, ...],
    parameter: str | None,
    truth: _Truth,
    subsets: Subsets,
    joint: np.ndarray,
    omega: np.ndarray,
) -> tuple[Scalar, Scalar]:
    def value(omega: Scalar) -> Scalar:
        result = _assess(names, truth, _forms(truth, subsets, jnp.where(joint, 1.0, omega)))
        return result.overall if parameter is None else result.marginal[parameter]

    return jax.jvp(value, (omega,), (jnp.ones(()),))


def _inverse(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Of positive definite matrices, and NaN for others."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    return cho_solve((jnp.linalg.cholesky(matrix), True), identity)


def _traces(left: Forms, right: Forms) -> Matrix:
    """½ tr(leftᵢ rightⱼ), where that is symmetric but for rounding."""
    traces = jnp.einsum("iab,jba->ij", left, right)
    return (traces + traces.T) / 4
