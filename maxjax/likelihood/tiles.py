"""The terms of a concrete likelihood, in tiles of one shape.

A tile's code takes log z, the kernel's values within each term, and the family's own parameters.
So it depends on the family and the size of a term, and not on the kernel, the margins, the numbers
of sites, replicates and terms, or which parameters are free. Tiles share out the machine's cores.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from maxjax.compute import cores, executable, is_own, on_host
from maxjax.core import entries
from maxjax.kernels import PairValues, over_pairs, term_pairs
from maxjax.likelihood.quiet import Packing, packer
from maxjax.likelihood.slopes import with_slopes
from maxjax.likelihood.terms import Tables, shifted_log_densities
from maxjax.models import Model, PerTerm, Subsets, Values
from maxjax.numerics import stored
from maxjax.optimise import Free
from maxjax.space import Design, Sites, terms_by_size

T = TypeVar("T")

_LANES = 16
"""The replicates in a row of a tile. A term takes as many rows as its replicates need."""
_ROWS = {1: 512, 2: 2048, 3: 256, 4: 64, 5: 96}
"""By the size of a term, and 32 beyond: a tile is a few milliseconds' work."""
_FEW_ROWS = {1: 512, 2: 512, 3: 24}
"""The same for a family whose densities are slow."""
_TERMS = 2**15
"""Terms whose kernel values are held at once."""
_CENSORED = 2**24
"""Terms × replicates × (sites in a term)³ that are packed at once."""
_PAIRS = 2048


class Batch(NamedTuple):
    """Some terms of one size, without the margins' Jacobian. Replicates are filled up with 0.

    `scores` are the derivatives in the model's free parameters, and `in_data` those in the log z
    of each of a term's sites. With a `packing`, each of its cells stands as a term. With a `chain`,
    the scores are in a term's few inputs, and it holds those inputs' derivatives.
    """

    subsets: np.ndarray
    weights: np.ndarray
    logs: Float[np.ndarray, "terms replicates"]
    scores: Float[np.ndarray, "free terms replicates"]
    in_data: Float[np.ndarray, "#size terms replicates"]
    packing: Packing | None = None
    chain: Float[np.ndarray, "terms inputs free"] | None = None

    def unchained(self) -> "Batch":
        if self.chain is None:
            return self
        return self._replace(scores=np.einsum("twf,wtr->ftr", self.chain, self.scores), chain=None)

    def read(self, table: Any) -> Float[np.ndarray, "size terms replicates"]:
        """The entries of a table by site and row that stand beside the `logs`."""
        return _read(table, self.subsets, self.packing)

    def counted(self, values: np.ndarray) -> np.ndarray:
        """Each value times the number of rows for which it stands."""
        return values if self.packing is None else values * self.packing.counts


def can_tile(model: Model, design: Design, *arrays: PyTree) -> bool:
    """A subclass of a user's may read its sites in any way, so it is compiled whole."""
    alone = design.devices == 1 and on_host(model, design, arrays)
    return alone and is_own(type(model)) and model.without_kernel() is not None


