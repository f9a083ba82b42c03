"""How a family describes its spectral functions to the conditional sampler.

An extremal function is tied to its anchor. Given data, a function gains and loses the sites at
which it is the maximum, so it is written without one: its log is scale + drift + link(ε), for a
centred Gaussian field ε, and scales from a Poisson process of intensity exp(−scale).
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from maxjax.numerics import log, variates

Shape = tuple[int, ...]

_SHARED = 25.0
"""The variance of a constant that is added to a log-Gaussian field, which leaves the process as it
is. It makes the field's matrix regular, and is large so that a scale says little of the values."""


class Link(eqx.Module):
    """The log of a spectral function at a site, given the Gaussian value there."""

    @abc.abstractmethod
    def log_value(self, gaussian: Array) -> Array:
        """Up to a constant."""

    @abc.abstractmethod
    def log_slope(self, gaussian: Array) -> Array:
        """The log of the size of the derivative of `log_value`."""

    @abc.abstractmethod
    def crossings(self, level: Array) -> Float[Array, "roots ..."]:
        """Where `log_value` rises through a level, and where it falls if it can. NaN is nowhere."""

    @abc.abstractmethod
    def tilted(self, key: PRNGKeyArray, shape: Shape, variance: Array) -> Array:
        """Draws of the Gaussian value, weighted by the function."""


class Latent(NamedTuple):
    """The spectral functions at some sites. `drift` gives them the same mean at each."""

    covariance: Float[Array, "sites sites"]
    link: Link
    drift: Float[Array, "sites"]

    @classmethod
    def standard(cls, correlation: Float[Array, "sites sites"], link: Link) -> "Latent":
        """For a field of unit variance."""
        return cls(correlation, link, jnp.zeros(len(correlation)))

    @classmethod
    def log_gaussian(cls, gamma: Float[Array, "sites sites"]) -> "Latent":
        """For a matrix of semivariances."""
        return cls(gamma[:, :1] + gamma[:1] - gamma + _SHARED, Linear(), -gamma[0])


class Linear(Link):
    """ε, as for Brown–Resnick."""

    def log_value(self, gaussian: Array) -> Array:
        return gaussian

    def log_slope(self, gaussian: Array) -> Array:
        return jnp.zeros_like(gaussian)

    def crossings(self, level: Array) -> Array:
        return level[None]

    def tilted(self, key: PRNGKeyArray, shape: Shape, variance: Array) -> Array:
        return variance + jnp.sqrt(variance) * variates.normal(key, shape)


class Power(Link):
    """log max(0, ε)^df, as for the extremal-t."""

    df: Scalar = eqx.field(converter=lambda df: jnp.asarray(df, dtype=float))

    def log_value(self, gaussian: Array) -> Array:
        return self.df * log(jnp.maximum(gaussian, 0.0))

    def log_slope(self, gaussian: Array) -> Array:
        return log(self.df / gaussian)

    def crossings(self, level: Array) -> Array:
        return jnp.exp(level / self.df)[None]

    def tilted(self, key: PRNGKeyArray, shape: Shape, variance: Array) -> Array:
        return jnp.sqrt(2 * variance * jnp.exp(variates.log_gamma(key, (self.df + 1) / 2, shape)))


class Quadratic(Link):
    """a ε² / 2 + b ε, as for Tukey's process."""

    a: Scalar
    b: Scalar

    def log_value(self, gaussian: Array) -> Array:
        return gaussian * (self.a * gaussian / 2 + self.b)

    def log_slope(self, gaussian: Array) -> Array:
        return log(abs(self.a * gaussian + self.b))

    def crossings(self, level: Array) -> Array:
        """At a = 0 the second is far out of any Gaussian value's reach."""
        total = self.b + jnp.sqrt(self.b**2 + 2 * self.a * level)
        return jnp.stack([2 * level / total, -total / jnp.where(self.a == 0, 1e-30, self.a)])

    def tilted(self, key: PRNGKeyArray, shape: Shape, variance: Array) -> Array:
        spread = variance / (1 - self.a * variance)
        return self.b * spread + jnp.sqrt(spread) * variates.normal(key, shape)
