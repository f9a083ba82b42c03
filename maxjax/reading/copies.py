"""Columns that repeat one another."""

import numpy as np
import pandas as pd

from maxjax.core import listing
from maxjax.reading.files import note

_MOST_COMPARED = 1000
"""Among more sites than this, only those with the same gaps are compared."""


def note_copies(table: pd.DataFrame) -> None:
    """Warn of sites that agree wherever both have a value, in too many values for chance."""
    values, pairs = table.to_numpy(float), []
    groups: dict[int, list[int]] = {}
    for j, column in enumerate(values.T):
        many = values.shape[1] > _MOST_COMPARED
        earlier = groups.setdefault(hash(column.tobytes()) if many else 0, [])
        # Dry days agree by chance, so the first look is at a few of the others.
        rows = np.flatnonzero(column > np.fmin.reduce(column))
        rows = rows[:: max(len(rows) // 64, 1)]
        apart = np.fmax.reduce(abs(values[rows[:, None], earlier] - column[rows, None]), initial=-1)
        alike = (i for i in np.array(earlier, int)[apart == 0] if _is_copy(values[:, i], column))
        if (i := next(alike, None)) is not None:
            pairs.append(f"{table.columns[i]!r} and {table.columns[j]!r}")
        elif not (many and earlier):
            earlier.append(j)
    if pairs:
        note(
            f"The columns {listing(pairs, 3)} hold the same values, so they will look perfectly "
            "dependent. If one is a copy, correct it or leave it out."
        )


def _is_copy(one: np.ndarray, other: np.ndarray) -> bool:
    shared = one[one == other]
    least = 5 if np.array_equal(one, other, equal_nan=True) else 10
    return len(shared) >= least and not (abs(one - other) > 0).any() and len(set(shared)) >= 4
