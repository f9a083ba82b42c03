"""Finding the subsets of sites that are narrow, without listing those that are not.

The width of a subset is the largest distance between two of its sites.
"""

import itertools
import math
from collections.abc import Iterator
from decimal import Decimal

import numpy as np
from jaxtyping import Float, Int

from maxjax.space.neighbours import Points, dense_ranks, rounding, search_tree, slack

Subsets = Int[np.ndarray, "terms order"]

MOST_ENTRIES = 2 * 10**8
"""Terms × sites in a term, in the largest design that is built. It takes a few gigabytes."""

_BLOCK = 2**19
_FEWER = "Keep the narrow subsets with a smaller cutoff or terms, or use vecchia."


def refuse_too_many(terms: int, order: int, fix: str = _FEWER, qualifier: str = "") -> None:
    """Raise if that many subsets are too many to hold."""
    if terms * order > MOST_ENTRIES:
        count = f"{terms:,}" if terms < 10**18 else f"{Decimal(terms):.2e}"
        raise ValueError(
            f"The design is too large: {qualifier}{count} terms of {order} sites would take "
            f"{Decimal(terms * (4 * order + 12)) / 10**9:.3g} GB, and the most that is built is "
            f"{MOST_ENTRIES // order:,} terms. {fix}"
        )


def widths(points: Points, subsets: Subsets) -> Float[np.ndarray, "terms"]:
    """The width of each subset."""
    widest = np.zeros(len(subsets))
    for i, j in itertools.combinations(subsets.T, 2):
        widest = np.maximum(widest, _distances(points, i, j))
    return widest


def within(points: Points, order: int, cutoff: float = math.inf) -> Subsets:
    """The subsets of `order` points that are no wider than `cutoff`, in lexicographic order."""
    radius = cutoff + slack(cutoff, rounding(points))
    if radius >= _diagonal(points):
        refuse_too_many(math.comb(len(points), order), order)
    elif math.comb(len(points), order) * order > MOST_ENTRIES:
        # The estimate is rough, so near the limit the count below decides.
        guess = _estimate_count(points, order, radius)
        if guess * order > 2 * MOST_ENTRIES:
            refuse_too_many(round(guess, 2 - len(str(guess))), order, qualifier="about ")
    blocks, count = [np.empty((0, order), dtype=np.int32)], 0
    for block in _blocks(points, order, radius):
        blocks.append(block)
        refuse_too_many(count := count + len(block), order, qualifier="at least ")
    return np.concatenate(blocks)


def narrowest(points: Points, order: int, terms: int) -> Subsets:
    """The `terms` narrowest subsets. They are in lexicographic order, which also settles ties."""
    refuse_too_many(terms, order)

    def count(radius: float) -> int:
        totals = itertools.accumulate(map(len, _blocks(points, order, radius)), initial=0)
        for total in totals:
            if total > 2 * terms:
                break
        return total

    to_kth = search_tree(points).query(points, [order])[0]
    low, high = 0.0, max(to_kth.min(), 1e-6 * _diagonal(points), rounding(points))
    while (found := count(high)) < terms:
        low, high = high, 1.5 * high
    for _ in range(6):
        if found <= 2 * terms:
            break
        halfway = (low + high) / 2
        if (fewer := count(halfway)) >= terms:
            high, found = halfway, fewer
        else:
            low = halfway
    subsets = within(points, order, high)
    ranks = dense_ranks(widths(points, subsets), rounding(points))
    return subsets[np.sort(np.argsort(ranks, kind="stable")[:terms])]


def _diagonal(points: Points) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def _distances(points: Points, i: np.ndarray, j: np.ndarray | int) -> np.ndarray:
    return np.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in points.T))


def _blocks(points: Points, order: int, radius: float) -> Iterator[Subsets]:
    """The subsets within a radius, grown depth first from their first site's later neighbours."""
    pairs = search_tree(points).query_pairs(radius, output_type="ndarray")
    keys = np.sort(pairs[:, 0] * len(points) + pairs[:, 1])
    later = (keys % len(points)).astype(np.int32)
    bounds = np.searchsorted(keys, np.arange(len(points) + 1) * len(points))

    def grow(subsets: Subsets, starts: np.ndarray) -> Iterator[Subsets]:
        missing = order - subsets.shape[1]
        if missing == 0 or len(subsets) == 0:
            yield subsets.reshape(-1, order)
            return
        choices = np.maximum(bounds[subsets[:, 0] + 1] - starts - missing + 1, 0)
        cuts = np.flatnonzero(np.diff(np.cumsum(choices) // _BLOCK)) + 1
        for part in np.split(np.arange(len(subsets)), cuts):
            rows = np.repeat(part, choices[part])
            slots = starts[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
            for member in subsets.T[1:]:
                close = _distances(points, member[rows], later[slots]) <= radius
                rows, slots = rows[close], slots[close]
            yield from grow(np.column_stack([subsets[rows], later[slots]]), slots + 1)

    return grow(np.arange(len(points), dtype=np.int32)[:, None], bounds[:-1])


def _estimate_count(points: Points, order: int, radius: float, walks: int = 64) -> int:
    """Knuth's estimate: grow subsets at random, and multiply the numbers of choices on the way."""
    random, total = np.random.default_rng(0), 0
    for _ in range(walks):
        choices, product = np.arange(len(points)), 1
        for _ in range(order):
            product *= len(choices)
            if product == 0:
                break
            pick = random.choice(choices)
            choices = choices[(_distances(points, choices, pick) <= radius) & (choices != pick)]
        total += product
    return total // (walks * math.factorial(order))
