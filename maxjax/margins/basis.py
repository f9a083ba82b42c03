"""The design matrices of the parameters, stored by site, in memory linear in the sites."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PyTree

from maxjax.margins.links import Link

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Basis(eqx.Module):
    """Each site has a slot for every coefficient that bears on it. An empty slot has value 0.

    `columns` names each slot's coefficient, and `parameter` says which predictor it serves: loc,
    scale, shape or a further one. The first `own` slots hold the coefficients that bear on one site
    alone. `rows` is 1 unless a parameter changes in time.
    """

    values: Float[np.ndarray, "rows sites slots"]
    columns: Int[np.ndarray, "sites slots"]
    parameter: tuple[int, ...] = eqx.field(static=True)
    own: int = eqx.field(static=True)
    link: Link = eqx.field(static=True)

    @property
    def serves(self) -> Float[np.ndarray, "slots predictors"]:
        return np.eye(max(*self.parameter, 2) + 1)[list(self.parameter)]

    def predictors(self, coefficients: PyTree) -> Float[np.ndarray, "predictors rows sites"]:
        """The coefficients must be finite."""
        return ((self.values * coefficients[self.columns]) @ self.serves).transpose(2, 0, 1)

    def parameters(self, coefficients: PyTree) -> PyTree:
        return self.link.parameters(self.predictors(coefficients))

    def only(self, *predictors: int) -> "Basis":
        """With the other predictors held at 0."""
        kept = np.isin(self.parameter, predictors)
        served, own = tuple(np.compress(kept, self.parameter).tolist()), int(kept[: self.own].sum())
        return Basis(self.values[..., kept], self.columns[:, kept], served, own, self.link)

    def at_sites(self, sites: Int[np.ndarray, "some"]) -> "Basis":
        return dataclasses.replace(self, values=self.values[:, sites], columns=self.columns[sites])

    def at_rows(self, rows: Int[np.ndarray, "some"]) -> "Basis":
        changing = len(self.values) > 1
        return dataclasses.replace(self, values=self.values[rows]) if changing else self


def by_site(matrices: Sequence["csr_array"], sites: int, link: Link) -> Basis:
    """The basis of sparse matrices, each with a row per site, or per time and then site."""
    own: list[tuple[np.ndarray, np.ndarray, int]] = []
    rows, shared, start = max(m.shape[0] for m in matrices) // sites, own.copy(), 0
    for parameter, matrix in enumerate(matrices):
        entries, width = matrix.tocoo(), matrix.shape[1]
        nonzero = entries.data != 0
        (row, site), column = np.divmod(entries.row[nonzero], sites), entries.col[nonzero]
        alone = (
            np.bincount(np.unique(site * np.int64(width) + column) % width, minlength=width) == 1
        )
        for parts, kept in ((own, alone[column]), (shared, ~alone[column])):
            pairs, pair = np.unique(
                site[kept] * np.int64(width) + column[kept], return_inverse=True
            )
            holder = pairs // width
            slot = np.arange(len(pairs)) - np.searchsorted(holder, holder)
            values = np.zeros((matrix.shape[0] // sites, sites, slot.max(initial=-1) + 1))
            columns = np.zeros(values.shape[1:], dtype=int)
            values[row[kept], site[kept], slot[pair]] = entries.data[nonzero][kept]
            columns[holder, slot] = start + pairs % width
            parts.append((np.broadcast_to(values, (rows, *columns.shape)), columns, parameter))
        start += width
    every = own + shared
    return Basis(
        np.concatenate([values for values, _, _ in every], axis=2),
        np.hstack([columns for _, columns, _ in every]),
        tuple(parameter for _, columns, parameter in every for _ in columns.T),
        sum(columns.shape[1] for _, columns, _ in own),
        link,
    )
