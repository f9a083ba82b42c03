"""Which rows of a sheet count: those that the user chooses, and not units or totals."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading.cells import GAPS, Options, as_number, is_text, plain
from maxjax.reading.notes import note
from maxjax.reading.roles import Columns, column_named
from maxjax.reading.sheets import Sheet
from maxjax.space import role, split_units

_TOTAL = r"(?:sub)?totals?|sum|mean|average|avg|summe|gesamt|mittel(?:wert)?|moyenne|totale"
_SUMMARY = rf"{_TOTAL}|max(?:imum)?|min(?:imum)?|median|count|std|stdev"
_OVER = r"areal?|annual|basin|catchment|daily|grand|overall|regional|row"
TOTAL = rf"{_TOTAL}|maximum|minimum|median|(?:{_OVER})_(?:{_SUMMARY})"
_NUMBERED_KINDS = r"element|param(eter)?|duration(_\w+)?|member"
_KINDS = _NUMBERED_KINDS + r"|var|data_?type|quantity|measure|stat(istic)?|units?|scenario"


def without_captions(sheet: Sheet, time: int | None, site: int | None) -> tuple[Sheet, list[str]]:
    """The sheet less rows of units or totals, and each column's unit if there was such a row."""
    key, units = (site or 0) if time is None else time, [""] * len(sheet.header)
    while len(sheet) > 1 and _is_caption(sheet, key, time is not None):
        units = [own or sheet.cell(0, j) for j, own in enumerate(units)]
        note(f"{sheet.line(0)}, was skipped as a row of units.")
        sheet = sheet.rows(slice(1, None))
    totals = np.zeros(len(sheet), bool)
    if sheet.is_coded(key):
        pattern = rf"(.* )?({_SUMMARY})\b.*" if time is not None else rf"(grand )?({_SUMMARY}):?"
        totals = sheet.flags(key, re.compile(pattern, re.IGNORECASE).fullmatch)
    if time and sheet.is_coded(0) and (blank := sheet.flags(time, "".__eq__)).any():
        totals |= blank & sheet.flags(0, re.compile(rf"\b({_SUMMARY})\b", re.IGNORECASE).search)
    if totals.any() and not totals.all():
        row = int(totals.argmax())
        label = sheet.cell(row, key) or sheet.cell(row, 0)
        note(f"{sheet.line(row)}, {label!r}, was skipped as totals ({totals.sum()} such in all).")
        sheet = sheet.rows(~totals)
    return sheet, ["" if plain(unit) in GAPS else unit.strip("()[]") for unit in units]


def chosen_rows(sheet: Sheet, columns: Columns, options: Options) -> tuple[Sheet, set[int]]:
    """The rows that `where` keeps, and the columns that it names."""
    named = set()
    for heading, wanted in (options.where or {}).items():
        j = column_named(sheet, heading)
        if j is None and (kind := role(heading)):
            j = next(iter(columns.get(kind, []) + columns.get("name", []) * (kind == "site")), None)
        if j is None and heading == "site" and not {"lon", "lat"} <= set(columns):
            # The sites are columns.
            continue
        if j is None:
            among = f"{sheet.name} has only the columns {listing(map(repr, sheet.header), 12)}."
            raise ValueError(Message(Option("where", {heading: wanted}), ": ", among))
        labels = sheet.text(j)
        keep = among_wanted(labels.categories, heading, wanted, sheet.name)[labels.codes]
        sheet = sheet if keep.all() else sheet.rows(keep)
        named.add(j)
    return sheet, named


def among_wanted(labels: pd.Index, heading: str, wanted: object, name: str) -> np.ndarray:
    """Whether each label is the wanted value, or one of them: as text, or else as a number."""

    def loosely(cell: object) -> object:
        word = plain(cell).removesuffix(" 00:00:00")
        return number if np.isfinite(number := as_number(word)) else word

    items = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    exact = {item for item in items if isinstance(item, str) and item in labels}
    near = {loosely(item) for item in items if item not in exact}
    keep = np.array([label in exact or loosely(label) in near for label in labels])
    if not keep.any():
        among = f" keeps nothing: {name} has only {listing(map(repr, labels), 12)} there."
        raise ValueError(Message(Option("where", {heading: wanted}), among))
    present = set(map(loosely, labels))
    if absent := [repr(item) for item in items if loosely(item) not in present]:
        note(f"{name} has no {heading} {listing(absent)}.")
    return keep


def kind_columns(sheet: Sheet, columns: Columns, options: Options) -> list[int]:
    """The columns whose headings say that they tell kinds of rows apart, such as ELEMENT."""

    def is_kind(j: int) -> bool:
        name = split_units(sheet.header[j])[0]
        if not re.fullmatch(_KINDS, name) or name == split_units(options.variable or "")[0]:
            return False
        few = len(free) > 1 and len(sheet.text(j).categories) <= min(50, len(sheet) / 2)
        return is_text(sheet, j, options) or (few and bool(re.fullmatch(_NUMBERED_KINDS, name)))

    free = columns.get(None, [])
    return columns.get("variable", []) + list(filter(is_kind, free))


def rows_of_one_kind(
    sheet: Sheet, kinds: list[int], named: set[int], variable: str | None
) -> tuple[Sheet, str | None]:
    """The rows of the variable, and its name if it is still to be found among the columns."""
    wanted = plain(variable)
    for j in kinds if wanted else ():
        if (chosen := sheet.flags(j, lambda word: plain(word) == wanted)).any():
            sheet, variable = sheet.rows(chosen), None
            break
    for j in set(kinds) - named:
        labels = [label for label in sheet.text(j).categories if label]
        if len(labels) > 1 and sheet.header[j].lower() == "variable":
            raise which_variable(sheet.name, "rows", map(repr, labels))
        if len(labels) > 1:
            raise ValueError(Message(f"{sheet.name}: ", choose_rows(sheet, j)))
    return sheet, variable


def choose_rows(sheet: Sheet, column: int) -> Message:
    """The advice to keep one of the kinds of rows that a column tells apart."""
    labels, heading = sheet.text(column).categories, sheet.header[column]
    found = f"The column {heading!r} tells rows apart, as {listing(map(repr, labels), 12)}. "
    return Message(found, "Choose among them, as with ", Option("where", {heading: labels[0]}), ".")


def which_variable(name: str, what: str, choices: Iterable[str]) -> ValueError:
    """The error for a file that holds several variables, when none of them is chosen."""
    among = f", among {listing(choices, 12)}."
    return ValueError(Message(f"{name}: Choose the {what} with ", Option("variable"), among))


def _is_caption(sheet: Sheet, key: int, timed: bool) -> bool:
    """Whether the first row has no number, and no time or site."""
    word = plain(sheet.cell(0, key))
    if timed and not re.search(r"\d", word):
        unlabelled = any(re.search(r"\d", sheet.cell(row, key)) for row in (1, -1))
    else:
        unlabelled = re.fullmatch(r"-*|units?|[(\[].*[)\]]|\d+[sdn]", word) is not None
    cells = (sheet.cell(0, j) for j in range(len(sheet.header)))
    return unlabelled and not any(np.isfinite(as_number(cell)) for cell in cells)
