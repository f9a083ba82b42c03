"""Empirical margins."""

from typing import Any

import numpy as np
import pandas as pd

from maxjax.margins.tables import maxima_table


def rank_frechet(maxima: Any, *, minima: bool = False) -> Any:
    """Each site's values on the unit Fréchet scale, by their ranks: −1 / log(rank / (n + 1)).

    n counts the site's own values, gaps stay NaN, and ties share their average rank. With
    `minima`, the lowest value is the most extreme. A table gives a table, and an array an array.
    """
    table = maxima_table(maxima)
    z = -1 / np.log(table.rank(ascending=not minima) / (table.count() + 1))
    z.attrs = {}
    if isinstance(maxima, pd.DataFrame):
        return z
    if isinstance(maxima, pd.Series):
        return z.iloc[:, 0].rename(maxima.name)
    return z.to_numpy(copy=True).reshape(np.shape(maxima))
