"""The orders in which a Vecchia likelihood can visit the sites (Guinness, 2018)."""

import heapq
from collections.abc import Hashable, Iterable

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from maxjax.core import listing
from maxjax.space.neighbours import Points, dense_ranks, rounding, search_tree, slack
from maxjax.space.sites import Sites, site_positions

Permutation = Int[np.ndarray, "sites"]
Ordering = str | Iterable[Hashable]

ORDERINGS = ("coordinate", "random", "middle_out", "maximin")
_NEAREST, _BAND = 16, 0.85


def order_sites(sites: Sites, ordering: Ordering, key: PRNGKeyArray | None = None) -> Permutation:
    """The sites' positions in the order that `ordering` names or lists.

    Ties go to the site that is listed first, except in maximin with a key, where they are random.
    """
    need = (
        f"ordering must be {listing(map(repr, ORDERINGS))} or a permutation that lists each of "
        f"the {len(sites)} sites once, by position from 0 or by name"
    )
    if not isinstance(ordering, str):
        listed = site_positions(ordering if np.iterable(ordering) else (), sites, f"{need}, not")
        if sorted(listed) != list(range(len(sites))):
            raise ValueError(f"{need}.")
        return np.array(listed)
    if ordering not in ORDERINGS:
        raise ValueError(f"{need}, not {ordering!r}.")
    points = np.asarray(sites.coords)
    if ordering == "coordinate":
        return by_coordinate(np.asarray(sites.positions))
    if ordering == "middle_out":
        return middle_out(points)
    shuffled = None if key is None else np.asarray(jax.random.permutation(key, len(sites)))
    if ordering == "maximin":
        return maximin(points, shuffled)
    if shuffled is None:
        raise ValueError('ordering="random" needs a key, such as key=jax.random.key(0).')
    return shuffled


def by_coordinate(points: Points) -> Permutation:
    """By the last coordinate, then by the one before it: by y, then x."""
    noise = rounding(points)
    return np.lexsort([dense_ranks(axis - axis.min(), noise) for axis in points.T])


def middle(points: Points) -> int:
    """The point with the least mean distance to the others.

    That mean is convex in the position, so its tangent plane at one point bounds it below at
    all the others, and a few dozen points rule out the rest.
    """
    noise = rounding(points)
    means, floors = np.full(len(points), np.inf), np.zeros(len(points))
    spread = np.linalg.norm(points - points.mean(axis=0), axis=1)
    candidates = np.argsort(spread)
    while candidates.size:
        lags = points - points[candidates[0]]
        distances = np.linalg.norm(lags, axis=1)
        means[candidates[0]] = mean = distances.mean()
        downhill = (1 / np.where(distances > 0, distances, np.inf)) @ lags / len(points)
        floors = np.maximum(floors, mean - lags @ downhill)
        best = means.min() + slack(means.min(), noise)
        candidates = candidates[1:][floors[candidates[1:]] <= best + noise]
    return int(np.argmax(means <= best))


def middle_out(points: Points) -> Permutation:
    """By distance from the middle point."""
    distances = np.linalg.norm(points - points[middle(points)], axis=1)
    return np.argsort(dense_ranks(distances, rounding(points)), kind="stable")


def maximin(points: Points, shuffled: Permutation | None = None) -> Permutation:
    """From the middle point, always on to the one that is farthest from all those before it.

    Among ties, the point with the lowest entry in `shuffled` goes first.
    """
    tree, noise = search_tree(points), rounding(points)
    chosen, waiting = [middle(points)], np.ones(len(points), dtype=bool)
    gaps = np.linalg.norm(points - points[chosen[0]], axis=1)
    # Once the gaps are short, a point shrinks only those of its nearest few.
    distances, nearest = tree.query(points, list(range(1, 1 + _NEAREST)))
    gap_of, reach = gaps.data, distances[:, -1].copy().data

    def choose(i: int, widest: float) -> None:
        chosen.append(i)
        if widest < reach[i] < np.inf:
            for j, distance in zip(nearest[i].tolist(), distances[i].tolist(), strict=True):
                if distance > widest:
                    break
                gap_of[j] = min(gap_of[j], distance)
        else:
            near = np.array(tree.query_ball_point(points[i], widest))
            gaps[near] = np.minimum(gaps[near], np.sqrt(((points[near] - points[i]) ** 2).sum(1)))

    # Gaps only shrink. A heap holds upper bounds for those in a band below the widest, and renews
    # them as they surface. It also holds any that could tie with one in the band.
    while len(chosen) < len(points):
        waiting[chosen] = False
        floor = _BAND * gaps[waiting].max()
        lowest = floor - slack(floor, noise)
        band = np.flatnonzero(waiting & (gaps >= lowest))
        heapq.heapify(heap := list(zip((-gaps[band]).tolist(), band.tolist(), strict=True)))
        while heap and (widest := -heap[0][0]) >= floor:
            least, tied = widest - slack(widest, noise), []
            if gap_of[heap[0][1]] < widest:
                least, tied = np.inf, [heapq.heappop(heap)[1]]
            while heap and -heap[0][0] >= least:
                tied.append(heapq.heappop(heap)[1])
            for i in sorted(tied, key=None if shuffled is None else shuffled.item):
                if (gap := gap_of[i]) >= least:
                    choose(i, widest)
                elif gap >= lowest:
                    heapq.heappush(heap, (-gap, i))
    return np.array(chosen)
