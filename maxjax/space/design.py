"""A design: sites, and the weighted subsets of them whose densities make up a likelihood."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from maxjax.core import is_concrete, listing
from maxjax.space.sites import Sites, as_sites, locations


class Design(eqx.Module):
    """The terms of a composite log-likelihood, Σ weight · log f(z on subset).

    Args:
        sites: the sites.
        subsets: the terms, each a sequence of sites by position or by name. They may differ in
            size. In an array, −1 pads the end of a short row.
        weights: one for each subset, of either sign, and 1 by default. They may be traced.
    """

    sites: Sites
    subsets: Int[Array, "terms order"]
    weights: Float[Array, "terms"]
    _groups: tuple[Int[Array, "rows"], ...]
    _sizes: tuple[int, ...] = eqx.field(static=True)
    _label: str = eqx.field(static=True)

    def __init__(self, sites: Any, subsets: Any, weights: Any = None) -> None:
        self.sites = as_sites(sites)
        self.subsets = _pad(subsets, self.sites)
        self.weights = _weights(weights, len(self.subsets))
        self._sizes, self._groups = _group(self.subsets, np.arange(len(self.subsets)))
        self._label = "custom"
        refuse_coincident(self.sites)

    @property
    def n_terms(self) -> int:
        """The number of terms, as the papers count them."""
        return self.subsets.shape[0]

    @property
    def order(self) -> int:
        """The number of sites in the largest term."""
        return self.subsets.shape[1]

    def __repr__(self) -> str:
        counts = f"{len(self.sites)} sites, {self.n_terms} terms of order {self.order}"
        return f"Design({self._label}: {counts})"

    def _terms(self) -> list[tuple[Int[Array, "rows size"], Float[Array, "rows"]]]:
        """The subsets to evaluate and their weights, in one array for each size."""
        subsets, weights = jnp.asarray(self.subsets), jnp.asarray(self.weights)
        groups = zip(self._sizes, self._groups, strict=True)
        return [(subsets[rows, :size], weights[rows]) for size, rows in groups]

    def _labelled(self, label: str, cancelled: Any = ()) -> "Design":
        """With a description for summaries, and not evaluating the terms that sum to zero."""
        rows = np.delete(np.arange(self.n_terms), np.asarray(cancelled, dtype=int))
        sizes, groups = _group(self.subsets, rows)
        return self._with(_label=label, _sizes=sizes, _groups=groups)

    def _unlabelled(self) -> "Design":
        """Without static text: compiled code is then shared by all designs of a shape."""
        return self._with(sites=self.sites._unlabelled(), _label="")

    def _with(self, **changes: Any) -> "Design":
        new = object.__new__(Design)
        for name in ("sites", "subsets", "weights", "_groups", "_sizes", "_label"):
            object.__setattr__(new, name, changes.get(name, getattr(self, name)))
        return new


def refuse_coincident(sites: Sites) -> None:
    """Raise if two sites hold the same variable at the same place: they have no joint density."""
    if not is_concrete(sites):
        return
    table = pd.DataFrame(np.column_stack([locations(sites), sites.variable]))
    if (repeats := np.flatnonzero(table.duplicated())).size:
        places = table.to_numpy()
        firsts = [(places == places[i]).all(axis=1).argmax() for i in repeats[:3]]
        pairs = zip(firsts, repeats, strict=False)
        names = "; ".join(f"{sites._label(i)} and {sites._label(j)}" for i, j in pairs)
        raise ValueError(
            f"Coincident sites have no joint density: {names}"
            f"{f' ({len(repeats)} repeats in all)' if len(repeats) > 3 else ''}. "
            "Drop or merge one of each pair, or correct its coordinates."
        )


def _group(subsets: Any, rows: Any) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    counts = (subsets[rows] >= 0).sum(axis=1)
    sizes = tuple(np.unique(counts).tolist())
    return sizes, tuple(rows[counts == size].astype(np.int32) for size in sizes)


def _pad(subsets: Any, sites: Sites) -> Any:
    if not is_concrete(subsets):
        raise ValueError("subsets cannot be traced: build the design first, and pass it to jit.")
    if len(subsets) == 0:
        raise ValueError("subsets is empty: a design needs at least one term.")
    if hasattr(subsets, "ndim") and np.asarray(subsets).dtype.kind in "iu":
        padded = np.asarray(subsets)
    else:
        padded = _positions(subsets, sites)
    if padded.ndim != 2:
        raise ValueError(f"subsets must have shape (terms, order), not {padded.shape}.")
    used, ordered = padded >= 0, np.sort(padded, axis=1)
    faults = {
        f"has a position outside 0 to {len(sites) - 1}": (padded < -1) | (padded >= len(sites)),
        "is empty": ~used.any(axis=1, keepdims=True),
        "has −1 before a site": ~used[:, :-1] & used[:, 1:],
        "holds a site twice": (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0),
    }
    for fault, where in faults.items():
        if (rows := np.flatnonzero(where.any(axis=1))).size:
            raise ValueError(f"Subset {rows[0]}, {padded[rows[0]].tolist()}, {fault}.")
    return padded[:, : used.sum(axis=1).max()].astype(np.int32)


def _positions(subsets: Any, sites: Sites) -> Any:
    if not all(hasattr(subset, "__len__") and not isinstance(subset, str) for subset in subsets):
        raise ValueError("subsets must be a sequence of terms, such as [(0, 1), (1, 2)].")
    by_name = {name: i for i, name in enumerate(sites.names or ())}
    padded = np.full((len(subsets), max(map(len, subsets))), -1)
    for row, subset in zip(padded, subsets, strict=True):
        members = subset.tolist() if hasattr(subset, "tolist") else subset
        found = [s if isinstance(s, int | np.integer) else by_name.get(s) for s in members]
        if None in found:
            unknown = (repr(s) for s, i in zip(members, found, strict=True) if i is None)
            raise ValueError(f"subsets names {listing(unknown)}, which is not among the sites.")
        row[: len(found)] = found
    return padded


def _weights(weights: Any, count: int) -> Any:
    if weights is None:
        return np.ones(count)
    weights = np.asarray(weights, dtype=float) if is_concrete(weights) else jnp.asarray(weights)
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but there are {count} terms.")
    if is_concrete(weights) and not np.isfinite(weights).all():
        raise ValueError(f"The weight of term {np.isfinite(weights).argmin()} is not finite.")
    return weights
