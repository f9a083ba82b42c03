"""What an optimiser asks of the function that it maximises."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Scalar

from maxjax.core import xp
from maxjax.optimise.coordinates import Matrix, Vector


class Local(NamedTuple):
    """An objective around one point.

    `curvature` stands in for minus the Hessian. Negative weights can make it indefinite, so
    `magnitude` is the same sum with absolute weights. `variability` estimates the variance of
    the gradient, and `unit` is the least change of the value that could matter statistically.
    """

    value: Scalar
    gradient: Vector
    curvature: Matrix
    magnitude: Matrix
    variability: Matrix
    unit: Scalar

    def chain(self, jacobian: Matrix) -> "Local":
        """In other coordinates, given the derivatives of the present ones in those."""
        curvature, magnitude, variability = (jacobian.T @ matrix @ jacobian for matrix in self[2:5])
        gradient = self.gradient @ jacobian
        return Local(self.value, gradient, curvature, magnitude, variability, self.unit)

    def is_finite(self) -> Scalar:
        return xp.isfinite(self.value + self.gradient.sum() + self.magnitude.sum())


class Objective(eqx.Module):
    """A function of the free parameters, on their natural scale, to be maximised."""

    @abc.abstractmethod
    def local(self, values: Vector) -> Local:
        """The value and its derivatives. An invalid point gives NaN.

        It is called at every step, so it should be compiled.
        """

    def value(self, values: Vector) -> Scalar:
        """The value alone, whose derivative is the gradient that `local` gives."""
        local = self.local(at := jax.lax.stop_gradient(values))
        return local.value + local.gradient @ (values - at)
