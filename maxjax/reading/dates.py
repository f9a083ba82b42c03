"""One date or time of day, in the spellings that people use."""

import functools
import re

import numpy as np

from maxjax.reading.cells import as_number

_MONTH_NAMES = (
    "jan ene gen",
    "feb fev fév",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aou aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_MONTHS = {start: n for n, starts in enumerate(_MONTH_NAMES, 1) for start in starts.split()}
_CLOCK = re.compile(
    r"(?<![\d:+])(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))?|(?= ?[ap]\.?m\b)) ?(?:([ap])\.?m\b\.?)?"
    r" ?(?P<zone>[a-z]+)? ?(?:(?P<sign>[+-])(\d\d?):?(\d\d)?)?"
)
_COMPACT = re.compile(r"(\d{8})[t _]?(\d\d)(\d\d)?(\d\d)?z?|(\d{4}-\d\d-\d\d)[t ](\d\d)(\d\d)?()z?")
_SUMMER_TIME = re.compile(r"[a-z]+dt|bst|[cew]est|mesz")

Parts = tuple[int, int, int, bool, float, float]
"""Year, month and day; whether the last two may be swapped; seconds; the clock's lead on UTC.

The year is 0 for what is not a date, and the month is 0 beside a day of the year.
"""


def date_parts(word: str) -> Parts:
    """The parts of a date in lower case, which may have a time of day."""
    if match := _COMPACT.fullmatch(word):
        day, hour, minute, second = match.groups()[:4] if match[1] else match.groups()[4:]
        word = f"{day} {hour}:{minute or '00'}:{second or '00'}"
    if not (clock := _CLOCK.search(word)):
        return *_day(word), 0, 0
    seconds, lead = _clock(clock[0])
    day = word[: clock.start()].removesuffix("t") + " " + word[clock.end() :]
    return (0, 0, 0, False, 0, 0) if np.isnan(seconds) else (*_day(day), seconds, lead)


def clock_seconds(word: str) -> float:
    """The seconds since midnight of a time such as 9:30 pm, or NaN."""
    if word in ("1 day, 0:00:00", "1900-01-01 00:00:00"):
        # A spreadsheet's 24:00.
        return 86400
    return _clock(clock[0])[0] if (clock := _CLOCK.search(word)) else np.nan


def month_number(word: str) -> float:
    """The number of a month, given as one or by name."""
    return _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]) or as_number(word)


@functools.lru_cache(2**11)
def _clock(text: str) -> tuple[float, float]:
    match = _CLOCK.match(text)
    assert match is not None
    hour, minute, second, lead_hours, lead_minutes = (float(match[i] or 0) for i in (1, 2, 3, 7, 8))
    if match[4] and hour <= 12:
        hour = hour % 12 + 12 * (match[4] == "p")
    seconds = 3600 * hour + 60 * minute + second
    # Only changes of the lead matter, so a named zone counts for its summer hour alone.
    lead = 3600.0 * bool(_SUMMER_TIME.fullmatch(match["zone"] or ""))
    if match["sign"]:
        lead = (3600 * lead_hours + 60 * lead_minutes) * (-1 if match["sign"] == "-" else 1)
    return seconds if minute < 60 and second <= 60 and seconds <= 86400 else np.nan, lead


@functools.lru_cache(2**8)
def _day(text: str) -> tuple[int, int, int, bool]:
    digits = re.findall(r"\d+", text)
    named = [n for word in re.findall(r"[^\W\d_]{3,}", text) if (n := month_number(word)) <= 12]
    values, shape = [int(part) for part in digits], [len(part) for part in digits]
    if re.search(r"\b[a-z]\d|\d[qw]\d", text):
        # A quarter or a week.
        return 0, 0, 0, False
    match [max(length, 2) for length in shape]:
        case [8]:
            return values[0] // 10000, values[0] // 100 % 100 or 13, values[0] % 100, False
        case [7]:
            return values[0] // 1000, 0, values[0] % 1000, False
        case [6] if values[0] >= 150000:
            return values[0] // 100, values[0] % 100 or 13, 1, False
        case [4, 3]:
            return values[0], 0, values[1], False
        case [4, 2, 2]:
            return values[0], values[1] or 13, values[2], False
        case [2, 2, 4]:
            return values[2], values[0] or 32, values[1] or 32, True
        case [4] if named:
            return values[0], int(named[-1]), 1, False
        case [4, 2] | [2, 4]:
            year, other = values if shape[0] == 4 else values[::-1]
            return (year, int(named[-1]), other, False) if named else (year, other or 13, 1, False)
    return 0, 0, 0, False
