"""Correlation functions in closed form."""

import abc

import jax.numpy as jnp
from jaxtyping import Scalar

from maxjax.constraints import bounded, positive
from maxjax.kernels.base import IsotropicCorrelation


class _ExponentialDecay(IsotropicCorrelation):
    """A correlation written as exp(−decay), which gives 1 − ρ without cancellation."""

    @abc.abstractmethod
    def _decay(self, h: Scalar) -> Scalar:
        """−log ρ."""

    def at_distance(self, h: Scalar) -> Scalar:
        return jnp.exp(-self._decay(h))

    def complement_at_distance(self, h: Scalar) -> Scalar:
        return -jnp.expm1(-self._decay(h))


class Exponential(_ExponentialDecay):
    """Correlation exp(−h / range)."""

    range: Scalar = positive(distance=1)

    def _decay(self, h: Scalar) -> Scalar:
        return h / self.range


class PoweredExponential(_ExponentialDecay):
    """Correlation exp(−(h / range)^smoothness)."""

    range: Scalar = positive(distance=1)
    smoothness: Scalar = bounded(0, 2, closed="high")

    def _decay(self, h: Scalar) -> Scalar:
        return (h / self.range) ** self.smoothness


class Cauchy(_ExponentialDecay):
    """Correlation (1 + (h / range)²)^(−smoothness), which decays polynomially."""

    range: Scalar = positive(distance=1)
    smoothness: Scalar = positive()

    def _decay(self, h: Scalar) -> Scalar:
        return self.smoothness * jnp.log1p((h / self.range) ** 2)
