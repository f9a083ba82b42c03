"""Block maxima of regular records."""

import calendar
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from maxjax.core import listing
from maxjax.margins import maxima_table
from maxjax.reading.files import note

BLOCKS = ("year", "water_year", "season", "month")

_DAY = pd.Timedelta(days=1)


def block_maxima(
    series: pd.DataFrame | pd.Series,
    *,
    block: str = "year",
    months: int | Iterable[int] | None = None,
    min_coverage: float = 0.8,
    minima: bool = False,
    days: int = 1,
    start_month: int | None = None,
) -> pd.DataFrame:
    """The largest value at each site in each block, as a table `(blocks, sites)`.

    Args:
        series: a table indexed by date, with a column per site. Absent dates count as missing.
        block: `"year"`, `"water_year"` (October to September), `"season"` (DJF, MAM, JJA and SON,
            labelled as quarters) or `"month"`. A year is named by the calendar year of its end.
        months: the months to use, from 1 to 12. A run through December, such as `[12, 1, 2]`,
            stays in one block. By default, those in which the record ever has a value.
        min_coverage: a block with less than this share of its values is NaN.
        minima: take the smallest value. It keeps its sign: pass `minima=True` to `fit_gev` too.
        days: above 1, take the extremes of running totals over this many days. A total belongs
            to the block of its last day, and is missing if any of its values is.
        start_month: the month in which a year begins, in place of the above.

    Returns:
        A row for each block and a column for each site, with the `attrs` of `series`.

    Example:
        >>> dates = pd.date_range("2001-01-01", "2002-12-31")
        >>> series = pd.DataFrame({"a": dates.month}, dates)
        >>> mj.block_maxima(series, months=[6, 7, 8])["a"].to_dict()
        {2001: 8.0, 2002: 8.0}
    """
    table = dated_table(series)
    if block not in BLOCKS:
        raise ValueError(f"block must be one of {', '.join(BLOCKS)}; not {block!r}.")
    if not 0 <= min_coverage <= 1:
        raise ValueError(f"min_coverage is a share from 0 to 1, not {min_coverage}.")
    if not isinstance(days, int | np.integer) or days < 1:
        raise ValueError(f"days must be a whole number from 1, not {days!r}.")
    if start_month is not None and (start_month not in range(1, 13) or "year" not in block):
        raise ValueError(f"start_month is a month from 1 to 12, for years; not {start_month!r}.")
    chosen = _months_recorded(table) if months is None else _months_given(months)
    first = start_month or _first_month(block, chosen)
    step = pd.Series(np.diff(table.index)).median()
    attrs, window = dict(table.attrs), 1
    if days > 1:
        table, window = _totals(table, step, days)
    table = table[table.index.month.isin(chosen)]
    if table.empty:
        raise ValueError(f"series has no dates in the months {chosen}.")
    groups = table.groupby(_labels(table.index, block, first))
    extremes, counts = groups.min() if minima else groups.max(), groups.count()
    start, end = table.index[0] - 366 * _DAY, table.index[-1] + 366 * _DAY
    dates = pd.date_range(start.normalize(), end)
    length = _labels(dates[dates.month.isin(chosen)], block, first).value_counts()[counts.index]
    expected = length.to_numpy() * (_DAY / step)
    expected = (expected.round() if step > 20 * _DAY else expected) - (window - 1)
    enough = counts.to_numpy() >= min_coverage * expected[:, None] - 1e-9
    if not (enough & extremes.notna().to_numpy()).any():
        best = (counts.to_numpy() / expected[:, None]).max()
        note(f"Every block is missing: the best has {best:.0%} of its values. See min_coverage.")
    maxima = extremes.where(enough)
    maxima.attrs = attrs
    return maxima


def dated_table(series: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A table of floats in order of date, on the local clock."""
    table = maxima_table(series, "series")
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    if table.index.inferred_type in ("date", "datetime"):
        table.index = pd.DatetimeIndex(table.index)
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.hasnans or len(table) < 2:
        raise ValueError("series must be indexed by dates, two or more, as read_series gives it.")
    if table.index.has_duplicates:
        raise ValueError(f"series repeats {listing(table.index[table.index.duplicated()], 3)}.")
    return table.sort_index().tz_localize(None)


def _months_given(months: int | Iterable[int]) -> list[int]:
    chosen: list[Any] = list(months) if np.iterable(months) else [months]
    if not chosen or not set(chosen) <= set(range(1, 13)):
        raise ValueError(f"months must be numbers from 1 to 12, not {chosen}.")
    return sorted(set(map(int, chosen)))


def _months_recorded(table: pd.DataFrame) -> list[int]:
    """The season of a record that leaves out the same months year after year."""
    dates = table.index[table.notna().any(axis=1)]
    found = sorted(set(dates.month))
    if len(found) == 12 or not found or dates[-1] - dates[0] < 366 * _DAY:
        return list(range(1, 13))
    names = ", ".join(calendar.month_abbr[month] for month in found)
    note(f"The record has values only in {names}, so blocks cover those months.")
    return found


def _first_month(block: str, months: list[int]) -> int:
    if block == "water_year":
        return 10
    if {1, 12} <= set(months) and len(months) < 12:
        return max(set(range(1, 13)) - set(months)) + 1
    return 1


def _labels(dates: pd.DatetimeIndex, block: str, first: int) -> pd.Index:
    if block in ("season", "month"):
        return dates.to_period("Q-NOV" if block == "season" else "M").rename(block)
    return (dates.year.astype(int) + ((dates.month >= first) & (first > 1))).rename("year")


def _totals(table: pd.DataFrame, step: pd.Timedelta, days: int) -> tuple[pd.DataFrame, int]:
    """Running totals, and the number of values in each. Times may be a little uneven."""
    per_day, strides = round(_DAY / step), np.diff(table.index) / step
    if abs(_DAY / step - per_day) > 0.1 or not per_day or ((strides > 0) & (strides < 0.5)).any():
        raise ValueError("Totals over days need evenly spaced values, a day or less apart.")
    window, totals = days * per_day, np.full(table.shape, np.nan)
    if window <= len(table):
        # Summed afresh, since a running sum leaves rounding errors that would break ties.
        sums = sliding_window_view(table.to_numpy(), window, axis=0).sum(axis=-1)
        unbroken: Any = sliding_window_view(strides < 1.5, window - 1).all(axis=-1)
        totals[window - 1 :] = np.where(unbroken[:, None], sums, np.nan)
    return pd.DataFrame(totals, table.index, table.columns), window
