"""Subsets of sites in pieces, so that a sum over them need not hold them all."""

from collections.abc import Callable, Iterator

import numpy as np

from maxjax.space import Subsets, rounding, select_subsets, slack

Pieces = Callable[[], Iterator[Subsets]]

PIECE = 2**18
_MOST_PAIRS = 2 * 10**8


def cut(subsets: Subsets) -> Pieces:
    return lambda: (subsets[start : start + PIECE] for start in range(0, len(subsets), PIECE))


def selected(points: np.ndarray, order: int, cutoff: float | None, terms: int | None) -> Pieces:
    """Those of `select_subsets`. Many pairs are found a piece at a time, too."""
    from scipy.spatial import KDTree

    tree, radius = KDTree(points), np.inf if cutoff is None else cutoff
    count = 0
    if order == 2 and terms is None and isinstance(radius, int | float | np.integer | np.floating):
        radius = float(radius) + slack(float(radius), rounding(points))
        count = (tree.count_neighbors(tree, radius) - len(points)) // 2 if radius >= 0 else 0
    if count <= PIECE:
        return cut(select_subsets(points, order, cutoff=cutoff, terms=terms))
    if count > _MOST_PAIRS:
        raise ValueError(
            f"There are {count:,} pairs of sites, and the most that are pooled is {_MOST_PAIRS:,}. "
            "Keep the near ones with a smaller cutoff, or take a sample of the sites."
        )

    def pieces() -> Iterator[Subsets]:
        held, step = np.empty((0, 2), np.int32), max(4 * PIECE // len(points), 1)
        for start in range(0, len(points), step):
            some = KDTree(points[start : start + step])
            near = some.sparse_distance_matrix(tree, radius, output_type="ndarray")
            pairs = np.column_stack([near["i"] + start, near["j"]]).astype(np.int32)
            held = np.concatenate([held, pairs[pairs[:, 0] < pairs[:, 1]]])
            # Pieces of one size share their compiled code.
            *whole, held = np.split(held, range(PIECE, len(held), PIECE))
            yield from whole
        yield held

    return pieces
