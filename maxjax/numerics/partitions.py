"""Blocks and partitions of a few sites, and sums over them in log space."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from maxjax.numerics.elementary import divide, exp, log, stored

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
    size = len(values)
    holds = [np.array([site in block for block in blocks(size)]) for site in range(size)]
    parts = (jnp.where(held[:, None, None], values[site], 0) for site, held in enumerate(holds))
    return functools.reduce(jnp.add, parts)


def singletons(log_blocks: PerBlock, observed: Observed) -> Float[Array, "size terms replicates"]:
    """The entries of the blocks of one site, with log 0 where it is not observed."""
    return jnp.where(observed, log_blocks[: len(observed)], LOG_ZERO)


def is_observed(observed: Observed) -> Bool[Array, "blocks terms replicates"]:
    """Whether all of each block's sites are observed."""
    return shared_sites(~observed)[0] == 0


def shared_sites(marked: Observed) -> tuple[Array, Array]:
    """The marked sites that each block holds, and all the marked ones, as the bits of a number."""
    whole = add_up(jnp.where(marked, 2 ** np.arange(len(marked))[:, None, None], 0))
    bits = np.array([sum(2**site for site in block) for block in blocks(len(marked))])
    return whole & bits[:, None, None], whole


def log_block(log_blocks: PerBlock, marked: Observed) -> Float[Array, "terms replicates"]:
    """The entry of the block of the marked sites, or 0 if there is none."""
    held, whole = shared_sites(marked)
    return add_up(jnp.where(is_observed(marked) & (held == whole), log_blocks, 0.0))


def log_partition_sum(log_blocks: PerBlock, observed: Observed) -> Float[Array, "terms replicates"]:
    """log Σ over partitions of the observed sites Π over blocks."""
    return _log_sum(log_factors(log_blocks, observed))


def log_factors(log_blocks: PerBlock, observed: Observed) -> PerBlock:
    """What each block adds to a partition. A missing site stands alone, with a factor of 1."""
    alone = np.arange(len(log_blocks))[:, None, None] < len(observed)
    return jnp.where(is_observed(observed), log_blocks, np.where(alone, 0.0, LOG_ZERO))


def log_products(factors: PerBlock) -> Float[Array, "partitions terms replicates"]:
    """The log of each partition's product, from `log_factors`."""
    return _combine(factors, _partitions(len(factors).bit_length()))


def sum_by_block(values: Float[Array, "partitions terms replicates"], size: int) -> PerBlock:
    """For each block, the sum over the partitions that contain it."""
    partitions = _partitions(size)
    holders = [[p for p, held in enumerate(partitions) if b in held] for b in range(2**size - 1)]
    return _combine(values, holders)


def add_up(values: Array) -> Array:
    """The sum over a short first axis, unrolled: XLA vectorises this and not a reduction."""
    return functools.reduce(jnp.add, jnp.unstack(values))


def largest_of(values: Array) -> Array:
    """The maximum over a short first axis."""
    return stored(functools.reduce(jnp.maximum, values))


def _relative_products(factors: PerBlock) -> tuple[Array, Array]:
    """The log of the largest product, and each product over that one."""
    products = log_products(factors)
    largest = largest_of(products)
    return largest, exp(products - largest)


@jax.custom_jvp
def _log_sum(factors: PerBlock) -> Array:
    largest, products = _relative_products(factors)
    return largest + log(add_up(products))


@_log_sum.defjvp
def _log_sum_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A block counts by its share of the sum, so the tangents need not visit the partitions."""
    largest, products = _relative_products(*primals)
    total, size = add_up(products), len(primals[0]).bit_length()
    shares = divide(sum_by_block(products, size), total)
    return largest + log(total), add_up(shares * tangents[0])


def _combine(values: Array, groups: Sequence[Sequence[int]]) -> Array:
    """The sum of the rows in each group."""
    if len(groups) <= 7:
        return jnp.stack([functools.reduce(jnp.add, [values[i] for i in g]) for g in groups])
    incidence = np.array([[i in group for i in range(len(values))] for group in groups], float)
    return jnp.tensordot(incidence, values, axes=1)


@functools.cache
def _partitions(size: int) -> tuple[tuple[int, ...], ...]:
    def cut(sites: Block) -> Iterator[tuple[int, ...]]:
        if not sites:
            yield ()
            return
        for number, block in enumerate(blocks(size)):
            if block[0] == sites[0] and set(block) <= set(sites):
                for rest in cut(tuple(site for site in sites if site not in block)):
                    yield (number, *rest)

    return tuple(cut(tuple(range(size))))
