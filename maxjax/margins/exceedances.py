"""The exceedances of a series, their clusters, and the tails that are fitted to them."""

import warnings

import numpy as np
from jaxtyping import Bool, Float, Int

from maxjax.margins.basis import Basis
from maxjax.margins.estimation import Estimate, Table, estimate

Rows = Int[np.ndarray, "rows"]


def thresholds_of(series: Table, probability: float) -> Float[np.ndarray, "sites"]:
    """Each site's quantile, which is NaN if it has no value."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(series, probability, axis=0)


def peaks_of(
    series: Table, thresholds: np.ndarray, ticks: Rows, run: int
) -> Bool[np.ndarray, "rows sites"]:
    """The first of the largest values in each cluster of exceedances. With no `run`, all of them.

    `ticks` counts time in rows, so dates that are absent count towards a run. A cluster ends when
    `run` ticks pass with no exceedance, or where time turns back, as it does in a resample.
    """
    above = series > thresholds
    if not run:
        return above
    ticks = np.cumsum(np.where((steps := np.diff(ticks, prepend=0)) < 0, run + 1, steps))
    site, row = np.nonzero(above.T)
    first = (np.diff(site, prepend=-1) > 0) | (np.diff(ticks[row], prepend=0) > run)
    largest = np.lexsort((-series[row, site], np.cumsum(first)))[first]
    peaks = np.zeros_like(above)
    peaks[row[largest], site[largest]] = True
    return peaks


def packed(series: Table, chosen: np.ndarray) -> tuple[Table, Int[np.ndarray, "most sites"]]:
    """Each site's chosen values at the top of a short table, and the rows that they came from."""
    rows = np.argsort(~chosen, axis=0, kind="stable")[: max(chosen.sum(axis=0).max(), 1)]
    return np.take_along_axis(np.where(chosen, series, np.nan), rows, axis=0), rows


def estimate_tails(
    series: Table,
    basis: Basis,
    size: int,
    *,
    probability: float,
    run: int,
    ticks: Rows,
    groups: Rows,
    alone: bool,
) -> Estimate:
    """Fit the coefficients of `gpd.PARAMETERS`, with the influence of each of the `groups` of rows.

    The thresholds count as chosen, and not as estimated: the rates carry their error.
    """
    thresholds = thresholds_of(series, probability)
    seen, above = ~np.isnan(series), series > thresholds
    peaks = peaks_of(series, thresholds, ticks, run)
    excesses, rows = packed(series - thresholds, peaks)
    count = groups.max() + 1
    found = estimate(excesses, basis.only(1, 2), size, alone=alone, tails=(groups[rows], count))
    places = dict(zip(basis.parameter, basis.columns.T, strict=True))
    found.coefficients[places[0]], found.influence[places[0]] = thresholds, 0.0
    for parameter, part, whole in [(3, above, seen), (4, peaks, above)][: 1 + bool(run)]:
        total = np.where(part.any(axis=0), whole.sum(axis=0), np.nan)
        found.coefficients[places[parameter]] = share = part.sum(axis=0) / total
        np.add.at(by_group := np.zeros((count, len(share))), groups, (part - share * whole) / total)
        found.influence[places[parameter]] = by_group.T
    used = np.unique(groups[seen.any(axis=1)])
    inflation = np.sqrt(len(used) / (len(used) - 1)) if len(used) > 2 else np.nan
    root = (found.influence[:, used] + 0 * found.coefficients[:, None]) * inflation
    return found._replace(root=root)
