"""What a row stands for, and so what a return period counts; and the year that it falls in."""

import numpy as np
import pandas as pd

_DAYS = {"day": 1, "week": 7, "month": 30.4, "season": 91.3, "year": 365.25}
_PERIODS = {"D": "day", "W": "week", "M": "month", "Q": "season", "Y": "year"}
_FEWEST_YEARS = 8


def block_of(rows: pd.Index, stated: object = None) -> str:
    """A singular noun. Labels come before what is `stated`, which outlives a `groupby`."""
    if isinstance(rows, pd.PeriodIndex) and (unit := rows.freqstr[0]) in _PERIODS:
        return _PERIODS[unit]
    if rows.dtype.kind in "iu" and rows.is_unique and rows.min() > 1500 and rows.max() < 2500:
        return "year"
    if np.isfinite(step := days_apart(rows)):
        # The dates on which maxima fell are only about a block apart.
        near = (noun for noun, days in _DAYS.items() if abs(step / days - 1) < 0.2)
        return next(near, "block")
    if isinstance(stated, str):
        return stated
    name = str(rows.name).lower()
    return name if name in _DAYS else "block" if name == "period" else "year"


def years_of(rows: pd.Index) -> np.ndarray | None:
    """The year of each row, or None unless the rows are dates.

    A season that runs through the New Year is one year, named by its end, as in `block_maxima`.
    Its year begins after the longest run of months in which the record has no row.
    """
    if (dates := dates_of(rows)) is None:
        return None
    months = np.unique(dates.month)
    steps = np.diff(months, prepend=months[-1] - 12)
    first = months[steps.argmax()] if steps[0] == 1 else 1
    return np.asarray(dates.year + ((dates.month >= first) & (first > 1)), dtype=int)


def dependent_rows(rows: pd.Index) -> tuple[np.ndarray, str]:
    """Numbers for groups of a series' rows that are nearly independent, and what the groups are.

    They are years. With no dates or few years, they are about √n stretches of √n rows.
    """
    if (years := years_of(rows)) is not None and len(set(years)) >= _FEWEST_YEARS:
        return np.unique(years, return_inverse=True)[1], "years"
    length = max(round(len(rows) ** 0.5), 1)
    return np.arange(len(rows)) // length, f"stretches of {length} rows"


def ticks_of(rows: pd.Index) -> np.ndarray:
    """The time of each row, in steps between rows. Without dates, that is its position."""
    if np.isnan(step := days_apart(rows)):
        return np.arange(len(rows))
    dates = dates_of(rows)
    assert dates is not None
    steps = np.rint(np.diff((dates - dates[0]) / pd.Timedelta(days=step)))
    return np.cumsum(np.append(0, steps)).astype(int)


def rows_per_year(rows: pd.Index) -> float:
    """How many rows a whole year has, or a whole season if the record has no others. Else NaN.

    A date that is absent counts as missing if another year has it.
    """
    if np.isnan(step := days_apart(rows)):
        return np.nan
    dates = dates_of(rows)
    assert dates is not None
    repeats, dates = len(dates) / dates.nunique(), dates.unique()
    if step > 1.5:
        counts = np.unique(np.asarray(years_of(dates)), return_counts=True)[1]
        return repeats * float(counts[1:-1].mean() if len(counts) > 2 else counts.max())
    days, hours = set(100 * dates.month + dates.day), (dates - dates.normalize()).nunique()
    return repeats * (len(days - {229}) + 0.25 * (228 in days)) * min(round(1 / step), hours)


def days_apart(rows: pd.Index) -> float:
    """The median step between rows that are dates, periods, or those as text. Otherwise NaN."""
    if (dates := dates_of(rows)) is None or dates.nunique() < 2:
        return np.nan
    return dates.unique().sort_values().diff().median() / pd.Timedelta(days=1)


def dates_of(rows: pd.Index) -> pd.DatetimeIndex | None:
    """Rows that are dates, periods, or those as text, by their local clock. Otherwise None."""
    if isinstance(rows, pd.PeriodIndex):
        rows = rows.to_timestamp()
    elif rows.inferred_type not in ("datetime64", "datetime", "date", "string"):
        return None
    elif rows.inferred_type == "string":
        rows = rows.str.replace(r"Q([1-4])$", lambda q: f"-{3 * int(q[1]):02}", regex=True)
        rows = rows.str.replace(r"(:\d\d)(Z|[+-]\d\d:\d\d)$", r"\1", regex=True)
    if not isinstance(rows, pd.DatetimeIndex):
        rows = pd.to_datetime(rows, format="ISO8601", errors="coerce", utc=True)
    return None if rows.hasnans or rows.empty else pd.DatetimeIndex(rows).tz_localize(None)
