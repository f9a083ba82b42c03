"""Correlation functions."""

import abc

import jax.numpy as jnp
from jaxtyping import Scalar

from maxjax.core import Condition, bounded, positive
from maxjax.kernels.base import Correlation, IsotropicCorrelation, same_site
from maxjax.numerics import matern
from maxjax.space import Site, Sites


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


class Matern(IsotropicCorrelation):
    """The Whittle–Matérn correlation 2^(1−ν) x^ν K_ν(x) / Γ(ν), at x = h / range.

    ν is the smoothness, and ½ gives `Exponential`. There is no factor √(2ν) in x.
    """

    range: Scalar = positive(distance=1)
    smoothness: Scalar = positive()

    def at_distance(self, h: Scalar) -> Scalar:
        return matern(h / self.range, self.smoothness)[0]

    def complement_at_distance(self, h: Scalar) -> Scalar:
        return matern(h / self.range, self.smoothness)[1]


class Exchangeable(Correlation):
    """Correlation `rho` between any two sites. With D sites it is at least −1 / (D − 1)."""

    rho: Scalar = bounded(-1, 1)

    def between(self, a: Site, b: Site) -> Scalar:
        return jnp.where(same_site(a, b), 1.0, self.rho)

    def joint_conditions(self, sites: Sites) -> list[Condition]:
        least = -1 / max(len(sites) - 1, 1)
        message = (
            f"rho of Exchangeable must be at least {least:g} for {len(sites)} sites, not {{}}."
        )
        return [Condition(self.rho >= least, message, (self.rho,))]
