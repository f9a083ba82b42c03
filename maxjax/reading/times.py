"""The time of each row, from one column or from several."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from maxjax.core import Message, Option
from maxjax.reading.calendars import fitted_dates
from maxjax.reading.cells import GAPS, Options, as_number, plain
from maxjax.reading.dates import Parts, clock_seconds, date_parts, month_number
from maxjax.reading.notes import either, note
from maxjax.reading.roles import Columns
from maxjax.reading.sheets import Sheet, Words
from maxjax.space import split_units

_PARTS = np.dtype(
    [("year", "i2"), ("month", "i1"), ("day", "i2"), ("open", "?"), ("clock", "f4"), ("lead", "f4")]
)
_EPOCH = pd.Timestamp("1899-12-30")


def time_columns(sheet: Sheet, columns: Columns, sites: np.ndarray | None) -> dict[str, int]:
    """The columns that together give the time, by role. `sites` numbers each row's site."""
    first = {kind: found[0] for kind, found in columns.items() if kind and found}
    finer = "date" in first or "day_of_year" in first or ("day" in first and "month" not in first)
    if "year" in first and finer:
        # A table of maxima may give each one's date beside its year, which then is the block.
        years = sheet.text(first["year"]).codes
        if not pd.DataFrame({"year": years, "site": sites}).duplicated().any():
            return {"year": first["year"]}
    if "date" in first:
        kinds = ["date", "hour", "minute"]
    elif "year" in first and {"month", "day"} <= set(first):
        kinds = ["year", "month", "day", "hour", "minute"]
    elif "year" in first and finer:
        first.setdefault("day_of_year", first.get("day", 0))
        kinds = ["year", "day_of_year", "hour", "minute"]
    else:
        kinds = ["year", "month"] if "year" in first else ["block"]
    return {kind: first[kind] for kind in kinds if kind in first}


def row_times(
    sheet: Sheet, parts: dict[str, int], options: Options, sites: np.ndarray | None
) -> tuple[pd.Index, str | None]:
    """Dates, whole numbers such as years, or labels; and the calendar, if it is not ours.

    A day that the calendar lacks, such as 31 April, is NaT.
    """
    (kind, column), *others = parts.items()
    if kind == "year" and others:
        index, calendar = _from_calendar(sheet, parts)
    else:
        index, calendar = _from_column(sheet, column, kind, options, sites)
    if not isinstance(index, pd.DatetimeIndex):
        name = split_units(sheet.header[column])[0] if kind == "block" else "year"
        return index.rename(name), None
    for unit in {"hour", "minute"} & set(parts):
        seconds = _seconds(sheet, parts[unit], unit)
        index = index + seconds.round().astype("timedelta64[s]")
    if calendar:
        months, seconds = np.divmod(index.to_numpy("M8[s]").astype(np.int64), 30 * 86400)
        index = fitted_dates(months, seconds, calendar)
    return index, calendar


def holds_times(sheet: Sheet, column: int) -> bool:
    """Whether a column under an unknown heading holds dates, or whole numbers that count up."""
    if sheet.cells[column].dtype.kind == "M":
        return True
    words = [plain(sheet.cell(row, column)) for row in range(min(len(sheet), 200))]
    if all(np.isinf(as_number(word)) and date_parts(word)[0] for word in words):
        return True
    if all(re.match(r"\d+[-/.]\d+[-/.]\d", word) for word in words):
        return True
    if len(words) < 3 or not all(word.isdecimal() for word in words):
        return False
    step = np.median(abs(np.diff(np.array(words, float))))
    return bool(step == 1 and len(set(words)) > 0.9 * len(words))


