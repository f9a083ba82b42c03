"""A Gaussian vector conditioned on every block of its sites, each block from a smaller one."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from maxjax.numerics.elementary import take
from maxjax.numerics.plackett import TINY_VARIANCE


class Conditional(NamedTuple):
    """For all blocks of one size: their own density, and the law of the sites outside them.

    Attributes:
        log_scale: the log of the factor in front of the block's density.
        q: the quadratic form of the block's values.
        residual: the values outside the block, less their conditional mean.
        covariance: their conditional covariance.
    """

    log_scale: Float[Array, "blocks terms #replicates"]
    q: Float[Array, "blocks terms #replicates"]
    residual: Float[Array, "outside blocks terms replicates"]
    covariance: Float[Array, "outside outside blocks terms 1"]


def all_blocks(singles: Conditional) -> list[Conditional]:
    """The conditionals of the blocks of each size from 1 up, given those of size 1."""
    size = len(singles.residual) + 1
    floor = TINY_VARIANCE * jax.lax.stop_gradient(singles.covariance).max(axis=(0, 1, 2)) + 1e-100
    levels = [_floored(singles, floor)]
    for k in range(1, size):
        level = levels[-1]
        parent, new, kept = _descent(size, k)
        variance = take(level.covariance, new, new, parent)
        residual = take(level.residual, new, parent)
        cross = take(level.covariance, kept, new, parent)
        slope = cross / variance
        following = Conditional(
            take(level.log_scale, parent) - jnp.log(variance) / 2,
            take(level.q, parent) + residual**2 * (1 / variance),
            take(level.residual, kept, parent) - slope * residual,
            take(level.covariance, kept[:, None], kept, parent) - slope[:, None] * cross,
        )
        levels.append(_floored(following, floor))
    return levels


@functools.cache
def joined(size: int, k: int, count: int) -> Int[np.ndarray, "choices blocks"]:
    """Where each block of k sites stands among those of k + count, once more sites join it.

    The rows follow `itertools.combinations` of the sites outside the block.
    """
    larger = _blocks(size, k + count)
    columns = [
        [larger.index(tuple(sorted(block + more))) for more in itertools.combinations(rest, count)]
        for block, rest in zip(_blocks(size, k), _outside(size, k), strict=True)
    ]
    return np.array(columns, dtype=int).T


def outside(size: int, k: int) -> Int[np.ndarray, "outside blocks"]:
    """The sites outside each block of k."""
    return np.array(_outside(size, k), dtype=int).T


def _floored(level: Conditional, floor: Array) -> Conditional:
    diagonal = np.eye(len(level.covariance), dtype=bool)[:, :, None, None, None]
    low = diagonal & (level.covariance < floor)
    return level._replace(covariance=jnp.where(low, floor, level.covariance))


def _blocks(size: int, k: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations(range(size), k))


def _outside(size: int, k: int) -> list[list[int]]:
    return [[i for i in range(size) if i not in block] for block in _blocks(size, k)]


@functools.cache
def _descent(size: int, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For blocks of k + 1: the block less its last site, and places among that one's outsiders."""
    smaller, rests = _blocks(size, k), _outside(size, k)
    parent = [smaller.index(block[:-1]) for block in _blocks(size, k + 1)]
    new = [rests[p].index(block[-1]) for p, block in zip(parent, _blocks(size, k + 1), strict=True)]
    kept = [[i for i in range(size - k) if i != place] for place in new]
    return np.array(parent), np.array(new), np.array(kept, dtype=int).T
