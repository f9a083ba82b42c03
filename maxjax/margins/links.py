"""From predictors, which are linear in the coefficients, to the parameters of a distribution."""

import dataclasses

import numpy as np
from jaxtyping import Float, PyTree

from maxjax.core import array_module


@dataclasses.dataclass(frozen=True)
class Link:
    """The predictors are loc, scale and shape, and by default they are the parameters.

    With `log` the second is the log of the scale. If `scaled`, a fourth is the log of a factor on
    both loc and scale.
    """

    log: bool = False
    scaled: bool = False

    @property
    def is_identity(self) -> bool:
        return not (self.log or self.scaled)

    def parameters(self, predictors: PyTree) -> PyTree:
        if self.is_identity:
            return predictors
        xp, (loc, scale, shape) = array_module(predictors), predictors[:3]
        scale = xp.exp(scale) if self.log else scale
        if self.scaled:
            loc, scale = (value * xp.exp(predictors[3]) for value in (loc, scale))
        return [loc, scale, shape]

    def jacobian(self, predictors: PyTree) -> Float[np.ndarray, "3 predictors ..."]:
        xp, (loc, scale, _) = array_module(predictors), self.parameters(predictors)
        zero = xp.zeros_like(loc + scale)
        factor = xp.exp(predictors[3] + zero) if self.scaled else zero + 1
        rows = [
            [factor, zero, zero, loc + zero],
            [zero, scale + zero if self.log else factor, zero, scale + zero],
            [zero, zero, zero + 1, zero],
        ]
        return xp.stack([xp.stack(row[: 3 + self.scaled]) for row in rows])

    def slopes(self, predictors: PyTree, slopes: PyTree) -> PyTree:
        """Derivatives in the parameters, on the first axis, as derivatives in the predictors."""
        if self.is_identity:
            return slopes
        xp = array_module(predictors, slopes)
        return xp.einsum("ip...,i...->p...", self.jacobian(predictors), slopes)

    def curves(self, predictors: PyTree, slopes: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """The same for second derivatives, on the first two axes."""
        if self.is_identity:
            return curves
        jacobian, slopes = self.jacobian(predictors), self.slopes(predictors, slopes)
        curves = np.einsum("ij...,jq...->iq...", curves, jacobian)
        curves = np.einsum("ip...,iq...->pq...", jacobian, curves)
        # An exponential is its own derivative.
        curves[1, 1] += self.log * slopes[1]
        if self.scaled:
            curves[3, [0, 1, 3]] += slopes[[0, 1, 3]]
            curves[:2, 3] += slopes[:2]
        return curves
