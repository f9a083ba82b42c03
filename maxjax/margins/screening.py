"""Signs that data are not the maxima that a GEV describes: stray values, and daily records."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maxjax.core import warn
from maxjax.margins import gev
from maxjax.margins.blocks import days_apart
from maxjax.margins.diagnostics import MarginsWarning

Table = Float[np.ndarray, "rows sites"]

_FAR, _CHANCE, _FEWEST = 4, 1e-3, 8


def outliers(y: Table) -> Bool[np.ndarray, "rows sites"]:
    """The one or two values at either end of a site's maxima that stand far from the rest.

    They are four times as far from the median as the next. In the upper tail, which may be heavy,
    they must also be improbable under a GEV of the rest. Its shape leans on that of the other
    sites, and is raised by what leaving out the largest values takes from it. In the lower tail of
    a short record they must be further still.
    """
    n, found = np.isfinite(y).sum(axis=0), np.zeros(y.shape, dtype=bool)
    if not (long := n >= _FEWEST + 2).any():
        return found
    y, n = y[:, long], n[long]
    lowest, highest = np.sort(y, axis=0), -np.sort(-y, axis=0)
    middle = np.take_along_axis(lowest, n[None] // 2, axis=0)

    def far(ordered: Table, k: int, times: np.ndarray | int = _FAR) -> np.ndarray:
        last, following = abs(ordered[k - 1 : k + 1] - middle)
        return (last > times * following) & (following > 0)

    for k in (1, 2):
        loc, scale, shape = gev.l_moment_estimates(highest[k:])
        shape = np.maximum((3 * np.median(shape) + shape + 3 * k / np.sqrt(n)) / 4, 0)
        with np.errstate(all="ignore"):
            rare = (n / gev.to_frechet(highest[k - 1], loc, scale, shape)) ** k < _CHANCE
        found[:, long] |= far(highest, k) & rare & (y >= highest[k - 1])
        found[:, long] |= far(lowest, k, _FAR * np.maximum(24 / n, 1)) & (y <= lowest[k - 1])
    return found


def warn_if_daily(maxima: pd.DataFrame, stationary: bool) -> None:
    """Warn of rows that are days or hours: by their dates, or else by how alike neighbours are."""
    if (step := days_apart(maxima.index)) < 5:
        sign = f"its rows are {24 * step:.3g} hours apart"
    elif np.isnan(step) and stationary and len(maxima) >= 730 and _persistent(maxima):
        sign = f"each of its {len(maxima):,} rows is much like the one before"
    else:
        return
    warn(
        f"maxima looks like a daily or hourly series, and not like block maxima: {sign}. Return "
        "periods would count rows. Index the series by date, and take block_maxima(series) first.",
        MarginsWarning,
    )


def _persistent(table: pd.DataFrame) -> bool:
    """Whether the correlation of successive rows is above a half, at most sites."""
    return bool((table.diff().var() < table.var()).mean() > 0.5)
