"""Blocks and partitions of a few sites, and sums over them in log space."""

import functools
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from maxjax.numerics.elementary import exp, log

Block = tuple[int, ...]
PerBlock = Float[Array, "blocks terms replicates"]
Observed = Bool[Array, "size terms replicates"]

LOG_ZERO = -1e300
"""Stands for log 0 where −∞ would turn a product with 0 into NaN."""


@functools.cache
def blocks(size: int) -> tuple[Block, ...]:
    """The non-empty subsets of range(size): by length, then in lexicographic order."""
    return tuple(b for k in range(1, size + 1) for b in itertools.combinations(range(size), k))


def block_sums(values: Float[Array, "size terms replicates"]) -> PerBlock:
    """The sum over each block's sites."""
    return _combine(values, blocks(len(values)))


def singletons(log_blocks: PerBlock, observed: Observed) -> Float[Array, "size terms replicates"]:
    """The entries of the blocks of one site, with log 0 where it is not observed."""
    return jnp.where(observed, log_blocks[: len(observed)], LOG_ZERO)


def is_observed(observed: Observed) -> Bool[Array, "blocks terms replicates"]:
    """Whether all of each block's sites are observed."""
    return block_sums(jnp.where(observed, 0.0, 1.0)) == 0


def log_partition_sum(log_blocks: PerBlock, observed: Observed) -> Float[Array, "terms replicates"]:
    """log Σ over partitions of the observed sites Π over blocks."""
    return log_sum_exp(log_products(log_blocks, observed))


def log_products(log_blocks: PerBlock, observed: Observed) -> Float[Array, "partitions terms n"]:
    """The log of each partition's product. A missing site stands alone, with a factor of 1."""
    alone = np.arange(len(log_blocks))[:, None, None] < len(observed)
    factors = jnp.where(is_observed(observed), log_blocks, np.where(alone, 0.0, LOG_ZERO))
    return _combine(factors, _partitions(len(observed)))


def sum_by_block(values: Float[Array, "partitions terms n"], size: int) -> PerBlock:
    """For each block, the sum over the partitions that contain it."""
    partitions = _partitions(size)
    holders = [[p for p, held in enumerate(partitions) if b in held] for b in range(2**size - 1)]
    return _combine(values, tuple(map(tuple, holders)))


@jax.custom_jvp
def log_sum_exp(values: Float[Array, "terms ..."]) -> Array:
    """Over the first axis, unrolled: XLA vectorises this and not a reduction."""
    largest = functools.reduce(jnp.maximum, values)
    return largest + log(add_up(exp(values - largest)))


@log_sum_exp.defjvp
def _log_sum_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    total = log_sum_exp(*primals)
    return total, add_up(exp(primals[0] - total) * tangents[0])


def add_up(values: Array) -> Array:
    """The sum over a short first axis."""
    return functools.reduce(jnp.add, values)


def _combine(values: Array, groups: tuple[tuple[int, ...], ...]) -> Array:
    """The sum of the rows in each group."""
    if len(groups) <= 7:
        rows = list(values)
        return jnp.stack([functools.reduce(jnp.add, [rows[i] for i in g]) for g in groups])
    incidence = np.array([[i in group for i in range(len(values))] for group in groups], float)
    return jnp.tensordot(incidence, values, axes=1)


@functools.cache
def _partitions(size: int) -> tuple[tuple[int, ...], ...]:
    def divide(sites: Block) -> Iterator[tuple[int, ...]]:
        if not sites:
            yield ()
            return
        for number, block in enumerate(blocks(size)):
            if block[0] == sites[0] and set(block) <= set(sites):
                for rest in divide(tuple(site for site in sites if site not in block)):
                    yield (number, *rest)

    return tuple(divide(tuple(range(size))))
