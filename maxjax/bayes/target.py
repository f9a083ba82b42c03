"""The log posterior density, in coordinates that range over all real numbers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from maxjax.bayes.adjustment import Adjustment
from maxjax.bayes.priors import Points, Priors
from maxjax.compute import compiled
from maxjax.likelihood import Likelihood, total
from maxjax.optimise import Coordinates, Limits, Vector


class Parametrisation(eqx.Module):
    """The priors, and a map from free coordinates onto the values that they allow."""

    priors: Priors
    coordinates: Coordinates

    def __init__(self, priors: Priors, scale: PyTree) -> None:
        ends = Limits(priors.low, priors.high, priors.low, priors.high)
        linear: Any = np.ones(len(scale), dtype=bool)
        self.priors, self.coordinates = priors, Coordinates(ends, 0 * scale, scale, linear, ())

    def values(self, point: Vector) -> Vector:
        return self.coordinates.smooth(point)

    def slopes(self, point: Vector) -> Vector:
        """Each value's derivative in its own coordinate."""
        return jax.jvp(self.values, (point,), (jnp.ones_like(point),))[1]

    def log_prior(self, point: Vector) -> Scalar:
        return self.priors.log_density(self.values(point)) + jnp.log(self.slopes(point)).sum()


class _Split(NamedTuple):
    """Where to evaluate the likelihood, what to add to it, and whether there is any density."""

    at: Vector
    rest: Scalar
    allowed: Bool[Array, ""]


class Target(eqx.Module):
    """Prior times likelihood. `safe` is a valid point, evaluated in place of those that are not."""

    parametrisation: Parametrisation
    likelihood: Likelihood
    adjustment: Adjustment | None
    safe: Vector

    @property
    def power(self) -> Scalar | float:
        return 1.0 if self.adjustment is None else self.adjustment.power

    def log_density(self, point: Vector) -> Scalar:
        split = _split(self.parametrisation, self.adjustment, self.safe, point)
        value = self.power * _log_likelihood(self.likelihood, split.at)
        return jnp.where(split.allowed, value + split.rest, -jnp.inf)

    def log_densities(self, points: Points) -> Float[np.ndarray, "draws"]:
        """The likelihood is compiled apart from the rest, and so once for all priors."""
        split = jax.device_get(_splits(self.parametrisation, self.adjustment, self.safe, points))
        logs = self.power * np.asarray(_log_likelihoods(self.likelihood, split.at))
        return np.where(split.allowed, logs + split.rest, -np.inf)


@compiled
def values_at(parametrisation: Parametrisation, points: Points) -> Float[Array, "draws free"]:
    return jax.vmap(parametrisation.coordinates.constrain)(jnp.asarray(points))


def _split(
    parametrisation: Parametrisation, adjustment: Adjustment | None, safe: Vector, point: Vector
) -> _Split:
    at, rest = parametrisation.values(point), parametrisation.log_prior(point)
    if adjustment is not None:
        at, shift = adjustment(at)
        rest += shift
    allowed = jnp.isfinite(rest) & parametrisation.priors.is_valid(at)
    return _Split(jnp.where(allowed, at, safe), rest, allowed)


@compiled
def _splits(
    parametrisation: Parametrisation, adjustment: Adjustment | None, safe: Vector, points: Points
) -> _Split:
    return jax.vmap(lambda point: _split(parametrisation, adjustment, safe, point))(points)


def _log_likelihood(likelihood: Likelihood, values: Vector) -> Scalar:
    return total(likelihood.free.at(values), likelihood.z, likelihood.design)


@compiled
def _log_likelihoods(likelihood: Likelihood, points: Points) -> Float[Array, "draws"]:
    return jax.lax.map(lambda values: _log_likelihood(likelihood, values), points)
