"""The log posterior density, in coordinates that range over all real numbers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from maxjax.bayes.adjustment import Adjustment
from maxjax.bayes.priors import Points, Priors
from maxjax.compute import compiled
from maxjax.likelihood import Likelihood, total
from maxjax.optimise import Coordinates, Limits, Vector


class Chart(eqx.Module):
    """The priors, and a map from free coordinates onto the values that they allow."""

    priors: Priors
    coordinates: Coordinates

    def __init__(self, priors: Priors, scale: Any) -> None:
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

    chart: Chart
    likelihood: Likelihood
    adjustment: Adjustment | None
    safe: Vector

    @property
    def power(self) -> Any:
        return 1.0 if self.adjustment is None else self.adjustment.power

    def log_density(self, point: Vector) -> Scalar:
        split = _split(self.chart, self.adjustment, self.safe, point)
        height = self.power * _height(self.likelihood, split.at)
        return jnp.where(split.allowed, height + split.rest, -jnp.inf)

    def log_densities(self, points: Points) -> Float[np.ndarray, "draws"]:
        """The likelihood is compiled apart from the rest, and so once for all priors."""
        split = jax.device_get(_splits(self.chart, self.adjustment, self.safe, points))
        heights = self.power * np.asarray(_heights(self.likelihood, split.at))
        return np.where(split.allowed, heights + split.rest, -np.inf)


@compiled
def values_at(chart: Chart, points: Points) -> Float[Array, "draws free"]:
    return jax.vmap(chart.coordinates.constrain)(jnp.asarray(points))


def _split(chart: Chart, adjustment: Adjustment | None, safe: Vector, point: Vector) -> _Split:
    at, rest = chart.values(point), chart.log_prior(point)
    if adjustment is not None:
        at, shift = adjustment(at)
        rest += shift
    allowed = jnp.isfinite(rest) & chart.priors.is_valid(at)
    return _Split(jnp.where(allowed, at, safe), rest, allowed)


@compiled
def _splits(chart: Chart, adjustment: Adjustment | None, safe: Vector, points: Points) -> _Split:
    return jax.vmap(lambda point: _split(chart, adjustment, safe, point))(points)


def _height(likelihood: Likelihood, values: Vector) -> Scalar:
    return total(likelihood.free.at(values), likelihood.z, likelihood.design)


@compiled
def _heights(likelihood: Likelihood, points: Points) -> Float[Array, "draws"]:
    return jax.lax.map(lambda values: _height(likelihood, values), points)
