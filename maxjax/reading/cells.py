"""Cells as numbers, in the spellings that people use, and the options that settle doubts."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading.codes import likely_codes
from maxjax.reading.notes import either
from maxjax.reading.sheets import Sheet
from maxjax.space import tidy

Codes = str | float | Sequence[str | float] | None

GAPS = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "--", "."}
_NUMBER = {
    ".": re.compile(r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?)(e[+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}([. ']\d{3})+(,\d*)?)(e[+-]?\d+)?"),
}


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
        if both := set(self.codes) & set(self.substitutes) - {""}:
            raise ValueError(f"missing and replace both name {listing(both)}: keep it in one.")

    @property
    def codes(self) -> list[str]:
        """The user's codes for a missing value."""
        given: Any = [] if self.missing is None else self.missing
        return [plain(code) for code in ([given] if np.isscalar(given) else given)]

    @functools.cached_property
    def substitutes(self) -> dict[str, float]:
        """The value that the user gives to each text or code."""
        pairs = (self.replace or {}).items()
        values = {
            plain(old): np.nan if plain(new) in GAPS else as_number(new) for old, new in pairs
        }
        if np.isinf(list(values.values())).any():
            raise ValueError(f"replace must give each text or code a number, not {self.replace}.")
        return values

    @functools.cached_property
    def placed(self) -> set[str]:
        """The roles in `columns` whose column has been found, in the data or among the sites."""
        return set()


def plain(cell: object) -> str:
    """A cell in lower case, with ordinary digits and signs."""
    if (word := tidy(cell)).isascii():
        return word.lower()
    return re.sub("[−–—]", "-", unicodedata.normalize("NFKC", word)).replace("’", "'").lower()


def as_number(cell: object) -> float:
    """One cell on its own as a number. A blank gives NaN, and text infinity."""
    word = plain(cell)
    return _number(word, "," if re.search(r",\d\d?$|,\d{4}|,\d+e", word) else ".")


def numbers(
    sheet: Sheet, columns: Sequence[int], options: Options, strict: bool = True, data: bool = False
) -> np.ndarray:
    """Some columns as floats, with codes left as they are. Unless `strict`, text is infinity.

    The option `decimal` binds a text file of `data`. A table of sites may have the other mark.
    """
    coded = [j for j in columns if sheet.is_coded(j)]
    used = np.zeros(len(sheet.words), bool)
    for j in coded:
        used[sheet.cells[j].to_numpy()] = True

    def where(word: int) -> str:
        holding = ((sheet.cells[j].to_numpy() == word, j) for j in coded)
        return sheet.where(*min((rows.argmax(), j) for rows, j in holding if rows.any()))

    meanings = _meanings(
        sheet, np.flatnonzero(used), options, where, data and bool(sheet.separator)
    )
    if strict and (bad := np.isinf(meanings)).any():
        raise _not_a_number(where(int(bad.argmax())), sheet.words[bad.argmax()], options)
    values = np.empty((len(sheet), len(columns)))
    for k, j in enumerate(columns):
        cells = sheet.cells[j]
        if sheet.is_coded(j):
            values[:, k] = meanings[cells.to_numpy()]
            continue
        values[:, k] = np.inf if cells.dtype.kind == "M" else cells.to_numpy(float, na_value=np.nan)
        if strict and (bad := np.isinf(values[:, k])).any():
            row = int(bad.argmax())
            raise ValueError(f"{sheet.where(row, j)}: {sheet.cell(row, j)} is not a finite number.")
    return values


def mark_missing(values: np.ndarray, options: Options, where: Callable[[int], str]) -> np.ndarray:
    """A vector with the user's codes replaced. Other likely ones are refused, unless one is ""."""
    if any(np.isfinite(as_number(code)) for code in [*options.codes, *options.substitutes]):
        values = values.astype(np.result_type(values, np.float32))
    settle_codes(values, options, where)
    return values


def settle_codes(values: np.ndarray, options: Options, where: Callable[[int], str]) -> None:
    """`mark_missing`, in place."""
    meanings = dict.fromkeys(options.codes, np.nan) | options.substitutes
    replaced = []
    for word, meaning in meanings.items():
        if np.isfinite(code := as_number(word)):
            # Allows for single precision, and for fill values that were printed to six digits.
            slack = abs(code) * (1e-5 if abs(code) > 1e9 else 1e-7)
            found = values >= code - slack
            found &= values <= code + slack
            values[found] = np.nan
            replaced += [] if np.isnan(meaning) else [(found, meaning)]
    refuse_codes(values, options, where)
    for found, meaning in replaced:
        values[found] = meaning


