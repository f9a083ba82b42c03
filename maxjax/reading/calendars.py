"""Time axes as the CF conventions define them, and the calendars of climate models."""

import re
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from maxjax.reading.files import note, optional
from maxjax.space import role, tidy

if TYPE_CHECKING:
    import xarray as xr

_DAY = np.timedelta64(86400, "s")
_USUAL = ("standard", "gregorian", "proleptic_gregorian")
_SPELLINGS = {"utc": "standard", "tai": "standard", "360": "360_day", "365": "noleap"}
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}


def is_dated(array: "xr.DataArray") -> bool:
    """Whether a variable holds dates, by its type or its units."""
    first = array.to_numpy().flat[0] if array.dtype == object and array.size else None
    return (
        array.dtype.kind == "M"
        or hasattr(first, "calendar")
        or bool(re.search(r"\w +(since +-?\d|as %Y)", str(array.attrs.get("units")), re.I))
    )


def is_time(array: "xr.DataArray") -> bool:
    """Whether a variable holds dates or the labels of blocks."""
    return (
        is_dated(array)
        or array.attrs.get("axis") == "T"
        or array.attrs.get("standard_name") == "time"
        or role(str(array.name).lower().replace("times", "time")) in ("date", "year", "block")
    )


def bounds_of(dataset: "xr.Dataset", axis: "xr.DataArray") -> list[str]:
    """The names of the variables that hold the start and end of each time."""
    stated = axis.attrs.get("bounds", axis.encoding.get("bounds"))
    keys = dict.fromkeys([stated, f"{axis.name}_bnds", f"{axis.name}_bounds"])
    return [key for key in keys if key in dataset.variables]


def read_times(dataset: "xr.Dataset", key: Hashable, name: str) -> tuple[pd.Index, str | None]:
    """The dates, or else the labels of blocks; and the calendar, if it is not ours."""
    axis = dataset[key]
    bounds = next((dataset[own] for own in bounds_of(dataset, axis)), None)
    if not axis.size:
        raise ValueError(f"{name} is empty: it has no {key}.")
    unwritten = axis.dtype.kind in "iuf" and ((axis > 1e30) | (axis == 1 - 2**31)).any()
    if unwritten or axis.isnull().any():
        raise ValueError(f"{name}: {axis.name} has a gap, as in a file that is incomplete.")
    try:
        times = _decode(axis.to_numpy().ravel(), axis.attrs)
        if times.dtype.kind != "M" and not hasattr(times[0], "calendar"):
            label = "year" if role(str(axis.name)) in ("date", "year") else str(axis.name)
            return pd.Index(times, name=label), None
        if bounds is not None and bounds.size == 2 * len(times) and bounds.notnull().all():
            ends = bounds.transpose(*axis.dims, ...).to_numpy().ravel()
            times = _within(times, _decode(ends, axis.attrs | bounds.attrs), name)
    except (ValueError, OverflowError):
        described = {key: axis.attrs[key] for key in ("units", "calendar") if key in axis.attrs}
        raise ValueError(
            f"{name}: the {axis.name} {axis.to_numpy().flat[0]}, with {described}, is not a date. "
            "Give it units such as 'days since 2001-01-01', and a calendar of the CF conventions."
        ) from None
    if times.dtype.kind == "M":
        if (
            bounds is None
            and "bounds" in axis.attrs | axis.encoding
            and (times == times.astype("M8[D]")).all()
        ):
            note(
                f"{name} lacks the bounds that its {key} names, so each midnight is taken to start "
                "its period. If it ends it, give the whole dataset, with the bounds."
            )
        return pd.DatetimeIndex(times), None
    calendar = times[0].calendar
    parts = [(12 * (t.year - 1970) + t.month - 1, t.day, t.hour, t.minute, t.second) for t in times]
    months, *clock = np.array(parts).T
    seconds = np.array([86400, 3600, 60, 1]) @ clock - 86400
    dates = fitted_dates(months, seconds, calendar)
    return dates, None if calendar in _USUAL and dates.min().year > 1582 else calendar


