"""The sets in which a parameter between variables lies: one number for two, or a matrix."""

import abc
import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from maxjax.core import Index, Interval, JointConstraint, array_module

Matrix = Float[Array, "variables variables"]
Entries = Float[Array, "entries"]

ROUNDING = 1e-10
_INSIDE = 0.01
"""How far a start on the edge of a set, which has no coordinates, is moved into it."""


class _Between(JointConstraint):
    """A symmetric matrix with a fixed diagonal. One number stands for entry (0, 1) of a 2 × 2."""

    diagonal: float

    @abc.abstractmethod
    def _allows(self, matrix: Matrix) -> Bool[Array, ""]:
        """Whether a finite symmetric matrix with the right diagonal is in the set."""

    @abc.abstractmethod
    def _entry_bounds(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The ends of entry (i, k), given the entries (i, j) and (j, k)."""

    def matrix(self, value: Array) -> Matrix:
        """The whole matrix. Its two triangles count alike, so that a gradient is symmetric."""
        if np.ndim(value) == 0:
            return value * (1 - np.eye(2)) + self.diagonal * np.eye(2)
        eye = np.eye(len(value))
        return (value + value.T) / 2 * (1 - eye) + self.diagonal * eye

    def holds(self, value: Array) -> Bool[Array, ""]:
        xp = array_module(value)
        if not _is_shaped(value):
            return xp.asarray(False)
        finite = xp.isfinite(value)
        matrix = self.matrix(value := xp.where(finite, value, 0.0))
        formed = value.ndim == 0 or (abs(value - matrix) <= ROUNDING * abs(matrix).max()).all()
        return finite.all() & formed & self._allows(matrix)

    def violation(self, value: Array) -> str:
        if value.ndim == 0 or not _is_shaped(value) or not np.allclose(value, self.matrix(value)):
            return ""
        for i, k, j in itertools.permutations(range(len(value)), 3):
            low, high = self._entry_bounds(value[i, j], value[j, k])
            given = all(self.holds(entry) for entry in (value[i, j], value[j, k]))
            if given and not low - ROUNDING <= value[i, k] <= high + ROUNDING:
                return (
                    f" With {value[i, j]:g} at [{i},{j}] and {value[j, k]:g} at [{j},{k}], the "
                    f"entry [{i},{k}] must lie between {low:.4g} and {high:.4g}."
                )
        return ""

    def entries(self, shape: Index) -> list[Index]:
        return [index for index in np.ndindex(shape) if not index or index[0] < index[1]]

    def _filled(self, upper: Entries, shape: Index) -> Array:
        if not shape:
            return upper[0]
        half = jnp.zeros(shape).at[np.triu_indices(shape[0], 1)].set(upper)
        return half + half.T + self.diagonal * np.eye(shape[0])


@dataclasses.dataclass(frozen=True)
class Correlations(_Between):
    """A positive definite correlation matrix: the cosines between unit vectors."""

    diagonal: float = 1.0

    def describe(self) -> str:
        return "in (-1, 1), or a symmetric positive definite matrix with ones on its diagonal"

    def interval(self, index: Index) -> Interval:
        return Interval(-1.0, 1.0)

    def constrain(self, free: Entries, shape: Index) -> Array:
        vectors = _unit_vectors(free, shape[0] if shape else 2)
        return self._filled((vectors.T @ vectors)[np.triu_indices(len(vectors), 1)], shape)

    def unconstrain(self, value: Array) -> Entries:
        return _directions(self.matrix(value))

    def _allows(self, matrix: Matrix) -> Bool[Array, ""]:
        xp = array_module(matrix)
        return (abs(xp.triu(matrix, 1)) < 1).all() & (xp.linalg.eigvalsh(matrix)[0] > 0)

    def _entry_bounds(self, first: Array, second: Array) -> tuple[Array, Array]:
        sines = ((1 - first**2) * (1 - second**2)).clip(0.0) ** 0.5
        return first * second - sines, first * second + sines


@dataclasses.dataclass(frozen=True)
class Distances(_Between):
    """The distances between points: a matrix whose squares are conditionally negative definite."""

    diagonal: float = 0.0

    def describe(self) -> str:
        return (
            "in [0, inf), or a symmetric matrix of such numbers, with zeros on its diagonal, whose "
            "squares are conditionally negative definite"
        )

    def interval(self, index: Index) -> Interval:
        return Interval(0.0)

    def constrain(self, free: Entries, shape: Index) -> Array:
        """Each point has a distance from the first, and a direction."""
        others = shape[0] - 1 if shape else 1
        points = _unit_vectors(free[others:], others) * jnp.exp(free[:others])
        points, (i, j) = jnp.pad(points, [(0, 0), (1, 0)]), np.triu_indices(others + 1, 1)
        return self._filled(jnp.linalg.norm(points[:, i] - points[:, j], axis=0), shape)

    def unconstrain(self, value: Array) -> Entries:
        matrix = jnp.asarray(self.matrix(value))
        lengths = jnp.where(matrix[0, 1:] > 0, matrix[0, 1:], _INSIDE)
        cosines = _gram(matrix) / jnp.outer(lengths, lengths)
        return jnp.concatenate([jnp.log(lengths), _directions(Correlations().matrix(cosines))])

    def is_flat(self, value: Array) -> bool:
        """Whether concrete distances lie on the edge of the set, as when two points coincide."""
        matrix = self.matrix(value)
        least = np.linalg.eigvalsh(_gram(matrix)).min(initial=np.inf)
        return bool(least <= ROUNDING * matrix.max() ** 2)

    def _allows(self, matrix: Matrix) -> Bool[Array, ""]:
        least = array_module(matrix).linalg.eigvalsh(_gram(matrix))[0] if len(matrix) > 2 else 0.0
        return (matrix >= 0).all() & (least >= -ROUNDING * matrix.max() ** 2)

    def _entry_bounds(self, first: Array, second: Array) -> tuple[Array, Array]:
        return abs(first - second), first + second


def _is_shaped(value: Array) -> bool:
    return value.ndim == 0 or (value.ndim == 2 and value.shape[0] == value.shape[1] > 0)


def _gram(distances: Matrix) -> Array:
    """The inner products of the other points, with the origin at the first."""
    squares = distances**2
    return (squares[1:, :1] + squares[:1, 1:] - squares[1:, 1:]) / 2


def _unit_vectors(free: Entries, count: int) -> Matrix:
    """Independent unit vectors, as columns. For two, the cosine is tanh(free)."""
    columns = jnp.eye(count).at[np.triu_indices(count, 1)].set(jnp.sinh(free))
    return columns / jnp.linalg.norm(columns, axis=0)


def _directions(cosines: Matrix) -> Entries:
    """The inverse of `_unit_vectors`, from their inner products."""
    if len(cosines) == 1:
        return jnp.zeros(0)
    least = jnp.linalg.eigvalsh(cosines)[0]
    ridge = jnp.where(least > ROUNDING, 0.0, _INSIDE - least)
    root = jnp.linalg.cholesky(cosines + ridge * np.eye(len(cosines))).T
    return jnp.arcsinh(root / jnp.diagonal(root))[np.triu_indices(len(root), 1)]
