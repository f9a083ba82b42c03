"""A likelihood less its model's penalty, and the errors of the estimate that maximises that."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from maxjax.compute import compiled
from maxjax.core import (
    eigh,
    fetched,
    is_tracing,
    penalised_entries,
    penalty_of,
    solve,
    uncompiled,
    xp,
)
from maxjax.likelihood.information import Information
from maxjax.likelihood.scores import Evaluation, Likelihood
from maxjax.optimise import Free, Local, Mask, Matrix, Objective, Vector, restrict


class Penalised(Objective):
    """What a fit maximises. `last` keeps the latest concrete pass, since the errors need it too."""

    likelihood: Likelihood
    last: dict[bytes, Evaluation]

    def local(self, values: Vector) -> Local:
        local = (found := self.likelihood.evaluate(values)).local
        if not is_tracing():
            self.last.clear()
            self.last[np.asarray(values).tobytes()] = found
        if not penalised_entries(self.likelihood.free.model):
            return local
        value, gradient, hessian = penalty_around(self.likelihood.free, values)
        return local._replace(
            value=local.value - value,
            gradient=local.gradient - gradient,
            curvature=local.curvature + hessian,
            magnitude=local.magnitude + hessian,
        )


def penalty_around(free: Free, values: Vector) -> tuple[Scalar, Vector, Matrix]:
    """The penalty, its gradient and its Hessian, in the model's parameters and any after them."""
    more = len(values) - len(free.entries)
    value, gradient, hessian = fetched(_expansion(free, values[: len(free.entries)]))
    return value, xp.pad(gradient, (0, more)), xp.pad(hessian, (0, more))


@compiled
def _expansion(free: Free, values: Vector) -> tuple[Scalar, Vector, Matrix]:
    def penalty(values: Vector) -> Scalar:
        return jnp.asarray(penalty_of(free.at(values)))

    return *jax.value_and_grad(penalty)(values), jax.hessian(penalty)(values)


@uncompiled
def count_penalty(
    free: Free, values: Vector, information: Information, kept: Mask
) -> tuple[Information, Matrix]:
    """The information of the penalised estimate, and the part of its variability that is bias.

    With P the penalty's Hessian, the sensitivity is H + P. The sandwich would then measure only
    the estimate's scatter, which a stiff penalty makes as small as it likes. So the variability
    also holds the penalty's pull, at parameters as large as its weight implies: cP, where J is
    about cH. For a full likelihood that gives (H + P)⁻¹, the Bayesian covariance of a spline.
    Few replicates choose a heavy weight because they show little, and not because there is little.
    So c is raised to what the data leave plausible.
    """
    sensitivity, variability = information.sensitivity, information.variability
    if not penalised_entries(free.model):
        return information, xp.zeros_like(variability)
    _, pull, stiff = penalty_around(free, values)
    inverse = restrict(solve(restrict(sensitivity + stiff, kept), xp.eye(len(values))), kept, 0.0)
    spread, curvature = (xp.sum(inverse @ stiff @ inverse * m) for m in (variability, sensitivity))
    implied = spread / xp.maximum(abs(curvature), 1e-300)
    bias = stiff * _plausible(implied, pull, stiff, inverse, variability)
    # The replicates' own scores are shrunk by the penalised parameters that were fitted to them.
    fitted = xp.sum((xp.diag(stiff) > 0) * xp.sum(inverse * sensitivity, axis=1))
    bias += variability * fitted / information.replicates

    # The scores widen to match, since the errors of all that follows from a fit come from them.
    scale = xp.sqrt(xp.diag(variability))[:, None] + 1e-150
    root = _power(variability / scale / scale.T, 0.5)
    white = _power(root, -1.0) / scale.T
    wider = scale * root @ _power(xp.eye(len(values)) + white @ bias @ white.T, 0.5) @ white
    return information._replace(
        sensitivity=sensitivity + stiff,
        variability=variability + bias,
        scores=wider @ information.scores,
    ), bias


def _plausible(
    implied: Scalar, pull: Vector, stiff: Matrix, inverse: Matrix, variability: Matrix
) -> Scalar:
    """The variance τ² of the true parameters, along axes on which the penalty is 1.

    An estimate there keeps a share of the truth, plus noise. This is the square of τ's posterior
    mean, for a prior that is flat from the `implied` value up to where the penalty is idle.
    """
    sizes, axes = eigh(stiff)
    real = sizes > 1e-12 * sizes[-1]
    roots = xp.sqrt(xp.where(real, sizes, 1.0))
    lost, turn = eigh((root := real * axes * roots).T @ inverse @ root)
    estimates, moves = real * (pull @ axes) / roots @ turn, inverse @ root @ turn
    noise, kept = xp.sum(variability @ moves * moves, axis=0), (1 - lost).clip(0, 1)
    counts = (lost > 1e-12) & (noise > 0)
    most = xp.max(xp.where(counts, (noise + estimates**2) / (kept**2 + 1e-12), 0.0))
    taus = xp.sqrt(implied * xp.maximum(most / implied, 1.0) ** np.linspace(0, 1, 200))
    variances = xp.where(counts, noise + (kept * taus[:, None]) ** 2, 1.0)
    logs = -xp.sum(xp.log(variances) + counts * estimates**2 / variances, axis=1) / 2
    weights = taus * xp.exp(logs - logs.max())
    return xp.nan_to_num((weights @ taus / weights.sum()) ** 2)


def _power(matrix: Matrix, power: float) -> Matrix:
    sizes, axes = eigh(matrix)
    return axes * xp.maximum(sizes, 1e-14) ** power @ axes.T
