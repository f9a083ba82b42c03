"""Who is near whom, by k-d trees, with ties that survive rounding and a change of unit."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int

from maxjax.core import is_concrete
from maxjax.space.design import refuse_coincident
from maxjax.space.sites import Sites, SitesLike, as_sites

Points = Float[np.ndarray, "sites dimensions"]
T = TypeVar("T", float, np.ndarray)

_QUERY = 2**21
"""Neighbours that are held at once."""


def located(sites: SitesLike) -> tuple[Sites, Points]:
    """Distinct sites and their Cartesian coordinates in NumPy, ready for a search."""
    sites = as_sites(sites)
    if not is_concrete(sites.coords):
        raise ValueError("sites cannot be traced here: build the design first, and pass it to jit.")
    refuse_coincident(sites)
    return sites, np.asarray(sites.coords)


def search_tree(points: Points) -> Any:
    """A k-d tree over the points."""
    from scipy.spatial import KDTree

    return KDTree(points)


def rounding(points: Points) -> float:
    """How far rounding the coordinates can move a distance."""
    return 32 * float(np.spacing(np.abs(points).max()))


def slack(distance: T, noise: float) -> T:
    """Distances that differ by no more than this are equal. `noise` is from `rounding`."""
    return 1e-9 * abs(distance) + noise


def tie_classes(ascending: np.ndarray, noise: float) -> np.ndarray:
    """Ranks along the last axis of sorted distances, the same for those that are equal."""
    steps = np.diff(ascending, axis=-1, prepend=ascending[..., :1])
    return np.cumsum(steps > slack(ascending, noise), axis=-1)


def dense_ranks(distances: Float[np.ndarray, "n"], noise: float) -> Int[np.ndarray, "n"]:
    """`tie_classes` of distances in any order."""
    ascending = np.argsort(distances)
    ranks = np.empty_like(ascending)
    ranks[ascending] = tie_classes(distances[ascending], noise)
    return ranks


def nearest(
    points: Points, queries: Points, count: int, before: Int[np.ndarray, "queries"] | None = None
) -> Int[np.ndarray, "queries count"]:
    """The positions of the `count` points nearest to each query, nearest first.

    Among equally near points the earlier wins. Only positions below `before` may be chosen, and
    −1 pads a row that has too few.
    """
    before = np.full(len(queries), len(points)) if before is None else before
    tree, noise = search_tree(points), rounding(points)
    found = np.full((len(queries), count), -1)
    pending, k = np.arange(len(queries)), 2 * count + 2
    while pending.size:
        k = min(k, len(points))
        unsettled = []
        for rows in np.array_split(pending, min(len(pending), len(pending) * k // _QUERY + 1)):
            distances, near = (a.reshape(-1, k) for a in tree.query(queries[rows], k))
            ties, allowed = tie_classes(distances, noise), near < before[rows, None]
            keys = np.sort(np.where(allowed, ties, k) * len(points) + near, axis=1)[:, :count]
            tie, position = np.divmod(keys, len(points))
            found[rows, : keys.shape[1]] = np.where(tie < k, position, -1)
            # The last tie class may go on beyond the k points of this query.
            unsettled.append(rows[(tie[:, -1] >= ties[:, -1]) & (k < len(points))])
        pending, k = np.concatenate(unsettled), 3 * k
    return found


def nearest_earlier(points: Points, count: int) -> Int[np.ndarray, "sites count"]:
    """For each point, the `count` nearest among those before it, as `nearest` gives them."""
    found = np.full((len(points), count), -1)
    start = 1
    while start < len(points):
        # At least half of each tree precedes every point that is looked up in it.
        stop = min(2 * start, len(points))
        block = np.arange(start, stop)
        found[block] = nearest(points[:stop], points[block], count, before=block)
        start = stop
    return found
