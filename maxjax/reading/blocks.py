"""Block maxima of regular records."""

import calendar
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.margins import maxima_table
from maxjax.reading.calendars import elapsed_days, month_numbers, month_starts
from maxjax.reading.dated import block_attrs
from maxjax.reading.files import note
from maxjax.reading.steps import Schedule, totals

if TYPE_CHECKING:
    import xarray as xr

BLOCKS = ("year", "water_year", "season", "month")

_PIECE = 2**20
"""The number of a table's values that are taken at once."""


def block_maxima(
    series: "pd.DataFrame | pd.Series | xr.DataArray",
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
        series: a table indexed by date, with a column per site, or a lazy array from
            `read_series`. Absent dates count as missing. Each site may have its own hours and step.
        block: `"year"`, `"water_year"` (October to September), `"season"` (DJF, MAM, JJA and SON,
            labelled as quarters) or `"month"`. A year is named by the calendar year of its end.
        months: the months to use, from 1 to 12. A run through December, such as `[12, 1, 2]`,
            stays in one block. By default, those in which the record ever has a value.
        min_coverage: a block with less than this share of its time covered by values is NaN.
        minima: take the smallest value. It keeps its sign: pass `minima=True` to `fit_gev` too.
        days: above 1, take the extremes of running totals over this many days. A total belongs
            to the block of its last day, and is missing if any of its values is.
        start_month: the month in which a year begins, in place of the above.

    Returns:
        A row for each block and a column for each site, with the `attrs` of `series`.
        `attrs["block"]` is `"year"`, `"season"` or `"month"`.

    Examples:
        >>> dates = pd.date_range("2001-01-01", "2002-12-31")
        >>> series = pd.DataFrame({"a": dates.month}, dates)
        >>> mj.block_maxima(series, months=[6, 7, 8])["a"].to_dict()
        {2001: 8.0, 2002: 8.0}
    """
    record = _Record(series)
    if block not in BLOCKS:
        raise ValueError(f"block must be one of {', '.join(BLOCKS)}; not {block!r}.")
    if not 0 <= min_coverage <= 1:
        raise ValueError(f"min_coverage is a share from 0 to 1, not {min_coverage}.")
    if not isinstance(days, int | np.integer) or days < 1:
        raise ValueError(f"days must be a whole number from 1, not {days!r}.")
    if start_month is not None and (start_month not in range(1, 13) or "year" not in block):
        raise ValueError(f"start_month is a month from 1 to 12, for years; not {start_month!r}.")
    chosen = _months_recorded(record) if months is None else _months_given(months)
    first = start_month or _first_month(block, chosen)
    span = np.arange(record.months[0] - 12, record.months[-1] + 13)
    span = span[np.isin(span % 12 + 1, chosen)]
    used = np.isin(record.months, span)
    if not used.any():
        raise ValueError(f"series has no dates in the months {chosen}.")
    numbers = _block_numbers(record.months, block, first)
    blocks = np.unique(numbers[used])
    lengths = pd.Series(
        month_starts(span + 1, record.calendar) - month_starts(span, record.calendar)
    )
    length = lengths.groupby(_block_numbers(span, block, first)).sum().loc[blocks].to_numpy()
    if record.step > 20:
        length = np.rint(length / record.step) * record.step
    rows = np.where(used, np.searchsorted(blocks, numbers), len(blocks))
    extreme = np.fmin if minima else np.fmax
    extremes, shares, daytime = _extremes(record, rows, length, days, extreme)
    short = shares < min_coverage - 1e-7
    paused = (daytime < 1) & (short & (shares >= min_coverage * daytime - 1e-7)).any(axis=0)
    extremes[short] = np.nan
    if paused.any():
        share, names = daytime[paused].min(), listing(map(repr, record.sites[paused]))
        found = f"Readings at {names} pause every night and cover {share:.0%} of the day, so "
        lower = Option("min_coverage", int(100 * share * min_coverage) / 100)
        note(Message(found, "blocks are missing. If the night may be left out, pass ", lower, "."))
    elif np.isnan(extremes).all():
        best = f"Every block is missing: the best has {shares.max():.0%} of its values. See "
        note(Message(best, Option("min_coverage"), "."))
    if "year" in block:
        block, index = "year", pd.Index(blocks)
    else:
        index = pd.PeriodIndex.from_ordinals(blocks, freq="Q-NOV" if block == "season" else "M")
    maxima = pd.DataFrame(extremes, index.rename(block), record.sites)
    maxima.attrs = block_attrs(series.attrs, block)
    return maxima


def dated_table(series: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A table of floats in order of date."""
    if set(getattr(series, "dims", ())) == {"date", "site"}:
        raise ValueError("series is lazy, and must be in memory: read it with lazy=False.")
    table = maxima_table(series, "series", copy=False)
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    if table.index.inferred_type in ("date", "datetime"):
        table.index = pd.DatetimeIndex(table.index)
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.hasnans or len(table) < 2:
        raise ValueError("series must be indexed by dates, two or more, as read_series gives it.")
    if table.index.has_duplicates:
        raise ValueError(f"series repeats {listing(table.index[table.index.duplicated()], 3)}.")
    return table if table.index.is_monotonic_increasing else table.sort_index()


class _Record:
    """A table or a lazy array, whose values are taken a piece at a time."""

    def __init__(self, series: Any) -> None:
        if set(getattr(series, "dims", ())) == {"date", "site"}:
            array = series.transpose("date", "site")
            array = array if array.indexes["date"].is_monotonic_increasing else array.sortby("date")
            self.values, self.sites = array.data, pd.Index(array["site"].data.tolist(), name="site")
            dates = dated_table(pd.Series(0.0, array.indexes["date"])).index
        else:
            table = dated_table(series)
            self.values, self.sites, dates = table.to_numpy(), table.columns, table.index
        self.calendar = series.attrs.get("calendar")
        self.months, self.times = month_numbers(dates), elapsed_days(dates, self.calendar)
        self.step = float(np.median(np.diff(self.times)))
        width = max(_PIECE // len(dates), 1)
        whole = [len(dates)], [width] * -(-len(self.sites) // width)
        ends = (np.cumsum([0, *sizes]) for sizes in getattr(self.values, "chunks", whole))
        self.periods, self.bands = ([*map(slice, own[:-1], own[1:])] for own in ends)

    def pieces(self, band: slice) -> Iterator[np.ndarray]:
        """The values of some sites, a period at a time."""
        for period in self.periods:
            piece = self.values[period, band]
            piece = piece.compute(scheduler="synchronous") if hasattr(piece, "dask") else piece
            yield np.asarray(piece, float)

    def groups(self) -> Iterator[tuple[Any, Any, Schedule, Iterable[np.ndarray]]]:
        """Sites that are read at the same times: their rows, columns, schedule and values."""
        shared = Schedule(self.times, self.step)
        for band in self.bands:
            if len(self.periods) > 1 or shared.gaps.min() > 0.75:
                yield slice(None), band, shared, self.pieces(band)
                continue
            (values,) = self.pieces(band)
            alike: dict[bytes, list[int]] = {}
            for j, column in enumerate(values.T):
                alike.setdefault(np.isnan(column).tobytes(), []).append(j)
            for columns in alike.values():
                rows: Any = np.flatnonzero(~np.isnan(values[:, columns[0]]))
                own = Schedule(self.times[rows], self.step) if len(rows) > 1 else shared
                rows = slice(None) if own is shared else rows
                yield rows, band.start + np.array(columns), own, [values[:, columns][rows]]


def _extremes(
    record: _Record, blocks: np.ndarray, length: np.ndarray, days: int, extreme: np.ufunc
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By block and site, the extreme and the share of time covered; by site, `daytime_share`.

    `blocks` numbers the block of each row, and is `len(length)` for the rows that are not used.
    """
    found = np.full((len(length) + 1, len(record.sites)), np.nan)
    shares, summable = np.zeros(found.shape), days == 1
    steps: dict[float, object] = {}
    daytime = np.ones(len(record.sites))
    for rows, columns, schedule, pieces in record.groups():
        daytime[columns] = schedule.daytime_share()
        windows = schedule.windows(days)
        summable |= schedule.fits_day.any()
        steps |= dict.fromkeys(schedule.lasting(), record.sites[columns][0])
        # The first totals of a record, or after a gap, cannot be known.
        needed = np.append(length, np.inf) - (days - schedule.steps.min() if days > 1 else 0)
        best, covered = found[:, columns], shares[:, columns]
        start, tail = 0, np.empty((0, best.shape[1]))
        for values in pieces:
            part, start = slice(start, start + len(values)), start + len(values)
            if days > 1:
                values = np.concatenate([tail, values])
                tail, values = values[-windows.max() - 1 :].copy(), totals(values, windows[part])
            own, covers = blocks[rows][part], schedule.covers[part]
            edges = np.flatnonzero(np.diff(own, prepend=-1, append=-1))
            for run in map(slice, edges[:-1], edges[1:]):
                block = own[run.start]
                best[block] = extreme(best[block], extreme.reduce(values[run]))
                covered[block] += np.einsum("t,ts->s", covers[run], ~np.isnan(values[run]))
            del values
        found[:, columns], shares[:, columns] = best, covered / np.maximum(needed, 1e-9)[:, None]
    if not summable:
        raise ValueError("Totals over days need evenly spaced values, a day or less apart.")
    if steps and max(steps) > 1.4 * min(steps):
        short, long = (f"{24 * s:.3g} h at {steps[s]!r}" for s in (min(steps), max(steps)))
        note(
            f"The step of the record varies, from {short} to {long}. Each counts as complete, but "
            "extremes over different steps may not be comparable."
        )
    return found[:-1], shares[:-1], daytime


def _months_given(months: int | Iterable[int]) -> list[int]:
    chosen: list[Any] = list(months) if np.iterable(months) else [months]
    if not chosen or not set(chosen) <= set(range(1, 13)):
        raise ValueError(f"months must be numbers from 1 to 12, not {chosen}.")
    return sorted(set(map(int, chosen)))


def _months_recorded(record: _Record) -> list[int]:
    """The season of a record that leaves out the same months year after year."""
    filled, found = np.zeros(len(record.times), bool), []
    for band in record.bands:
        for period, values in zip(record.periods, record.pieces(band), strict=True):
            filled[period] |= ~np.isnan(values).all(axis=1)
            if len(found := np.unique(record.months[filled] % 12 + 1).tolist()) == 12:
                return found
    if not found or np.ptp(record.times[filled]) < 366:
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


def _block_numbers(months: np.ndarray, block: str, first: int) -> np.ndarray:
    """For months since 1970, their year, or else their season or month since 1970."""
    if "year" in block:
        return 1970 + (months + (13 - first) % 12) // 12
    return (months + 1) // 3 if block == "season" else months
