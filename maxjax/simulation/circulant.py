"""Exact Gaussian fields on a regular grid, by circulant embedding (Wood and Chan, 1994).

The kernel is continued beyond the grid until it is periodic on a torus, where the Fourier transform
diagonalises it. Every continuation is exact on the grid, provided that no eigenvalue is negative.
Two are tried on each torus: a smooth blend of the kernel's periodic copies, and Stein's (2002)
cut-off, which suits long ranges and variograms without a sill.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from maxjax.compute import compiled
from maxjax.core import is_concrete
from maxjax.numerics import map_chunks, variates
from maxjax.simulation import grids
from maxjax.simulation.gaussian_fields import Positions, is_intrinsic, kernel
from maxjax.space import Sites

Shape = tuple[int, ...]
Lags = Float[Array, "... axes"]

_ROUNDING = 1e-11
"""Negative eigenvalues are rounding if to drop them moves no covariance by this share of the
largest."""

_MOST_NODES = 2**24
"""No larger torus is tried, but for the two smallest."""


class Circulant(NamedTuple):
    """A periodic field, plus a random plane.

    `amplitudes` are NaN if there is no embedding. `table` holds the kernel at every lag, with lag 0
    in its middle, and the difference of two sites' `offsets` leads from there to theirs.
    """

    nodes: Int[Array, "sites axes"]
    amplitudes: Float[Array, "*torus"]
    tilt: Float[Array, "axes axes"]
    table: Float[Array, "lags"]
    offsets: Int[Array, "sites"]

    def exists(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.amplitudes).all()

    def draw(self, key: PRNGKeyArray) -> Float[Array, "sites"]:
        """By Hartley's transform, which is real. The grid lies in the half that `rfftn` gives."""
        waves = jnp.fft.rfftn(self.amplitudes * variates.normal(key, self.amplitudes.shape))
        waves, slope = waves[*self.nodes.T], variates.normal(key, (len(self.tilt),), stream=1)
        return waves.real + waves.imag + (self.nodes * (self.tilt @ slope)).sum(axis=1)

    def between(self, i: Positions, j: Positions) -> Array:
        return self.table[self.offsets[i] - self.offsets[j] + len(self.table) // 2]


def circulant(family: Any, sites: Sites, order: Int[np.ndarray, "sites"]) -> Circulant:
    """At the sites in this order, on the smallest torus that will do, or a fixed one if traced."""
    grids.require_stationary(family)
    grid = grids.grid_of(sites)
    grid = grid._replace(nodes=grid.nodes[order])
    if not is_concrete(family):
        return _embed(family, grid, _torus(grid.shape, grid.steps @ grid.steps.T, 2.0))[0]
    with jax.core.eval_context():
        for torus in _tori(grid.shape, np.asarray(compiled(grids.metric)(family, grid.steps))):  # type: ignore[arg-type]
            field, found = _embed(family, grid, torus)
            if found:
                return field
    raise grids.NoEmbedding(
        f"the kernel's embedding has negative eigenvalues on every torus up to "
        f"{' × '.join(map(str, torus))}, as happens if it is smooth and its range is long"
    )


def _tori(shape: Shape, metric: np.ndarray) -> Iterator[Shape]:
    yield from dict.fromkeys([_torus(shape, metric, 0.0), _torus(shape, metric, 1.05)])
    wider = (_torus(shape, metric, 2 * 1.5**power) for power in range(-1, 9))
    yield from (torus for torus in wider if math.prod(torus) <= _MOST_NODES)


def _torus(shape: Shape, metric: np.ndarray, radius: float) -> Shape:
    """At least twice the grid, and with room beside it for `radius` times its diameter."""
    from scipy.fft import next_fast_len

    extent = np.array(shape) - 1
    diameter = math.sqrt(_squares(_corners(shape), metric).max())
    room = np.maximum(radius * diameter * np.sqrt(np.diag(np.linalg.inv(metric))), shape)
    return tuple(next_fast_len(math.ceil(size), real=True) for size in extent + room)


@compiled
def _embed(family: Any, grid: grids.Grid, torus: Shape) -> tuple[Circulant, Array]:
    def at_lag(lag: Lags) -> Scalar:
        return kernel(family, *grids.ends((lag[:, None] * grid.steps).sum(axis=0)))

    def at_lags(lags: Lags) -> Array:
        flat = lags.reshape(-1, len(torus))
        return map_chunks(lambda some: jax.vmap(at_lag)(some[0]), (flat,), 2**14)

    shape, size, intrinsic = np.array(grid.shape), np.array(torus), is_intrinsic(family)
    cut_off, level, tilt = _cut_off(
        at_lag,
        grids.metric(family, grid.steps),  # type: ignore[arg-type]
        shape,
        size,
        intrinsic,  # type: ignore[arg-type]
    )

    def add_copy(total: Array, shift: Array) -> tuple[Array, None]:
        lags = _indices(torus) - shift
        values = at_lags(lags).reshape(torus)
        part = jnp.clip((abs(lags) - (shape - 1)) / (size - 2 * (shape - 1)), 0, 1)
        blended = values * jax.nn.sigmoid(1 / part - 1 / (1 - part)).prod(axis=-1)
        return total + jnp.stack([blended, cut_off(lags, values)]), None

    shifts = np.array(list(itertools.product(*((0, side) for side in torus))))
    both = jax.lax.scan(add_copy, jnp.zeros((2, *torus)), shifts)[0].at[1].add(level)  # type: ignore[arg-type]
    spectra = jax.lax.map(lambda one: jnp.fft.fftn(one).real.ravel() / one.size, both)
    spectra = spectra.at[:, 0].set(0.0) if intrinsic else spectra
    table = at_lags(_indices(tuple(2 * shape - 1)) - (shape - 1))
    valid = jnp.maximum(-spectra, 0).sum(axis=1) <= _ROUNDING * abs(table).max()
    valid &= jnp.isfinite(spectra).all(axis=1)
    spectrum = jnp.where(valid[0], spectra[0], jnp.where(valid[1], spectra[1], jnp.nan))
    amplitudes = jnp.sqrt(jnp.maximum(spectrum, 0)).reshape(torus)
    offsets = jnp.ravel_multi_index(tuple(grid.nodes.T), tuple(2 * shape - 1), mode="clip")
    tilt, nodes = jnp.where(valid[0], 0.0, tilt), jnp.asarray(grid.nodes)
    return Circulant(nodes, amplitudes, tilt, table, offsets.astype(jnp.int32)), valid.any()


def _cut_off(
    at_lag: Callable[[Lags], Scalar], metric: Array, shape: Any, size: Any, intrinsic: bool
) -> tuple[Callable[[Lags, Array], Array], Scalar, Array]:
    """A kernel of compact support, and the constant and the random plane that it lacks.

    With t the distance over the grid's diameter, and φ the kernel, it is φ(t) + a₀ + a₂t² up to 1,
    and then b(R − t)³ / t up to R, which is as large as the torus allows. The two parts join with
    two derivatives, or with one where a₂ must be 0: a plane has a variogram, but no correlation.
    """
    corners = jnp.asarray(_corners(shape))
    squares = _squares(corners, metric)
    unit = metric / squares.max()
    radius = ((size - (shape - 1)) / jnp.sqrt(jnp.diag(jnp.linalg.inv(unit)))).min()
    radius = jnp.where(radius > 1, radius, jnp.nan)

    def with_slope(t: Scalar) -> tuple[Scalar, Scalar]:
        return jax.jvp(lambda t: at_lag(t * corners[squares.argmax()]), (t,), (1.0,))

    (value, slope), (_, bend) = jax.jvp(with_slope, (1.0,), (1.0,))
    fall = (radius - 1) ** 2 * (radius + 2)
    most = -slope / fall
    b = jnp.minimum((bend - slope) / (3 * radius * (radius**2 - 1)), most) if intrinsic else most
    a2 = jnp.maximum(most - b, 0) * fall / 2
    a0 = b * (radius - 1) ** 3 - value - a2

    def cut_off(lags: Lags, values: Array) -> Array:
        t = jnp.sqrt(_squares(lags, unit))
        return jnp.where(t <= 1, values + a0 + a2 * t**2, b * jnp.maximum(radius - t, 0) ** 3 / t)

    return cut_off, -a0, jnp.sqrt(2 * a2) * jnp.linalg.cholesky(unit)


def _corners(shape: Any) -> Float[np.ndarray, "corners axes"]:
    """The longest lags."""
    return np.array(list(itertools.product(*((1.0 - n, n - 1.0) for n in shape))))


def _squares(lags: Any, metric: Any) -> Any:
    axes = range(len(metric))
    return sum(lags[..., i] * metric[i, j] * lags[..., j] for i in axes for j in axes)


def _indices(shape: Shape) -> Lags:
    return jnp.stack(jnp.indices(shape, dtype=float), axis=-1)
