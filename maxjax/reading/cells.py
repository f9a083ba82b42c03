"""What cells mean: numbers and times, in the spellings that people use."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option
from maxjax.reading.files import Sheet
from maxjax.space import role, tidy

Codes = str | float | Sequence[str | float] | None

_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "--", "."}
_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768])
_NUMBER = {
    ".": re.compile(r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?)(e[+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}([. ']\d{3})+(,\d*)?)(e[+-]?\d+)?"),
}
_CLOCK = r"(?:[ T]+(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?) ?(?:Z|UTC|[+-][\d:]+)?)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?" + _CLOCK)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4})" + _CLOCK)


@dataclasses.dataclass(frozen=True)
class Options:
    """What a reader is told where a file is ambiguous. `read_maxima` describes each."""

    variable: str | None = None
    missing: Codes = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    mask: str | None = None
    columns: Mapping[str, str] | None = None
    where: Mapping[str, object] | None = None
    replace: Mapping[str | float, float] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    @property
    def codes(self) -> list[str]:
        """The user's codes for a missing value."""
        given: Any = [] if self.missing is None else self.missing
        return [_plain(code) for code in ([given] if np.isscalar(given) else given)]


def numbers(
    sheet: Sheet, columns: Sequence[int], options: Options, strict: bool = True
) -> np.ndarray:
    """Some columns as floats. Unless `strict`, text gives infinity in place of an error."""
    block = sheet.cells.iloc[:, list(columns)]

    def where(flat: int) -> str:
        return sheet.where(flat // len(columns), columns[flat % len(columns)])

    if all(dtype.kind in "iuf" for dtype in block.dtypes):
        values = block.to_numpy(dtype=float, na_value=np.nan, copy=True).ravel()
    else:
        codes, cells = pd.factorize(block.to_numpy(object).ravel(), use_na_sentinel=False)
        gaps = _GAPS | set(options.codes)
        words = ["" if word in gaps else word for word in map(_plain, cells)]
        mark = _decimal_mark(words, sheet, options, lambda i: where(int((codes == i).argmax())))
        values = np.array([_number(word, mark) for word in words])[codes]
    if strict and (bad := np.flatnonzero(np.isinf(values))).size:
        cell = block.iat[bad[0] // len(columns), bad[0] % len(columns)]
        problem = f"{where(bad[0])}: {cell!r} is not a finite number. Correct it, or if it marks a "
        raise ValueError(Message(problem, "gap pass ", Option("missing", cell), "."))
    return mark_missing(values, options, where).reshape(block.shape)


def mark_missing(values: np.ndarray, options: Options, where: Callable[[int], str]) -> np.ndarray:
    """With NaN for the user's codes. Other likely codes are refused, unless one code is empty."""
    for code in options.codes:
        if np.isfinite(number := _number(code.replace(",", "."), ".")):
            values = np.where(np.isclose(values, number, rtol=1e-7, atol=0), np.nan, values)
    if "" in options.codes:
        return values
    large = np.flatnonzero((abs(values) >= 99) & np.isfinite(values))
    size = abs(values[large])
    suspects = large[np.isin(size.astype(np.float32), _CODES.astype(np.float32)) | (size >= 1e20)]
    if not suspects.size:
        return values
    rest, odd = np.delete(values, suspects), values[suspects]
    rest = rest[np.isfinite(rest)]
    low, high = (rest.min(), rest.max()) if rest.size else (0.0, 0.0)
    # 99 and 999 are ordinary amounts of rain and heights, unless they recur far above the rest.
    recurs = (odd > 999) | ((odd == odd.max()).sum() > 2)
    far = (odd < min(1.5 * low, 0)) | ((odd > 2 * high - min(low, 0)) & recurs)
    if far.any():
        likely, none = Option("missing", float(odd[far][0])), Option("missing", "")
        problem = f"{where(suspects[far][0])}: {likely.value:g} looks like a code for a missing "
        advice = Message("Pass ", likely, " if it is, or ", none, " to keep it as a number.")
        raise ValueError(Message(problem, "value. ", advice))
    return values


def times(sheet: Sheet, column: int, options: Options) -> pd.Index:
    """A column as dates, as whole numbers such as years, or else as the labels of blocks."""
    cells, kind = sheet.cells.iloc[:, column], role(sheet.header[column])
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)

    def refuse(i: int, problem: str) -> ValueError:
        return ValueError(Message(sheet.where((codes == i).argmax(), column), ": ", problem))

    if cells.dtype.kind == "M" and not cells.isna().any():
        return pd.DatetimeIndex(cells).tz_localize(None)
    words = [unicodedata.normalize("NFKC", tidy(cell)) for cell in distinct]
    if blank := [i for i, word in enumerate(words) if word.lower() in _GAPS]:
        raise refuse(blank[0], "the time is missing. Fill it in, or delete the row.")
    whole = [_whole(word) for word in words]
    if None not in whole and max(whole) < 10**7:  # type: ignore[type-var,operator]
        if kind == "date" and max(whole) > 9999:  # type: ignore[type-var,operator]
            raise refuse(0, f"{words[0]} may be a spreadsheet's day number. Save it as a date.")
        return pd.Index(whole).take(codes)
    if all(map(_spans_years, words)) or not any(map(_looks_like_time, words)):
        return pd.Index(words).take(codes)
    if 2 * sum(n is not None and n < 10**7 for n in whole) >= len(words):
        odd = whole.index(None) if None in whole else int(np.argmax(np.array(whole)))
        raise refuse(odd, f"{words[odd]!r} is not a year. Correct it, or delete the row.")
    dayfirst = _day_first(words, options, refuse)
    dates = [_date(word, dayfirst) for word in words]
    if bad := [i for i, date in enumerate(dates) if pd.isna(date)]:
        raise refuse(bad[0], f"{words[bad[0]]!r} is not a date with a full year, as 1990-04-30 is.")
    return pd.DatetimeIndex(dates).take(codes)


def _either(option: str, one: str | bool, other: str | bool) -> Message:
    return Message("Pass ", Option(option, one), " or ", Option(option, other), ".")


def _plain(cell: object) -> str:
    return re.sub("[−–—]", "-", unicodedata.normalize("NFKC", tidy(cell))).replace("’", "'").lower()


def _number(word: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(word):
        return np.inf if word else np.nan
    return float(re.sub("[, ']" if mark == "." else "[. ']", "", word).replace(",", "."))


def _whole(word: str) -> int | None:
    value = _number(word.lower(), "," if re.search(r",\d\d?$|,\d+[eE]", word) else ".")
    return int(value) if np.isfinite(value) and value.is_integer() else None


def _decimal_mark(
    words: list[str], sheet: Sheet, options: Options, where: Callable[[int], str]
) -> str:
    """The decimal mark that the cells prove. 1,234 alone proves neither."""
    proof: dict[str, int] = {}
    ambiguous = []
    for i, word in enumerate(words):
        if "," in word or "." in word:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(word)]
            if len(fits) == 1:
                proof.setdefault(fits[0], i)
            elif fits:
                ambiguous.append(i)
    if len(proof) == 2:
        point, comma = proof["."], proof[","]
        raise ValueError(
            f"{where(comma)}: {words[comma]!r} has a decimal comma, but {words[point]!r} has a "
            "point. Use one mark throughout."
        )
    if proof:
        return next(iter(proof))
    # 1.234 is taken at face value, unless the file is of a kind that has decimal commas.
    commas = any("," in words[i] for i in ambiguous)
    if options.decimal and (commas or sheet.separator not in ("", ",")):
        return options.decimal
    grouped = sheet.separator == ";" and any(re.fullmatch(r"-?\d{3}", word) for word in words)
    if unclear := [i for i in ambiguous if "," in words[i] or grouped]:
        problem = f"{where(unclear[0])}: {words[unclear[0]]!r} may have a decimal mark or a "
        raise ValueError(Message(problem, "thousands mark. ", _either("decimal", ",", ".")))
    return "."


def _spans_years(word: str) -> bool:
    """Whether it names a winter, as 1962/63 does."""
    match = re.fullmatch(r"(\d{4})[-/–](\d\d|\d{4})", word)
    return match is not None and (int(match[1]) + 1 - int(match[2])) % 100 == 0


def _looks_like_time(word: str) -> bool:
    dated = re.search(r"\d[-/.]\d|^\d+[- ][^\W\d]+[- ]\d+$|^[^\W\d]{3,}\.?[- ][\d ,]{4,}$", word)
    return bool(dated or re.match(r"\d{4}\D+\d+\D+\d", word)) or _whole(word) is not None


def _day_first(words: list[str], options: Options, refuse: Callable[[int, str], Exception]) -> bool:
    if options.dayfirst is not None:
        return options.dayfirst
    parts = {i: m for i, word in enumerate(words) if (m := _YEAR_LAST.fullmatch(word))}
    days = [i for i, m in parts.items() if int(m[1]) > 12]
    months = [i for i, m in parts.items() if int(m[2]) > 12]
    if days and months:
        other = f"{words[months[0]]!r} has the month first."
        raise refuse(days[0], f"{words[days[0]]!r} has the day first, but {other}")
    unclear = [i for i, m in parts.items() if int(m[1]) != int(m[2])]
    if unclear and not days and not months:
        problem = f"{words[unclear[0]]!r} may have the day or the month first. "
        raise refuse(unclear[0], Message(problem, _either("dayfirst", True, False)))
    return bool(days)


def _date(word: str, dayfirst: bool) -> pd.Timestamp:
    """The time on the local clock, or NaT."""
    try:
        if match := _YEAR_FIRST.fullmatch(word) or _COMPACT.fullmatch(word):
            year, month, day, clock = match.groups()
        elif match := _YEAR_LAST.fullmatch(word):
            month, day, year, clock = match.groups()
            month, day = (day, month) if dayfirst else (month, day)
        elif re.search(r"(?<!\d)\d{4}(?!\d)", word) and re.search("[A-Za-z]", word):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return pd.Timestamp(word).tz_localize(None)
        else:
            return pd.NaT
        return pd.Timestamp(f"{year}-{int(month):02}-{int(day or 1):02} {clock or ''}".strip())
    except (ValueError, OverflowError):
        return pd.NaT
