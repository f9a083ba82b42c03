"""What a row of maxima stands for, and so what a return period counts."""

import numpy as np
import pandas as pd

_DAYS = {"day": 1, "week": 7, "month": 30.4, "season": 91.3, "year": 365.25}
_PERIODS = {"D": "day", "W": "week", "M": "month", "Q": "season", "Y": "year"}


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


def days_apart(rows: pd.Index) -> float:
    """The median step between rows that are dates, periods, or those as text. Otherwise NaN."""
    if isinstance(rows, pd.PeriodIndex):
        rows = rows.to_timestamp()
    elif rows.inferred_type not in ("datetime64", "datetime", "date", "string"):
        return np.nan
    elif rows.inferred_type == "string":
        rows = rows.str.replace(r"Q([1-4])$", lambda q: f"-{3 * int(q[1]):02}", regex=True)
    dates = pd.to_datetime(rows, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans or dates.nunique() < 2:
        return np.nan
    return dates.unique().sort_values().diff().median() / pd.Timedelta(days=1)
