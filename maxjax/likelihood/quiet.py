"""Rows in which all of a censored term's sites are below the threshold share one evaluation."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from maxjax.models import PerTerm, Values

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BLOCKS, _LEAST = 32, 32
"""Traced rows go through in about so many blocks, of at least so many rows."""
_MOST_BITS = 16
"""A gap beyond so many of a term's sites makes a row distinct."""
_KEPT = 32
"""Packings that are kept, since each step of a fit needs the same ones."""


def over_distinct(function: Callable[[Values], PerTerm], x: Values, level: Scalar) -> PerTerm:
    """`function(x)`, for traced terms. Their other rows move to the front, behind a quiet one.

    Blocks that hold no such row are skipped.
    """
    terms, count = x.shape[1:]
    width = max(_LEAST, count // _BLOCKS // 8 * 8)
    if count < 3 * width:
        return function(x)
    distinct = ~(x <= level).all(axis=0)
    places = jnp.where(distinct, jnp.cumsum(distinct, axis=1, dtype=jnp.int32), 0)
    rows = jnp.zeros((terms, count // width + 1, width), jnp.int32)
    rows = (
        rows.reshape(terms, -1)
        .at[np.arange(terms)[:, None], places]
        .set(np.arange(count, dtype=np.int32))
    )
    blocks = jnp.moveaxis(
        jnp.take_along_axis(x, rows[None], 2).reshape(len(x), terms, -1, width), 2, 0
    )

    @jax.checkpoint
    def block(given: tuple[Values, Array]) -> PerTerm:
        return jax.lax.cond(given[1], function, lambda x: jnp.zeros(x.shape[1:]), given[0])

    found = jax.lax.map(block, (blocks, width * np.arange(len(blocks)) <= places.max()))
    return jnp.take_along_axis(found.swapaxes(0, 1).reshape(terms, -1), places, 1)


class Packing(NamedTuple):
    """The distinct rows of some concrete terms, in cells that each belong to one term.

    Each evaluation stands for `counts` rows, of which `rows` is one. The last row of the table is
    the quiet one, and no row of the data. `spread` takes evaluations to rows: all rows first get
    their terms' quiet values, and those that differ then trade them for their own.
    """

    terms: Int[np.ndarray, "cells"]
    rows: Int[np.ndarray, "cells lanes"]
    counts: Float[np.ndarray, "cells lanes"]
    spread: "csr_array"

    def by_row(
        self, values: Float[np.ndarray, "some cells lanes"], chain: np.ndarray | None = None
    ) -> Float[np.ndarray, "some rows"]:
        """For each row, the sum over terms: of the values, or of each cell's times its chain."""
        spread, flat = self.spread, values.reshape(len(values), -1)
        if chain is None:
            sums = spread @ flat.T
        else:
            places = spread.indices // self.rows.shape[1], spread.indptr
            shape = spread.shape[0], len(chain)
            sums = sum(
                type(spread)((spread.data * own[spread.indices], *places), shape) @ chain[:, i]
                for i, own in enumerate(flat)
            )
        return np.vstack([sums[:-1] + sums[-1], 0 * sums[-1]]).T


def packer(x: np.ndarray, level: Scalar, lanes: int) -> Callable[[np.ndarray], Packing]:
    """From subsets to their packing, for a table whose last row is the quiet one."""
    states = np.where(np.isnan(x), np.int8(1), np.int8(2) * (x > level))[:, :-1].tobytes()

    def pack(subsets: np.ndarray) -> Packing:
        members = subsets.astype(np.int32).tobytes()
        return _packing(states, len(x), members, subsets.shape[1], lanes)

    return pack


@functools.lru_cache(_KEPT)
def _packing(states: bytes, sites: int, members: bytes, size: int, lanes: int) -> Packing:
    """A state is 0 for below, 1 for a gap and 2 for above. Quiet rows differ by their gaps."""
    from scipy.sparse import csr_array

    subsets = np.frombuffer(members, np.int32).reshape(-1, size)
    within = np.frombuffer(states, np.int8).reshape(sites, -1)[subsets.T]
    count, every = within.shape[2], np.arange(len(subsets))
    term, row = np.nonzero(within.any(axis=0))
    own = within[:, term, row]
    bits = min(size, _MOST_BITS)
    alike = (own[:bits] < 2).all(axis=0) & ~own[bits:].any(axis=0)
    kind = np.where(alike, 2 ** np.arange(bits) @ own[:bits], 2**bits + row)
    keys = np.append(every, term) * (2**bits + count) + np.append(0 * every, kind)
    keys, first, which = np.unique(keys, return_index=True, return_inverse=True)

    owner, quiet = keys // (2**bits + count), which[: len(every)]
    cells = -(-np.bincount(owner) // lanes)
    place = np.arange(len(keys)) + (lanes * (np.cumsum(cells) - cells) - quiet)[owner]
    rows = np.full(cells.sum() * lanes, count)
    rows[place] = np.append(np.full(len(every), count), row)[first]
    signs = np.repeat([1.0, 1.0, -1.0], [len(every), len(row), len(row)])
    to = (
        np.concatenate([np.full(len(every), count), row, row]),
        place[np.append(which, quiet[term])],
    )
    spread = csr_array((signs, to), shape=(count + 1, len(rows)))
    counts = np.append(np.ones(count), count) @ spread
    return Packing(
        np.repeat(every, cells), rows.reshape(-1, lanes), counts.reshape(-1, lanes), spread
    )
