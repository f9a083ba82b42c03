"""The mode of a posterior and its curvature there, which say where a sampler should look."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from maxjax.bayes.priors import Points
from maxjax.bayes.target import Parametrisation
from maxjax.compute import compiled
from maxjax.core import locate
from maxjax.optimise import Coordinates, Limits, Local, Objective, Task, Vector, ascend

LocalAt = Callable[[PyTree], Local]

_STEPS = 80
_TOLERANCE = 0.01
"""Of the squared distance from the mode, in standard deviations."""
_FLATTEST = 0.05
"""The least curvature in the parametrisation's coordinates, where a step of 1 is a large change."""


class Mode(NamedTuple):
    """A point in free coordinates, with the log posterior there. `local` is the likelihood's."""

    point: np.ndarray
    values: Vector
    log_density: float
    gradient: np.ndarray
    precision: np.ndarray
    local: Local

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.log_density - np.linalg.slogdet(self.precision)[1] / 2


def find_modes(parametrisation: Parametrisation, local_at: LocalAt, sample: Points) -> list[Mode]:
    """The modes, largest first, above the model's values or the priors' middle, if that is higher.

    A family or a prior with several modes adds a start for each. No point is tried that is far from
    these, since a likelihood is slow where it is tiny.
    """
    free, middle = parametrisation.priors.free, np.median(sample, axis=0)
    spread = sample.std(axis=0)
    central = sample[np.sum(((sample - middle) / spread) ** 2, axis=1).argmin()]
    own = np.array([entry.get(free.model) for entry in free.entries], dtype=float)
    starts = _usable(parametrisation, local_at, [own, central])
    if not starts:
        raise ValueError(
            f"The posterior density is zero or not finite at {free.model!r}, and in the middle of "
            "the priors. Check the data, and give the model values that suit them."
        )
    best, others = max(starts, key=lambda start: start.log_density), []
    for mode in free.model.starting_points():
        named = {locate(free.model, name).name: value for name, value in mode.items()}
        others.append(np.array([named.get(n, best.values[i]) for i, n in enumerate(free.names)]))
    modes = [
        climb(parametrisation, local_at, start.point)
        for start in [best, *_usable(parametrisation, local_at, others)]
    ]
    left = []
    for i, draws in enumerate(sample.T):
        peaks = [np.where(np.arange(len(own)) == i, peak, best.values) for peak in _peaks(draws)]
        for start in _usable(parametrisation, local_at, peaks):
            modes.append(top := climb(parametrisation, local_at, start.point))
            # A climb can leap a valley, and the start must then stand for its own hill.
            way = np.linspace(start.point, top.point, 10)[1:-1]
            seen = (_look(parametrisation, local_at, point) for point in way)
            if any(here is None or here.log_density < start.log_density - 1 for here in seen):
                left.append(start)
    return sorted(modes, key=lambda mode: -mode.log_mass) + left


def climb(parametrisation: Parametrisation, local_at: LocalAt, point: np.ndarray) -> Mode:
    """The mode above one point."""
    ends = np.full((4, len(point)), np.inf) * [[-1], [1], [-1], [1]]
    ones = np.ones(len(point))
    plain = Coordinates(Limits(*ends), 0 * ones, ones, ones > 0, ())  # type: ignore[arg-type]
    task = Task(plain, ones < 0, np.asarray(_TOLERANCE), np.asarray(_STEPS), np.zeros(()))  # type: ignore[arg-type]
    end = ascend(_LogPosterior(parametrisation, local_at), task, point, point).point  # type: ignore[arg-type]
    mode = _look(parametrisation, local_at, np.asarray(end))
    assert mode is not None
    return mode


def _peaks(draws: np.ndarray) -> list[float]:
    """Where draws are densest on each side of every deep valley. With no valley, nowhere."""
    edges = np.quantile(draws, np.linspace(0, 1, 51))
    widths = np.diff(edges)
    left, right = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
    valley = widths > 4 * np.maximum(left, right)
    hills = np.split(np.arange(len(widths)), np.flatnonzero(np.diff(valley)) + 1)[::2]
    tops = [hill[widths[hill].argmin()] for hill in hills if valley.any()]
    return [(edges[top] + edges[top + 1]) / 2 for top in tops]


def _usable(
    parametrisation: Parametrisation, local_at: LocalAt, starts: list[np.ndarray]
) -> list[Mode]:
    found = (
        _look(parametrisation, local_at, np.asarray(_point_of(parametrisation, values)))
        for values in starts
    )
    return [start for start in found if start is not None]


class _LogPosterior(Objective):
    """In the parametrisation's coordinates, with its Laplace precision as the curvature."""

    parametrisation: Parametrisation
    local_at: LocalAt

    def local(self, values: Vector) -> Local:
        size, here = len(values), _look(self.parametrisation, self.local_at, np.asarray(values))
        if here is None:
            here = Mode(np.zeros(size), values, np.nan, np.zeros(size), np.eye(size), self)  # type: ignore[arg-type]
        value, precision = np.asarray(here.log_density), here.precision
        return Local(value, here.gradient, precision, precision, 0 * precision, np.ones(()))  # type: ignore[arg-type]


def _look(parametrisation: Parametrisation, local_at: LocalAt, point: np.ndarray) -> Mode | None:
    """None where the density or its derivatives are not finite."""
    values, slopes, bends, prior, prior_slope, stiffness = parts = jax.device_get(
        _prior_at(parametrisation, point)
    )
    if not all(np.isfinite(part).all() for part in parts):
        return None
    local = jax.device_get(local_at(values))
    if not np.isfinite(local.value + local.gradient.sum() + local.curvature.sum()):
        return None
    # Where the likelihood presses against an end, the coordinates' bend is all of the curvature.
    further = np.maximum(stiffness, 0) + np.maximum(-local.gradient * bends, 0)
    sizes, axes = np.linalg.eigh(local.curvature * np.outer(slopes, slopes) + np.diag(further))
    precision = axes * np.maximum(abs(sizes), _FLATTEST) @ axes.T
    return Mode(
        point, values, local.value + prior, local.gradient * slopes + prior_slope, precision, local
    )


@compiled
def _point_of(parametrisation: Parametrisation, values: PyTree) -> Vector:
    return parametrisation.coordinates.unconstrain(values)


@compiled
def _prior_at(parametrisation: Parametrisation, point: PyTree) -> tuple[Vector, ...]:
    """The values and the log prior, each with two derivatives. Coordinates do not interact."""
    ones = (jnp.ones_like(point),)
    slopes, bends = jax.jvp(parametrisation.slopes, (point,), ones)
    (prior, prior_slope), (_, change) = jax.jvp(
        jax.value_and_grad(parametrisation.log_prior), (point,), ones
    )
    return parametrisation.values(point), slopes, bends, prior, prior_slope, -change