def _from_column(
    sheet: Sheet, column: int, kind: str, options: Options, sites: np.ndarray | None
) -> tuple[pd.Index, str | None]:
    cells = sheet.cells[column]
    if cells.dtype.kind == "M" and not cells.isna().any():
        local = pd.DatetimeIndex(cells).tz_localize(None)
        if cells.dt.tz is None:
            return local, None
        lead = local - pd.DatetimeIndex(cells).tz_convert(None)
        return _on_one_clock(local, lead.total_seconds().to_numpy(), sites), None
    codes, words = sheet.distinct(column)

    def refuse(i: int, problem: str) -> ValueError:
        return ValueError(Message(sheet.where((codes == i).argmax(), column), ": ", problem))

    values = _each(words, lambda word: np.nan if word in GAPS else as_number(word))
    if (blank := np.isnan(values)).any():
        raise refuse(int(blank.argmax()), "the time is missing. Fill it in, or delete the row.")
    whole = (values == values.round()) & (abs(values) < (10**4 if kind == "date" else 10**7))
    if whole.all():
        return pd.Index(values.astype(np.int64)[codes]), None
    if all(map(_spans_years, words)) or not any(map(_looks_like_time, words)):
        return pd.Index(list(words)).take(codes), None
    serial = (values > 0) & (values < 10**5) & (kind == "date")
    serial &= (values[serial] >= 10**4).any()
    if not serial.any() and 2 * whole.sum() >= len(words):
        odd = int(whole.argmin())
        raise refuse(odd, f"{words[odd]!r} is not a year. Correct it, or delete the row.")
    parts = np.fromiter(map(_word_parts, words, values), _PARTS, len(words))
    values = values[serial]
    _order_days(parts, words, options, refuse)
    dates, valid, calendar = _compose(parts["year"], parts["month"], parts["day"])
    if not (valid := valid | serial).all():
        odd = int(valid.argmin())
        problem = f"{words[odd]!r} is not a date with a full year, as 1990-04-30 is."
        if parts["open"][odd] and options.dayfirst is not None:
            problem = Message(f"{words[odd]!r} contradicts ", Option("dayfirst", options.dayfirst))
        raise refuse(odd, problem)
    dates += parts["clock"].round().astype("timedelta64[s]")
    if serial.any():
        dates[serial] = _from_serials(sheet, column, values)
    index = pd.DatetimeIndex(dates[codes])
    if np.ptp(parts["lead"]):
        index = _on_one_clock(index, parts["lead"][codes], sites)
    return index, calendar


def _word_parts(word: str, value: float) -> Parts:
    """A date that a spreadsheet has made a number, as in 20010131.0, is still that date."""
    return date_parts(f"{value:.0f}" if 1e5 < value < 1e14 else plain(word))


def _from_serials(sheet: Sheet, column: int, days: np.ndarray) -> np.ndarray:
    epoch = _EPOCH if sheet.epoch is None else sheet.epoch
    # Day numbers are often saved with too few decimals for the seconds to be right.
    dates = np.datetime64(epoch, "s") + (days * 1440).round().astype("timedelta64[m]")
    if sheet.epoch is None:
        note(
            f"{sheet.name}: the column {sheet.header[column]!r} was read as a spreadsheet's day "
            f"numbers, so {days[0]:g} is {dates[0].astype('datetime64[D]')}. If it counts from "
            "another day, save it as dates."
        )
    return dates


def _from_calendar(sheet: Sheet, parts: dict[str, int]) -> tuple[pd.Index, str | None]:
    def whole(kind: str, least: int, most: int) -> np.ndarray:
        codes, words = sheet.distinct(parts[kind])
        values = _each(words, month_number if kind == "month" else as_number)
        sound = (values >= least) & (values <= most) & (values == values.round())
        what = "full year" if kind == "year" else kind.replace("_", " ")
        _require(sheet, parts[kind], sound[codes], what)
        return values.astype(np.int16)[codes]

    year = whole("year", 100, 9999)
    if "day_of_year" in parts:
        month, day = np.zeros_like(year), whole("day_of_year", 0, 366)
        # Some count from 0.
        day += day.min() == 0
    else:
        month = whole("month", 1, 12)
        day = whole("day", 1, 31) if "day" in parts else np.ones_like(year)
    dates, _, calendar = _compose(year, month, day)
    return pd.DatetimeIndex(dates), calendar


