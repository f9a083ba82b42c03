"""The design matrices of the GEV parameters, stored by site, in memory linear in the sites."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PyTree

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Basis(eqx.Module):
    """Each site has a slot for every coefficient that bears on it. An empty slot has value 0.

    `columns` names each slot's coefficient, and `parameter` says whether it serves loc, scale or
    shape. The first `own` slots hold the coefficients that bear on one site alone. `rows` is 1
    unless a parameter changes in time.
    """

    values: Float[np.ndarray, "rows sites slots"]
    columns: Int[np.ndarray, "sites slots"]
    parameter: tuple[int, ...] = eqx.field(static=True)
    own: int = eqx.field(static=True)

    @property
    def serves(self) -> Float[np.ndarray, "slots 3"]:
        return np.eye(3)[list(self.parameter)]

    def parameters(self, coefficients: PyTree) -> Float[np.ndarray, "3 rows sites"]:
        """loc, scale and shape, on the identity link. The coefficients must be finite."""
        return ((self.values * coefficients[self.columns]) @ self.serves).transpose(2, 0, 1)

    def at_sites(self, sites: Int[np.ndarray, "some"]) -> "Basis":
        return dataclasses.replace(self, values=self.values[:, sites], columns=self.columns[sites])

    def at_rows(self, rows: Int[np.ndarray, "some"]) -> "Basis":
        changing = len(self.values) > 1
        return dataclasses.replace(self, values=self.values[rows]) if changing else self


def by_site(matrices: Sequence["csr_array"], sites: int) -> Basis:
    """The basis of three sparse matrices, each with a row per site, or per time and then site."""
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
            links, link = np.unique(
                site[kept] * np.int64(width) + column[kept], return_inverse=True
            )
            holder = links // width
            slot = np.arange(len(links)) - np.searchsorted(holder, holder)
            values = np.zeros((matrix.shape[0] // sites, sites, slot.max(initial=-1) + 1))
            columns = np.zeros(values.shape[1:], dtype=int)
            values[row[kept], site[kept], slot[link]] = entries.data[nonzero][kept]
            columns[holder, slot] = start + links % width
            parts.append((np.broadcast_to(values, (rows, *columns.shape)), columns, parameter))
        start += width
    every = own + shared
    return Basis(
        np.concatenate([values for values, _, _ in every], axis=2),
        np.hstack([columns for _, columns, _ in every]),
        tuple(parameter for _, columns, parameter in every for _ in columns.T),
        sum(columns.shape[1] for _, columns, _ in own),
    )
