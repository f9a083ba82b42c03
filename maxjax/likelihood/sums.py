"""The sums over a concrete likelihood's tiles: its value, its scores and their products.

Tiles know nothing of the margins. The scores of their coefficients follow, by the chain rule, from
the derivatives in log z. A term bears on few of the coefficients, however many there are.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PyTree

from maxjax.core import with_fields
from maxjax.likelihood.terms import Tables, exact
from maxjax.likelihood.tiles import Batch, for_tiles, in_lanes, map_batches
from maxjax.margins import GevTransform
from maxjax.models import Model
from maxjax.optimise import Free
from maxjax.space import Design

Places = Int[np.ndarray, "some terms"]
PerTerm = Float[np.ndarray, "some terms replicates"]

_STEP = 1e-4
"""In log z, for second derivatives."""


class Slots(NamedTuple):
    """The derivatives of log z and of the log Jacobian in the coefficients that bear on each site.

    `places` are those coefficients' among all `size` free parameters, with `size` for a fixed one.
    If they are `shared`, every site has the same.
    """

    of_x: Float[np.ndarray, "slots sites replicates"]
    of_jacobian: Float[np.ndarray, "slots sites replicates"]
    places: Int[np.ndarray, "slots sites"]
    size: int
    shared: bool

    def joined(self, parts: list[PerTerm], subsets: np.ndarray) -> tuple[PerTerm, Places]:
        """Derivatives through each site of a term as one array, and their places."""
        if self.shared:
            return sum(parts[1:], parts[0]), self.places[:, subsets[:, 0]]
        return np.concatenate(parts), np.concatenate([self.places[:, at] for at in subsets.T])


def slots_of(margins: GevTransform, data: PyTree, chosen: np.ndarray, first: int) -> Slots:
    """For the `chosen` coefficients, which follow `first` other parameters."""
    size, slopes = first + len(chosen), in_lanes(margins.slopes(data).transpose(0, 3, 2, 1), 0.0)
    place = np.full(len(margins.coefficients), size)
    place[chosen] = np.arange(first, size)
    places, sites = place[margins.basis.columns.T], np.arange(slopes.shape[2])
    if len(chosen) > 2 * len(places):
        return Slots(slopes[0], slopes[1], places, size, False)
    dense = np.zeros((2, len(chosen) + 1, *slopes.shape[2:]))
    for slot, own in enumerate(places):
        dense[:, own - first, sites] += slopes[:, slot]
    return Slots(dense[0, :-1], dense[1, :-1], place[chosen, None] + 0 * sites, size, True)


def sum_values(model: Model, tables: Tables, design: Design) -> Any:
    """The log-likelihood."""
    tables, held = for_tiles(tables), with_fields(Free(model), entries=())
    values = map_batches(lambda batch: _value(model, tables, batch), held, tables, design)
    return sum(values)


def sum_scores(
    free: Free, tables: Tables, design: Design, slots: Slots | None, member: int, step: float
) -> list[Any]:
    """The sums that `scores._one_pass` makes. `by_site` is among them if there is a `step`."""
    tables, own = for_tiles(tables), np.arange(len(free.entries))[:, None]
    size, (sites, columns) = len(own) if slots is None else slots.size, tables.x.shape

    def summed(batch: Batch) -> tuple[float, list[PyTree]]:
        if batch.chain is not None and batch.chain.size and slots is None and not step:
            return _value(free.model, tables, batch), _chained_sums(batch, size)
        subsets, weights, _, scores, in_data, packing, _ = batch.unchained()
        places = own + 0 * subsets[:, 0]
        if slots is not None:
            kept = ~free.model.left_out(tables.x[subsets.T])
            parts = zip(subsets.T, in_data, strict=True)
            through = [slots.of_x[:, at] * g + slots.of_jacobian[:, at] * kept for at, g in parts]
            more, theirs = slots.joined(through, subsets)
            scores, places = np.concatenate([scores, more]), np.concatenate([places, theirs])
        alike, weighted = slots is None or slots.shared, weights[:, None] * scores
        if packing is not None:
            by_row = places[:, 0], packing.by_row(weighted)
        else:
            by_row = (places[:, 0], weighted.sum(axis=1)) if alike else (places, weighted)
        weighted = batch.counted(weighted)
        outer = magnitude = _products(weighted, places, scores, places, alike, size)
        if (weights < 0).any():
            unsigned = np.sign(weights)[:, None] * weighted
            magnitude = _products(unsigned, places, scores, places, alike, size)
        found = [_rows(*by_row), outer, magnitude]
        if step and member < subsets.shape[1]:
            at, rows = own * sites + subsets[:, member], packing and packing.rows
            found.append(_rows(at, step * weighted, rows, columns))
        return _value(free.model, tables, batch), found

    def shift(order: int) -> np.ndarray:
        return np.where(np.arange(order) == member, step, 0.0)

    value, square = 0.0, (size + 1, size + 1)
    shapes = (size + 1, columns), square, square, (size * bool(step), sites, columns)
    sums = scores, outer, magnitude, by_site = [np.zeros(shape) for shape in shapes]
    for part, found in map_batches(summed, free, tables, design, shift, slots is not None):
        value += part
        for total, (places, values) in zip(sums, found, strict=False):
            np.add.at(total.reshape(-1), places, values)
    if step and tables.level is not None:
        # What the quiet rows give a site goes to one of its values below the threshold.
        by_site[:, np.arange(sites), (tables.x <= tables.level).argmax(axis=1)] += by_site[..., -1]
    return [value, scores[:-1], outer[:-1, :-1], magnitude[:-1, :-1], by_site][: 4 + bool(step)]


def sum_curvature(
    model: Model, tables: Tables, design: Design, slots: Slots
) -> tuple[Float[np.ndarray, "size size"], Float[np.ndarray, "2 sites replicates"]]:
    """The coefficients' Hessian if log z were linear in them, by differences in each log z.

    And what multiplies the second derivatives of each log z and log Jacobian in the rest of it.
    """
    tables, held, size = for_tiles(tables), with_fields(Free(model), entries=()), slots.size
    hessian, factors = np.zeros((size + 1, size + 1)), np.zeros((2, *tables.x.shape))

    def add(member: int, step: float) -> None:
        def summed(batch: Batch) -> list[PyTree]:
            subsets, weights, in_data = batch.subsets, batch.weights, batch.in_data
            if member >= subsets.shape[1]:
                return []
            at, slopes = subsets[:, member], weights[:, None] * in_data
            through = [slots.of_x[:, site] * g for site, g in zip(subsets.T, slopes, strict=True)]
            moved = slots.of_x[:, at] / (2 * step), slots.places[:, at]
            kept = weights[:, None] * ~model.left_out(tables.x[subsets.T])
            return [
                _products(*slots.joined(through, subsets), *moved, slots.shared, size),
                _rows(np.stack([at, at + len(tables.x)]), np.stack([slopes[member], kept]) / 2),
            ]

        def shift(order: int) -> np.ndarray:
            return np.where(np.arange(order) == member, step, 0.0)

        for found in map_batches(summed, held, tables, design, shift, in_data=True):
            for total, (places, values) in zip((hessian, factors), found, strict=False):
                np.add.at(total.reshape(-1), places, values)

    for member in range(design.order):
        add(member, _STEP)
        add(member, -_STEP)
    return hessian[:-1, :-1], factors


def _chained_sums(batch: Batch, size: int) -> list[PyTree]:
    """Rows are summed before the chain rule, so that many parameters cost little more than few."""
    chain, packing, weights = batch.chain, batch.packing, batch.weights[:, None, None]
    assert chain is not None
    weighted = weights[:, 0] * batch.scores
    within = np.einsum("vtr,wtr->tvw", batch.counted(weighted), batch.scores)
    if packing is None:
        by_row = np.einsum("twf,wtr->fr", chain, weighted)
    else:
        by_row = packing.by_row(weighted, chain)
        first = np.flatnonzero(np.diff(packing.terms, prepend=-1))
        within, chain, weights = np.add.reduceat(within, first), chain[first], weights[first]
    # Not by BLAS, whose own threads would wait on those of the tiles.
    flat, moved, own = chain.reshape(-1, size), within @ chain, np.arange(size)
    outer = magnitude = np.einsum("if,ig->fg", flat, moved.reshape(-1, size))
    if (weights < 0).any():
        magnitude = np.einsum("if,ig->fg", flat, (np.sign(weights) * moved).reshape(-1, size))
    squares = (_rows(own, matrix, own, size + 1) for matrix in (outer, magnitude))
    return [_rows(own, by_row), *squares]


def _value(model: Model, tables: Tables, batch: Batch) -> float:
    logs = batch.logs
    if tables.log_jacobian is not None:
        left_out = model.left_out(exact(batch.read(tables.x), tables.level))  # type: ignore[arg-type]
        logs = logs + np.where(left_out, 0.0, batch.read(tables.log_jacobian).sum(axis=0))
    return batch.weights @ batch.counted(logs).sum(axis=1)


def _rows(
    rows: np.ndarray, values: np.ndarray, columns: np.ndarray | None = None, width: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Values for some rows of a table, or some columns of those, as flat places and flat values."""
    if columns is None:
        columns = np.arange(width := values.shape[-1])
    return (rows[..., None].astype(int) * width + columns).ravel(), values.ravel()


def _products(
    left: PerTerm, rows: Places, right: PerTerm, columns: Places, alike: bool, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Σ left rightᵀ, as flat places in a matrix and values. Terms that are `alike` share places."""
    if alike:
        rows, columns = rows[:, :1], columns[:, :1]
        values = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
    else:
        values = left.swapaxes(0, 1) @ right.transpose(1, 2, 0)
    return (rows.T[:, :, None] * (size + 1) + columns.T[:, None]).ravel(), values.ravel()