def fitted_dates(months: np.ndarray, seconds: np.ndarray, calendar: str) -> pd.DatetimeIndex:
    """Our dates for times so many seconds into a calendar's months, which count from 1970."""
    into = np.rint(seconds * _stretch(months, calendar)).astype("m8[s]")
    return pd.DatetimeIndex(months.astype("M8[M]") + into)


def month_numbers(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months since January 1970, on the local clock."""
    return dates.tz_localize(None).to_numpy().astype("M8[M]").astype(int)


def month_starts(months: np.ndarray, calendar: str | None) -> np.ndarray:
    """The days from 1970 to the start of each month, in a calendar."""
    if calendar is None:
        return months.astype("M8[M]").astype("M8[D]").astype(int)
    cftime = optional("cftime", "A model's calendar")
    distinct, at = np.unique(np.append(months, 0), return_inverse=True)
    settings = {"calendar": calendar, "has_year_zero": True}
    with warnings.catch_warnings(action="ignore"):
        firsts = [cftime.datetime(1970 + m // 12, m % 12 + 1, 1, **settings) for m in distinct]
        days = np.array([first.toordinal() for first in firsts])[at]
    return days[:-1] - days[-1]


def elapsed_days(dates: pd.DatetimeIndex, calendar: str | None) -> np.ndarray:
    """The time since 1970 that has passed in a calendar, whatever clocks have done."""
    instants = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy("M8[us]")
    months = instants.astype("M8[M]").astype(int)
    into = (instants - months.astype("M8[M]")) / _DAY
    return month_starts(months, calendar) + into / _stretch(months, calendar)


def _stretch(months: np.ndarray, calendar: str | None) -> np.ndarray:
    """A calendar may have days that ours lacks: such months are fitted into ours."""
    ours, own = (month_starts(months + 1, c) - month_starts(months, c) for c in (None, calendar))
    return np.where((own > ours) | (calendar == "360_day"), ours / own, 1.0)


def _decode(values: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """NumPy's or cftime's dates, to the second, or else labels."""
    xarray = optional("xarray", "Reading NetCDF")
    units = " ".join(str(attrs.get("units", "")).lower().split())
    calendar = str(attrs.get("calendar", "standard")).lower()
    calendar = _SPELLINGS.get(calendar, calendar)
    if values.dtype.kind in "iuf":
        step, since, origin = units.partition(" since ")
        if not since:
            times = _from_digits(values, units, calendar)
            # Numbers that have a calendar or units, and are not years, have lost their origin.
            stated = units not in ("", "1", "-", "none") or "calendar" in attrs
            years = (
                re.search("year|yr|yyyy|%y", units) or 1700 < values.min() <= values.max() < 2400
            )
            if times.dtype.kind in "if" and stated and not years:
                raise ValueError
            return times

        def dates(numbers: Any, step: str, calendar: str) -> np.ndarray:
            own = {"units": f"{step} since {origin.upper()}", "calendar": calendar}
            with warnings.catch_warnings(action="ignore"):
                coded = xarray.Dataset({"time": ("row", numbers, own)})
                return xarray.decode_cf(coded)["time"].to_numpy()

        if match := re.fullmatch(r"(?:calendar_|common_)?(?:(year|yr)|month|mon)s?", step):
            start = dates([0], "days", calendar if calendar == "360_day" else "all_leap")[0]
            months = 12 * (start.year - 1970) + start.month - 1 + values * (12.0 if match[1] else 1)
            return _in_months(months, start.day - 1 + start.hour / 24, calendar)
        values, step = (7 * values, "days") if step.startswith("week") else (values, step)
        values = dates(values, step, calendar)
    if isinstance(values[0], pd.Period):
        values = pd.PeriodIndex(values).to_timestamp().to_numpy()
    if values.dtype.kind == "M" or isinstance(values[0], pd.Timestamp):
        return pd.DatetimeIndex(values).tz_localize(None).round("s").as_unit("s").to_numpy()
    if hasattr(values[0], "calendar"):
        return values + np.array(
            [round(t.microsecond, -6) - t.microsecond for t in values], "m8[us]"
        ).astype(object)
    words = pd.Index([tidy(value) for value in values])
    if words.str.match(r"\d{4}-\d\d-\d\d").all():
        return _decode(pd.to_datetime(words.str.replace("_", " "), format="ISO8601").to_numpy(), {})
    if words.str.fullmatch(r"\d+").all():
        return _from_digits(words.astype(int).to_numpy(), "", calendar)
    return words.to_numpy()


def _from_digits(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Times that count from no origin: 20010131.5, 200101, 2001.04, or years."""
    whole, part = np.floor(values).astype(int), values.astype(float) % 1
    digits = len(str(whole.max()))
    form = _DIGITS.get(digits) if len(str(whole.min())) == digits else None
    if stated := re.search(r"%y%m(%d)?(%h)?", units):
        form = _DIGITS[len(stated[0]) + 2]
    if form == "%Y%m":
        year, month = divmod(whole, 100)
        if ((month >= 1) & (month <= 12)).all():
            return _in_months(12 * (year - 1970) + month - 1 + part, 0, calendar)
    elif form:
        year, month, day, hour, minute = (
            whole * 100 ** (5 - form.count("%")) // 100**k % (100 if k < 4 else 10**6)
            for k in range(4, -1, -1)
        )
        date = optional("cftime", "Reading NetCDF").datetime
        days = np.array([date(*p, calendar=calendar) for p in zip(year, month, day, strict=True)])
        return days + np.rint(86400 * part + 3600 * hour + 60 * minute).astype("m8[s]").astype(
            object
        )
    if part.any() and len(set(whole)) < len(whole) and whole.min() > 1000:
        # Decimal years divide the year evenly, into months or else into its own days.
        months = 12 * (values.astype(float) - 1970)
        if np.median(abs(np.diff(months))) > 0.9:
            return _in_months(months + 0.02, 0, calendar)
        first, last = (month_starts(12 * (whole - 1970 + k), calendar) for k in (0, 1))
        hours = np.rint(24 * part * (last - first)) / 24
        return _in_months(12 * (whole - 1970), hours, calendar)
    return whole if len(set(whole)) == len(whole) or not part.any() else values


def _in_months(months: np.ndarray, days: Any, calendar: str) -> np.ndarray:
    """Dates so many months from 1970, and then some days. Fractions are of the month itself."""
    whole = np.floor(months + 1e-3).astype(int)
    first, last = month_starts(whole, calendar), month_starts(whole + 1, calendar)
    if np.ndim(days) == 0:
        days = np.clip((months - whole) * (last - first) + days, 0, last - first - 0.5)
    return _decode(first + days, {"units": "days since 1970-01-01", "calendar": calendar})


def _within(times: np.ndarray, ends: np.ndarray, name: str) -> np.ndarray:
    """For each period, a time that falls in the day, month or year that it belongs to."""
    if times.dtype != ends.dtype:
        raise ValueError
    start, end = np.sort(ends.reshape(-1, 2)).T
    length, day = end - start, _DAY if times.dtype.kind == "M" else _DAY.item()
    if (length < day / 86400).any():
        return times
    if ((times < start - length) | (times > end + length)).any():
        note(f"{name}: the time bounds lie far from their times, so they were not used.")
        return times
    if (length > 45 * day).all():
        return end - day

    def days(dates: np.ndarray) -> Any:
        return dates.astype("M8[D]") if dates.dtype.kind == "M" else [t.day for t in dates]

    middle = start + length / 2
    return next(
        own
        for own in (times, start, middle)
        if (own < end).all() and np.array_equal(days(own), days(middle))
    )
