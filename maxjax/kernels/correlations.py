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
    """Correlation exp(−h / range).

    Args:
        range: the scale of distance, above 0.

    Examples:
        >>> print(f"{mj.Exponential(range=3).at_distance(3.0):.3f}")
        0.368
    """

    range: Scalar = positive(distance=1)

    def _decay(self, h: Scalar) -> Scalar:
        return h / self.range


class PoweredExponential(_ExponentialDecay):
    """Correlation exp(−(h / range)^smoothness).

    Args:
        range: the scale of distance, above 0.
        smoothness: in (0, 2]. 1 gives `Exponential`.

    Examples:
        >>> print(f"{mj.PoweredExponential(range=6, smoothness=2).at_distance(3.0):.3f}")
        0.779
    """

    range: Scalar = positive(distance=1)
    smoothness: Scalar = bounded(0, 2, closed="high")

    def _decay(self, h: Scalar) -> Scalar:
        return (h / self.range) ** self.smoothness


class Cauchy(_ExponentialDecay):
    """Correlation (1 + (h / range)²)^(−smoothness), which decays polynomially.

    Args:
        range: the scale of distance, above 0.
        smoothness: above 0. The smaller it is, the slower the decay.

    Examples:
        >>> print(f"{mj.Cauchy(range=3, smoothness=1).at_distance(3.0):.3f}")
        0.500
    """

    range: Scalar = positive(distance=1)
    smoothness: Scalar = positive()

    def _decay(self, h: Scalar) -> Scalar:
        return self.smoothness * jnp.log1p((h / self.range) ** 2)


class Matern(IsotropicCorrelation):
    """The Whittle–Matérn correlation 2^(1−ν) x^ν K_ν(x) / Γ(ν), at x = h / range.

    ν is the smoothness, and ½ gives `Exponential`. There is no factor √(2ν) in x.

    Args:
        range: the scale of distance, above 0.
        smoothness: ν, above 0.

    Examples:
        >>> print(f"{mj.Matern(range=3, smoothness=0.5).at_distance(3.0):.3f}")
        0.368
    """

    range: Scalar = positive(distance=1)
    smoothness: Scalar = positive()

    def at_distance(self, h: Scalar) -> Scalar:
        return matern(h / self.range, self.smoothness)[0]

    def complement_at_distance(self, h: Scalar) -> Scalar:
        return matern(h / self.range, self.smoothness)[1]


class Exchangeable(Correlation):
    """Correlation `rho` between any two sites. With D sites it is at least −1 / (D − 1).

    Args:
        rho: in (−1, 1).

    Examples:
        >>> kernel = mj.Exchangeable(rho=0.3)
        >>> sites = mj.Sites([0.0, 3.0])
        >>> print(f"{kernel.between(sites.site(0), sites.site(1)):.3f}")
        0.300
    """

    rho: Scalar = bounded(-1, 1)

    def between(self, a: Site, b: Site) -> Scalar:
        return jnp.where(same_site(a, b), 1.0, self.rho)

    def joint_conditions(self, sites: Sites) -> list[Condition]:
        least = -1 / max(len(sites) - 1, 1)
        message = (
            f"rho of Exchangeable must be at least {least:g} for {len(sites)} sites, not {{}}."
        )
        return [Condition(self.rho >= least, message, (self.rho,))]
