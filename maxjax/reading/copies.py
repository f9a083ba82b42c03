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
    sample = values[:: max(len(values) // 64, 1)]
    groups: dict[int, list[int]] = {}
    for j, column in enumerate(values.T):
        key = hash(column.tobytes()) if values.shape[1] > _MOST_COMPARED else 0
        earlier = groups.setdefault(key, [])
        differs = (abs(sample[:, earlier] - sample[:, [j]]) > 0).any(axis=0)
        for i in np.array(earlier, int)[~differs]:
            if _is_copy(values[:, i], column):
                pairs.append(f"{table.columns[i]!r} and {table.columns[j]!r}")
                break
        else:
            earlier += [] if key and earlier else [j]
    if pairs:
        note(
            f"The columns {listing(pairs, 3)} hold the same values, so they will look perfectly "
            "dependent. If one is a copy, correct it or leave it out."
        )


def _is_copy(one: np.ndarray, other: np.ndarray) -> bool:
    shared = one[one == other]
    least = 5 if np.array_equal(one, other, equal_nan=True) else 10
    return len(shared) >= least and not (abs(one - other) > 0).any() and len(set(shared)) >= 4
