"""A design: sites, and the weighted subsets of them whose densities make up a likelihood."""

import hashlib
import itertools
from collections.abc import Collection, Hashable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, Scalar
from numpy.typing import ArrayLike

from maxjax.core import array_module, is_concrete, with_fields, xp
from maxjax.space.sites import Sites, SitesLike, as_sites, locations, site_label, site_positions

Terms = Sequence[Collection[Hashable]] | np.ndarray | Array
S = TypeVar("S", Sites, "Design")

_CENSORED = ", censored at "


class Design(eqx.Module):
    """The terms of a composite log-likelihood, Σ weight · log f(z on subset).

    Args:
        sites: the sites.
        subsets: the terms, each a sequence of sites by position or by name. They may differ in
            size. In an array, −1 pads the end of a short row.
        weights: one for each subset, of either sign, and 1 by default. They may be traced.

    Examples:
        >>> mj.Design([0.0, 1.0, 3.0], [(0, 1), (0, 1, 2)], weights=[1.0, 0.5])
        Design(custom: 3 sites, 2 terms of order 3)
    """

    sites: Sites
    subsets: Int[Array, "terms order"]
    weights: Float[Array, "terms"]
    threshold: Scalar | None
    # The rest is not public. Only the terms in `rows_by_size` are evaluated: the others cancel.
    rows_by_size: tuple[Int[Array, "rows"], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    label: str = eqx.field(static=True, default="custom")
    devices: int = eqx.field(static=True, default=1)

    def __init__(self, sites: SitesLike, subsets: Terms, weights: ArrayLike | None = None) -> None:
        self.sites = as_sites(sites)
        self.subsets = _pad(subsets, self.sites)
        self.weights = _weights(weights, len(self.subsets))
        self.threshold = None
        self.sizes, self.rows_by_size = _group(self.subsets, np.arange(len(self.subsets)))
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
        return f"Design({self.label}: {counts})"


def censored(design: Design, threshold: float) -> Design:
    """The design, with each value at or below a threshold counting only as below it.

    A term is then the model's CDF, differentiated in the sites that are above (Ledford and Tawn,
    1996). So only large values need to follow the model, and the data may be daily.

    Args:
        design: any design.
        threshold: a probability. Each site is censored at that quantile of its margin, which is
            −1 / log(threshold) on the unit Fréchet scale.

    Returns:
        A design, which has that `threshold`.

    Examples:
        >>> mj.censored(mj.pairwise([0.0, 1.0, 3.0]), 0.98)
        Design(pairwise, censored at 0.98: 3 sites, 3 terms of order 2)
    """
    require_design(design)
    label = design.label.partition(_CENSORED)[0] + _CENSORED
    if not is_concrete(threshold):
        return with_fields(design, threshold=threshold, label=label + "a traced threshold")
    threshold = check_threshold(threshold)
    return with_fields(design, threshold=np.array(threshold), label=f"{label}{threshold:g}")


def check_threshold(threshold: float) -> float:
    if np.ndim(threshold) != 0 or np.asarray(threshold).dtype.kind != "f" or not 0 < threshold < 1:
        raise ValueError(
            f"threshold must be a probability between 0 and 1, such as 0.98, not {threshold!r}."
        )
    return float(threshold)


def require_design(design: object, uncensored: str = "") -> None:
    """Raise unless it is a design, and one with no threshold if that is what `uncensored` needs."""
    if not isinstance(design, Design):
        raise ValueError(
            f"design must be a Design, such as vecchia(sites), not {type(design).__name__}."
        )
    if uncensored and design.threshold is not None:
        raise ValueError(f"{uncensored} cannot take a censored design. Only a likelihood can.")


def terms_by_size(design: Design) -> list[tuple[Int[Array, "rows size"], Float[Array, "rows"]]]:
    """The subsets to evaluate and their weights, in one array for each size."""
    subsets, weights = xp.asarray(design.subsets), xp.asarray(design.weights)
    groups = zip(design.sizes, design.rows_by_size, strict=True)
    return [(subsets[rows, :size], weights[rows]) for size, rows in groups]


def labelled(design: Design, label: str, cancelled: ArrayLike = ()) -> Design:
    """The design with a description for summaries, and not evaluating terms that sum to zero."""
    rows = np.delete(np.arange(design.n_terms), np.asarray(cancelled, dtype=int))
    sizes, groups = _group(design.subsets, rows)
    return with_fields(design, label=label, sizes=sizes, rows_by_size=groups)


def unlabelled(value: S) -> S:
    """Sites or a design without their static text, so that all of a shape share compiled code."""
    if isinstance(value, Design):
        return with_fields(value, sites=unlabelled(value.sites), label="")
    return with_fields(value, names=None, variables=tuple(range(len(value.variables))))


def refuse_coincident(sites: Sites) -> None:
    """Raise if two sites hold the same variable at the same place: they have no joint density."""
    if not is_concrete(sites):
        return
    keys = locations(sites) * len(sites.variables) + sites.variable
    _, firsts, key = np.unique(keys, return_index=True, return_inverse=True)
    if (repeats := np.flatnonzero(firsts[key] != np.arange(len(sites)))).size:
        pairs = ((site_label(sites, firsts[key[i]]), site_label(sites, i)) for i in repeats[:3])
        names = "; ".join(f"{first} and {repeat}" for first, repeat in pairs)
        raise ValueError(
            f"Coincident sites have no joint density: {names}"
            f"{f' ({len(repeats)} repeats in all)' if len(repeats) > 3 else ''}. "
            "Drop or merge one of each pair, or correct its coordinates."
        )


def fingerprint(*arrays: ArrayLike) -> str:
    """A hash of some arrays' shapes and values, or nothing if traced. Saved files hold it."""
    if not is_concrete(arrays):
        return ""
    digest = hashlib.sha256()
    for array in arrays:
        array = np.asarray(array, dtype="<f8")
        digest.update(repr(array.shape).encode())
        digest.update(np.where(np.isnan(array), np.nan, array + 0.0).tobytes())
    return digest.hexdigest()[:32]


def design_fingerprint(design: Design) -> str:
    """Covariates are no part of it, so that models that read different ones can be compared."""
    terms = jax.tree.leaves((design.subsets, design.weights, design.threshold))
    return fingerprint(design.sites.coords, design.sites.variable, *terms)


def _group(subsets: Array, rows: np.ndarray) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    counts = (subsets[rows] >= 0).sum(axis=1)
    sizes = tuple(np.unique(counts).tolist())
    return sizes, tuple(rows[counts == size].astype(np.int32) for size in sizes)


def _pad(subsets: Terms, sites: Sites) -> Any:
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


def _positions(subsets: Terms, sites: Sites) -> Int[np.ndarray, "terms order"]:
    if not all(hasattr(subset, "__len__") and not isinstance(subset, str) for subset in subsets):
        raise ValueError("subsets must be a sequence of terms, such as [(0, 1), (1, 2)].")
    sizes, members = np.array([len(s) for s in subsets]), itertools.chain.from_iterable(subsets)
    padded = np.full((len(subsets), sizes.max()), -1)
    complaint = "subsets names what is not among the sites:"
    padded[np.arange(sizes.max()) < sizes[:, None]] = site_positions(members, sites, complaint)
    return padded


def _weights(given: ArrayLike | None, count: int) -> Array:
    weights = array_module(given).asarray(np.ones(count) if given is None else given, dtype=float)
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but there are {count} terms.")
    if is_concrete(weights) and not np.isfinite(weights).all():
        raise ValueError(f"The weight of term {np.isfinite(weights).argmin()} is not finite.")
    return weights