def refuse_codes(
    values: np.ndarray, options: Options, where: Callable[[int], str], caution: float = 1
) -> None:
    """Raise if a vector holds likely codes for a missing value, unless one code is empty."""
    found = {} if "" in options.codes else likely_codes(values, caution)
    if codes := [code for code in found if code not in options.substitutes.values()]:
        shown = [int(c) if c.is_integer() and abs(c) < 1e9 else float(f"{c:.7g}") for c in codes]
        others = f", as does {listing(shown[1:])}" if shown[1:] else ""
        problem = f"{where(found[codes[0]])}: {shown[0]} looks like a code for a missing value"
        likely, none = _missing_too(options, shown), _missing_too(options, [""])
        advice = Message("Pass ", likely, " if it is, or ", none, " to keep it as a number.")
        raise ValueError(Message(problem, others, ". ", advice))


def _missing_too(options: Options, codes: list[Any]) -> Option:
    given: Any = [] if options.missing is None else options.missing
    codes = [*dict.fromkeys([*([given] if np.isscalar(given) else given), *codes])]
    return Option("missing", codes if len(codes) > 1 else codes[0])


def _not_a_number(place: str, cell: str, options: Options) -> ValueError:
    problem = f"{place}: {cell!r} is not a finite number. Correct it; give it a value, as with "
    value = Option("replace", {**(options.replace or {}), cell: 0})
    gap = _missing_too(options, [cell])
    return ValueError(Message(problem, value, "; or if it marks a gap pass ", gap, "."))


def _number(word: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(word):
        return np.inf if word else np.nan
    if mark == "." and word.replace(".", "").isdigit():
        return float(word)
    return float(re.sub("[, ']" if mark == "." else "[. ']", "", word).replace(",", "."))


def _meanings(
    sheet: Sheet, used: np.ndarray, options: Options, where: Callable[[int], str], bound: bool
) -> np.ndarray:
    """The number that each of the sheet's words stands for, if it is `used`."""
    given = dict.fromkeys([*GAPS, *options.codes], np.nan) | options.substitutes
    given = {word: value for word, value in given.items() if not np.isfinite(as_number(word))}
    point, comma = np.full((2, len(sheet.words)), np.nan)
    for i in used:
        word = plain(sheet.words[i])
        if word in given:
            point[i] = comma[i] = given[word]
        else:
            point[i] = _number(word, ".")
            comma[i] = _number(word, ",") if "," in word or "." in word else point[i]
    proof = {".": np.isinf(comma) & np.isfinite(point), ",": np.isinf(point) & np.isfinite(comma)}
    first = {mark: int(shown.argmax()) for mark, shown in proof.items() if shown.any()}
    if len(first) == 2:
        raise ValueError(
            f"{where(first[','])}: {sheet.words[first[',']]!r} has a decimal comma, but "
            f"{sheet.words[first['.']]!r} has a point. Use one mark throughout."
        )
    for mark, i in first.items():
        if options.decimal not in (None, mark) and bound:
            problem = f"{where(i)}: {sheet.words[i]!r} contradicts "
            raise ValueError(Message(problem, Option("decimal", options.decimal), "."))
        return point if mark == "." else comma
    unclear = np.flatnonzero(np.isfinite(point) & (point != comma))
    commas = [int(i) for i in unclear if "," in sheet.words[i]]
    if options.decimal and (bound or commas or sheet.separator not in ("", ",")):
        return point if options.decimal == "." else comma
    # 1.234 is taken at face value, unless the file is of a kind that has decimal commas.
    grouped = sheet.separator == ";" and ((point == comma) & (abs(point) >= 100)).any()
    if doubts := commas or unclear[: int(grouped)].tolist():
        problem = f"{where(doubts[0])}: {sheet.words[doubts[0]]!r} may have a decimal mark or a "
        raise ValueError(Message(problem, "thousands mark. ", either("decimal", ",", ".")))
    return point


def is_text(sheet: Sheet, column: int, options: Options) -> bool:
    """Whether a column holds words or dates, and nothing like a number."""
    if not sheet.is_coded(column):
        return bool(sheet.cells[column].dtype.kind == "M")
    known, found = {*GAPS, *options.codes}, False
    for i in pd.unique(sheet.cells[column].to_numpy()):
        word = plain(sheet.words[i])
        if word in options.substitutes or re.match(r"[-+.,]?\d(?!\d*[-/:]\d)", word):
            return False
        found |= word not in known
    return found