def _compose(
    year: np.ndarray, month: np.ndarray, day: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Dates, with NaT past a month's end; whether the parts are in range at all; the calendar.

    In the 360-day calendar, the dates merely count its days since 1970.
    """
    of_year = month == 0
    valid = (year > 0) & (month <= 12) & (day >= 1) & (day <= np.where(of_year, 366, 31))
    months = 12 * (year.astype(np.int32) - 1970) + np.maximum(month, 1) - 1
    if day.max() == 30 and np.isin([1, 2, 3], month[day == 30]).all():
        return (30 * months + day - 1).astype("M8[D]").astype("M8[s]"), valid, "360_day"
    dates = months.astype("datetime64[M]").astype("datetime64[D]")
    dates += day - 1
    months += np.where(of_year, np.int32(12), np.int32(1))
    dates[dates >= months.astype("datetime64[M]")] = np.datetime64("NaT", "D")
    return dates.astype("datetime64[s]"), valid, None


def _seconds(sheet: Sheet, column: int, unit: str) -> np.ndarray:
    """A column of times of day, of hours, of hours and minutes as in 2130, or of minutes."""
    codes, words = sheet.distinct(column)
    values = _each(words, as_number)
    counts = values[np.isfinite(values)]
    if unit == "minute":
        seconds = np.where(values < 60, 60 * values, np.nan)
    elif counts.size and (counts.max() > 24):
        with np.errstate(invalid="ignore"):
            hours, minutes = np.divmod(values, 100)
        seconds = np.where(minutes < 60, 3600 * hours + 60 * minutes, np.nan)
    elif counts.size and counts.max() <= 1 and (counts % 1).any():
        seconds = (1440 * values).round() * 60
    else:
        seconds = 3600 * values
    seconds = np.where(np.isfinite(values), seconds, _each(words, clock_seconds))
    _require(sheet, column, ((seconds >= 0) & (seconds <= 86400))[codes], "time of day")
    return seconds[codes]


def _on_one_clock(
    local: pd.DatetimeIndex, lead: np.ndarray, sites: np.ndarray | None
) -> pd.DatetimeIndex:
    """Each site's times on its winter clock, unless they are daily and could change their day."""
    sites = np.zeros(len(local), np.int8) if sites is None else sites
    if not pd.DataFrame({"site": sites, "day": local.normalize()}).duplicated().any():
        return local
    summer = lead - pd.Series(lead).groupby(sites).transform("min").to_numpy()
    return local - summer.astype("timedelta64[s]")


def _order_days(
    parts: np.ndarray, words: Words, options: Options, refuse: Callable[[int, str], Exception]
) -> None:
    """Swap month and day in dates such as 01/02/2000, if the day comes first."""
    month, day, either_way = parts["month"], parts["day"], parts["open"]
    days, months = (np.flatnonzero(either_way & (part > 12))[:1] for part in (month, day))
    unclear = np.flatnonzero(either_way & (month != day))[:1]
    if options.dayfirst is None and days.size and months.size:
        other = f"{words[months[0]]!r} has the month first."
        raise refuse(days[0], f"{words[days[0]]!r} has the day first, but {other}")
    if options.dayfirst is None and unclear.size and not days.size and not months.size:
        problem = f"{words[unclear[0]]!r} may have the day or the month first. "
        raise refuse(unclear[0], Message(problem, either("dayfirst", True, False)))
    if days.size if options.dayfirst is None else options.dayfirst:
        month[either_way], day[either_way] = day[either_way], month[either_way]


def _each(words: Words, read: Callable[[str], float]) -> np.ndarray:
    return np.fromiter(map(read, map(plain, words)), float, len(words))


def _require(sheet: Sheet, column: int, sound: np.ndarray, what: str) -> None:
    if not sound.all():
        row = int(sound.argmin())
        raise ValueError(
            f"{sheet.where(row, column)}: {sheet.cell(row, column)!r} is not a {what}."
        )


def _spans_years(word: str) -> bool:
    """Whether it names a winter, as 1962/63 does."""
    match = re.fullmatch(r"(\d{4})[-/–](\d\d|\d{4})", word)
    return match is not None and (int(match[1]) + 1 - int(match[2])) % 100 == 0


def _looks_like_time(word: str) -> bool:
    dated = re.search(r"\d[-/.]\d|^\d+[- ][^\W\d]+[- ]\d+$", word)
    return bool(dated or date_parts(plain(word))[0] or np.isfinite(as_number(word)))
