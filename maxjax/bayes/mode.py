"""The mode of a posterior and its curvature there, which say where a sampler should look."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from maxjax.bayes.priors import Points
from maxjax.bayes.target import Chart
from maxjax.compute import compiled
from maxjax.core import locate
from maxjax.optimise import Local, Vector

LocalAt = Callable[[Any], Local]

_STEPS, _REACH = 80, 1.5
_TOLERANCE = 0.01
"""Of the squared distance from the mode, in standard deviations."""
_FLATTEST = 0.05
"""The least curvature in the chart's coordinates, where a step of 1 is a large change."""


class Peak(NamedTuple):
    """A point of the chart, with the log posterior around it. `local` is the likelihood's."""

    point: np.ndarray
    values: Vector
    height: float
    gradient: np.ndarray
    precision: np.ndarray
    local: Local

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.height - np.linalg.slogdet(self.precision)[1] / 2


def find_peaks(chart: Chart, local_at: LocalAt, sample: Points) -> list[Peak]:
    """The modes, largest first, above the model's values or the priors' middle, if that is higher.

    A family with several modes adds a start for each. No point is tried that is far from these,
    since a likelihood is slow where it is tiny.
    """
    free, middle = chart.priors.free, np.median(sample, axis=0)
    spread = sample.std(axis=0)
    central = sample[np.sum(((sample - middle) / spread) ** 2, axis=1).argmin()]
    own = np.array([entry.get(free.model) for entry in free.entries], dtype=float)
    starts = _usable(chart, local_at, [own, central])
    if not starts:
        raise ValueError(
            f"The posterior density is zero or not finite at {free.model!r}, and in the middle of "
            "the priors. Check the data, and give the model values that suit them."
        )
    best, others = max(starts, key=lambda start: start.height), []
    for mode in free.model.starting_points():
        named = {locate(free.model, name).name: value for name, value in mode.items()}
        others.append(np.array([named.get(n, best.values[i]) for i, n in enumerate(free.names)]))
    peaks = [_climb(chart, local_at, start) for start in [best, *_usable(chart, local_at, others)]]
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def climb(chart: Chart, local_at: LocalAt, point: np.ndarray) -> Peak:
    """The mode above one point."""
    start = _look(chart, local_at, point)
    assert start is not None
    return _climb(chart, local_at, start)


def _usable(chart: Chart, local_at: LocalAt, starts: list[np.ndarray]) -> list[Peak]:
    found = (_look(chart, local_at, np.asarray(_point_of(chart, values))) for values in starts)
    return [start for start in found if start is not None]


def _climb(chart: Chart, local_at: LocalAt, here: Peak) -> Peak:
    """Fisher's scoring, with shorter steps after one that fails."""
    fraction = 1.0
    for _ in range(_STEPS):
        step = np.linalg.solve(here.precision, here.gradient)
        if step @ here.gradient < _TOLERANCE or fraction < 1e-4:
            break
        step *= fraction * min(1, _REACH / abs(step).max())
        there = _look(chart, local_at, here.point + step)
        if there is not None and there.height > here.height + 0.1 * step @ here.gradient:
            here, fraction = there, min(1.0, 2 * fraction)
        else:
            fraction /= 3
    return here


def _look(chart: Chart, local_at: LocalAt, point: np.ndarray) -> Peak | None:
    """None where the density or its derivatives are not finite."""
    values, slopes, bends, prior, pull, stiffness = parts = jax.device_get(_prior_at(chart, point))
    if not all(np.isfinite(part).all() for part in parts):
        return None
    local = jax.device_get(local_at(values))
    if not np.isfinite(local.value + local.gradient.sum() + local.curvature.sum()):
        return None
    # Where the likelihood presses against an end, the bend of the chart is all of the curvature.
    further = np.maximum(stiffness, 0) + np.maximum(-local.gradient * bends, 0)
    sizes, axes = np.linalg.eigh(local.curvature * np.outer(slopes, slopes) + np.diag(further))
    precision = axes * np.maximum(abs(sizes), _FLATTEST) @ axes.T
    return Peak(
        point, values, local.value + prior, local.gradient * slopes + pull, precision, local
    )


@compiled
def _point_of(chart: Chart, values: Any) -> Vector:
    return chart.coordinates.unconstrain(values)


@compiled
def _prior_at(chart: Chart, point: Any) -> tuple[Any, ...]:
    """The values and the log prior, each with two derivatives. Coordinates do not interact."""
    ones = (jnp.ones_like(point),)
    slopes, bends = jax.jvp(chart.slopes, (point,), ones)
    (prior, pull), (_, change) = jax.jvp(jax.value_and_grad(chart.log_prior), (point,), ones)
    return chart.values(point), slopes, bends, prior, pull, -change
