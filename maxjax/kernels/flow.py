"""A deformation of a line or a plane: small steps along a velocity field that knots define.

The field is an affine part A plus the smoothest g that takes given values at the knots, in the
norm of the kernel (1 + r) exp(−r). That norm bounds the slope of g everywhere. So a step can be
kept shorter than one over the field's greatest slope, which makes it one-to-one and onto.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from maxjax.core import xp
from maxjax.kernels.base import away_from_zero

Knots = tuple[tuple[float, ...], ...]
Warp = Float[Array, "knots-2 dimensions"]

_STEPS = 16


class _Basis(NamedTuple):
    """`knots` have mean 0 and mean square 1. The last two are linear maps of the warp."""

    centre: np.ndarray
    radius: float
    knots: Float[np.ndarray, "knots dimensions"]
    gram: Float[np.ndarray, "knots knots"]
    bumps: Float[np.ndarray, "knots dimensions warp"]
    affine: Float[np.ndarray, "1+dimensions dimensions warp"]


def flow(knots: Knots, warp: Warp, point: Float[Array, "dimensions"]) -> Array:
    """Where a point ends."""
    basis, (bumps, affine, bending) = _basis(knots), _field(knots, warp)
    # The greatest slope is at most |A| + |g|, whose square is at most twice the sum of theirs.
    length = jax.lax.rsqrt(_STEPS**2 + 2 * (jnp.sum(affine[1:] ** 2) + bending))
    start = (point - basis.centre) / basis.radius

    def step(_: int, moved: Array) -> Array:
        r = away_from_zero(jnp.sqrt, jnp.sum((start + moved - basis.knots) ** 2, axis=1), 0.0)
        velocity = ((1 + r) * jnp.exp(-r)) @ bumps + affine[0] + (start + moved) @ affine[1:]
        return moved + length * velocity

    return point + basis.radius * jax.lax.fori_loop(0, _STEPS, step, jnp.zeros_like(start))


def roughness(knots: Knots, warp: Warp) -> Scalar:
    """|g|², plus the squared shear of A. It is 0 only for a shift, a turn or a change of scale."""
    _, affine, bending = _field(knots, warp)
    strain, size = (affine[1:] + affine[1:].T) / 2, len(knots[0])
    return bending + xp.sum((strain - xp.trace(strain) / size * np.eye(size)) ** 2)


def _field(knots: Knots, warp: Warp) -> tuple[Array, Array, Scalar]:
    basis, flat = _basis(knots), xp.ravel(warp)
    bumps, affine = xp.matmul(basis.bumps, flat), xp.matmul(basis.affine, flat)
    return bumps, affine, xp.sum(bumps * xp.matmul(basis.gram, bumps))


@functools.lru_cache(64)
def _basis(given: Knots) -> _Basis:
    """The warp holds the velocities of all knots but the last two, which it leaves at rest.

    The shift, turn and growth that best match those velocities are then taken from them all.
    """
    points = np.array(given)
    (count, size), centre = points.shape, points.mean(axis=0)
    radius = float(np.sqrt(points.var(axis=0).sum()))
    knots = (points - centre) / radius
    motions = [np.tile(axis, count) for axis in np.eye(size)] + [knots.ravel()]
    motions += [(knots[:, ::-1] * [-1, 1]).ravel()] if size == 2 else []
    # These are orthogonal, and each has a squared length of `count`.
    velocities = (np.eye(knots.size) - np.transpose(motions) @ motions / count)[:, : -2 * size]
    r = np.linalg.norm(knots[:, None] - knots, axis=-1)
    gram, linear = (1 + r) * np.exp(-r), np.column_stack([np.ones(count), knots])
    system = np.block([[gram, linear], [linear.T, np.zeros((size + 1, size + 1))]])
    solved = np.tensordot(np.linalg.inv(system)[:, :count], velocities.reshape(count, size, -1), 1)
    return _Basis(centre, radius, knots, gram, solved[:count], solved[count:])