def in_lanes(table: Array, fill: float = np.nan) -> Any:
    """The last axis, of replicates, filled up to whole rows of a tile."""
    filled = np.full((*table.shape[:-1], -(-table.shape[-1] // _LANES) * _LANES), fill)
    filled[..., : table.shape[-1]] = table
    return filled


def for_tiles(tables: Tables) -> Tables:
    """The tables `in_lanes`, or if they are censored, with a quiet row at their end."""
    x, logs, level = tables
    if level is None:
        return Tables(in_lanes(x), None if logs is None else in_lanes(logs, 0.0))
    logs = None if logs is None else np.pad(logs, [(0, 0), (0, 1)])  # type: ignore[assignment]
    return Tables(np.pad(x, [(0, 0), (0, 1)], constant_values=level), logs, level)  # type: ignore[arg-type]


def map_batches(
    function: Callable[[Batch], T],
    free: Free,
    tables: Tables,
    design: Design,
    shift: Callable[[int], np.ndarray] = np.zeros,
    in_data: bool = False,
) -> Iterator[T]:
    """`function` of each batch of terms, in an order that the number of cores does not change.

    The tables are `for_tiles`, and `shift(size)` moves each site of a term.
    """

    def prepare(size: int) -> _Tiles:
        with jax.enable_x64(True):
            return _Tiles(free, tables, shift(size), in_data)

    def work(tiles: _Tiles, own: PyTree, at: slice) -> T:
        with np.errstate(all="ignore"), jax.enable_x64(True):
            return function(tiles.batch(*(array[at] for array in own)))

    with ThreadPoolExecutor(cores()) as pool:
        every = (pool.map if len(design.sizes) > 1 else map)(prepare, design.sizes)
        earlier: Iterator[T] = iter(())
        for tiles, (subsets, weights) in zip(every, terms_by_size(design), strict=True):
            for chunk in _slices(len(subsets), _TERMS):
                # The kernel's values for one chunk are found while the one before is at work.
                own = tiles.inputs(design.sites, subsets[chunk]), subsets[chunk], weights[chunk]
                parts = _slices(len(own[0]), tiles.terms)
                begun = (pool.map if len(parts) > 1 else map)(partial(work, tiles, own), parts)
                yield from earlier
                earlier = begun
        yield from earlier


class _Tiles:
    """The code for one family and size of term, and the way in and out of it."""

    def __init__(self, free: Free, tables: Tables, shift: np.ndarray, in_data: bool) -> None:
        x, size = np.asarray(tables.x), len(shift)
        self.free, self.x, self.shift = free, x, shift
        self.level = None if tables.level is None else np.asarray(tables.level)
        self.pack = None if tables.level is None else packer(x, tables.level, _LANES)
        family = free.model.without_kernel()
        self.own, self.family = entries(family), jax.tree.leaves(family)
        self.pairs = size * (size - 1) // 2 * hasattr(family, "of_pair")
        self.rows = (_FEW_ROWS if free.model.quick_order else _ROWS).get(size, 32)
        self.width = self.pairs + len(self.own)
        # A batch is one tile, unless whole terms would leave much of it empty.
        blocks = -(-x.shape[1] // _LANES)
        self.terms = max(1, self.rows * (1 if 4 * blocks <= self.rows else 4) // blocks)
        if self.pack:
            self.terms = max(self.terms, _CENSORED // (max(x.shape[1], 256) * size**3))
        # The fewer of two sets of directions: the free parameters, or the tile's own inputs.
        self.along = min(len(free.entries), self.width)
        self.count = self.along + size * in_data
        self.capacity = (self.width + size) * bool(free.entries or in_data)
        blank = np.empty((size, self.rows, _LANES)), shift, np.empty((self.pairs, self.rows))
        directions = np.empty((self.capacity, self.width + size, self.rows))
        self.code = executable(_tile, family, *blank, directions, np.int32(0), self.level).code

    def inputs(self, sites: Sites, subsets: Subsets) -> Float[np.ndarray, "terms width 1+free"]:
        """The kernel's values and the family's parameters, each followed by its derivatives."""
        free = self.free
        found = np.zeros((len(subsets), self.width, 1 + len(free.entries)))
        if self.pairs:
            pairs = term_pairs(subsets).T.reshape(-1, 2)
            values = with_slopes(_of_pairs, free, sites, pairs, _PAIRS)
            found[:, : self.pairs] = values.reshape(len(subsets), self.pairs, -1)
            for terms, _ in free.model.singular_terms(sites, subsets):
                found[np.asarray(terms)] = np.nan
        for i, own in enumerate(self.own, self.pairs):
            found[:, i, 1:] = [entry.field.path == own.field.path for entry in free.entries]
        return found

    def batch(self, inputs: np.ndarray, subsets: np.ndarray, weights: np.ndarray) -> Batch:
        x, packing, rows = self.x, self.pack and self.pack(subsets), self.rows
        if packing is None:
            places = subsets.T.astype(int)
        else:
            inputs, subsets, weights = (a[packing.terms] for a in (inputs, subsets, weights))
            x, places = (
                _read(x, subsets, packing),
                np.arange(subsets.size).reshape(-1, len(subsets)),
            )
        (terms, size), blocks = subsets.shape, x.shape[-1] // _LANES
        chained, used = self.along < len(self.free.entries), terms * blocks
        term, block = np.divmod(np.arange(used + -used % rows).clip(max=used - 1), blocks)
        places = (places[:, term] * blocks + block).reshape(size, -1, rows)
        directions = np.zeros((self.capacity, self.width + size, rows))
        units = [*range(self.along * chained), *range(self.width, self.width + size)]
        for i, unit in zip(range(self.along * (not chained), self.count), units, strict=False):
            directions[i, unit] = 1.0
        results = []
        for number, at in enumerate(term.reshape(-1, rows)):
            tile, own = x.reshape(-1, _LANES).take(places[:, number], axis=0), inputs[at].T
            tile[:, used - number * rows :] = np.nan
            if not chained:
                directions[: self.along, : self.width] = own[1:]
            given = tile, self.shift, own[0, : self.pairs], directions, np.int32(self.count)
            given += () if self.level is None else (self.level,)  # type: ignore[assignment]
            results.append(np.asarray(self.code(*self.family, *given)[0])[: 1 + self.count])
        found = results[0] if len(results) == 1 else np.concatenate(results, axis=1)
        found = found[:, :used].reshape(1 + self.count, terms, -1)
        logs, singular = found[0], np.isnan(inputs[:, :, :1]).any(axis=1)
        logs = np.where(singular, np.nan, logs) if singular.any() else logs
        scores, in_data = np.split(found[1:], [self.along])
        chain = inputs[:, :, 1:] if chained else None
        return Batch(subsets, weights, logs, scores, in_data, packing, chain)


def _tile(
    family: Model,
    x: Values,
    shift: Float[Array, "size"],
    pairs: Float[Array, "pairs rows"],
    directions: Float[Array, "capacity inputs rows"],
    count: Array,
    level: Array | None,
) -> Float[Array, "1+capacity rows lanes"]:
    """The log densities, and their derivatives along the first `count` of the directions.

    A direction holds changes in the pairs' values, the family's parameters and the sites' log z.
    """
    free, subsets = Free(family), jnp.zeros(x.shape[1::-1], dtype=int)

    def terms(pairs: Array, own: Array, shift: Array) -> PerTerm:
        sites: Any = PairValues(pairs)
        return shifted_log_densities(free.at(own), x, sites, subsets, shift, level)

    at = pairs, free.values(family), shift

    def along_any() -> Array:
        logs, change = jax.linearize(terms, *at)

        # A result is written one turn late: a loop that writes into its input is not vectorised.
        def turn(i: Array, state: tuple[Array, PerTerm]) -> tuple[Array, PerTerm]:
            of_pairs, own, of_x = jnp.split(directions[i], [len(pairs), len(pairs) + len(at[1])])
            return state[0].at[i].set(state[1]), change(of_pairs, own[:, 0], of_x[:, 0])

        blank = jnp.zeros((1 + len(directions), *logs.shape))
        found, last = jax.lax.fori_loop(0, count, turn, (blank, logs))
        return found.at[count].set(last)

    def along_the_pair() -> Array:
        both = jax.jvp(lambda pairs: terms(pairs, *at[1:]), (pairs,), (directions[0, :1],))
        blank = jnp.zeros((1 + len(directions), *both[0].shape))
        return blank.at[0].set(stored(both[0])).at[1].set(stored(both[1]))

    if not len(directions):
        return terms(*at)[None]
    # The commonest case takes half the time without what `linearize` stores.
    if len(pairs) == 1 and not len(at[1]):
        return jax.lax.cond(count == 1, along_the_pair, along_any)
    return along_any()


def _read(table: np.ndarray, subsets: np.ndarray, packing: Packing | None) -> np.ndarray:
    if packing is None:
        return table[subsets.T]
    return table.take(subsets.T[..., None].astype(int) * table.shape[1] + packing.rows)


def _of_pairs(model: Any, sites: Sites, pairs: Subsets) -> Float[Array, "pairs"]:
    return over_pairs(model.of_pair, sites, *pairs.T)


def _slices(count: int, most: int) -> list[slice]:
    return [slice(start, start + most) for start in range(0, count, most)]
