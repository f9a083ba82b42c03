"""Wide and long tables, turned into one shape: a row per time and a column per site."""

import dataclasses
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading.cells import Options, numbers, times
from maxjax.reading.files import Sheet, note
from maxjax.reading.stations import Records, describe_sites, loose, site_names
from maxjax.space import COORDINATES, role, split_units, tidy

MOST_CELLS = 5 * 10**8
"""The most times × sites in one table, which then takes 4 GB."""

Columns = dict[str | None, list[int]]
"""The positions of a sheet's columns, by their role."""

_TIMES = ("date", "year", "block")
_OF_SITES = (*COORDINATES, "elevation", "name")


def is_key(heading: str) -> bool:
    """Whether a heading marks the header of a table of data."""
    return role(heading) in (*_TIMES, "site")


def require_room(rows: int, columns: int, name: str) -> None:
    """Raise if a table would be too large to hold."""
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"{name} has {rows:,} times at {columns:,} sites, and the limit is {MOST_CELLS:,} "
            "values. Take a smaller region, or block maxima first."
        )


def which_variable(name: str, what: str, choices: Iterable[str]) -> ValueError:
    """The error for a file that holds several variables, when none of them is chosen."""
    among = f", among {listing(choices, 12)}."
    return ValueError(Message(f"{name}: Choose the {what} with ", Option("variable"), among))


def arrange(sheet: Sheet, options: Options) -> Records:
    """The values by time and site, and the sites if the sheet gives their coordinates."""
    sheet, options = _rows_of_variable(sheet, options)
    columns: Columns = {}
    for j, heading in enumerate(sheet.header):
        columns.setdefault(role(heading), []).append(j)
    site = next(iter(columns.get("site", []) + columns.get("name", [])), None)
    timed = any(kind in columns for kind in _TIMES)
    located = {"lon", "lat"} <= set(columns)
    if site is None and not (timed and located):
        return _wide(sheet, columns, options), None
    if site is None:
        names = sheet.text(columns["lon"][0]) + " " + sheet.text(columns["lat"][0])
    else:
        names = site_names(sheet, site)
    sites = None
    if located or {"x", "y"} <= set(columns):
        about = sorted(j for kind in _OF_SITES for j in columns.get(kind, []) if j != site)
        keep = ~sheet.cells.iloc[:, about].assign(name=names.to_numpy()).duplicated().to_numpy()
        distinct = dataclasses.replace(sheet, cells=sheet.cells[keep])
        sites = describe_sites(distinct, names[keep].tolist(), about, options)
    return (_long if timed else _by_site)(sheet, columns, names, options), sites


def _rows_of_variable(sheet: Sheet, options: Options) -> tuple[Sheet, Options]:
    """If a column headed variable says what each row holds, the rows of the chosen one."""
    headings = [heading.lower() for heading in sheet.header]
    if "variable" not in headings:
        return sheet, options
    kinds = sheet.text(headings.index("variable"))
    if (chosen := (kinds == options.variable).to_numpy()).any():
        sheet = dataclasses.replace(sheet, cells=sheet.cells[chosen])
        return sheet, dataclasses.replace(options, variable=None)
    if kinds.nunique() > 1:
        raise which_variable(sheet.name, "rows", map(repr, kinds.unique()))
    return sheet, options


def _time(sheet: Sheet, columns: Columns, options: Options) -> pd.Index | None:
    if "date" not in columns and {"year", "month"} <= set(columns):
        used = [columns[kind][0] for kind in ("year", "month", "day") if kind in columns]
        parts = [sheet.text(j) for j in used]
    elif len(used := columns.get("date", [])) == 2:
        parts = sorted(map(sheet.text, used), key=lambda part: ":" in part.iloc[0])
    else:
        kind = next((kind for kind in _TIMES if kind in columns), None)
        if kind == "date" and "year" in columns:
            # A table of maxima may give each one's date beside its year, which then is the block.
            keys = [columns["year"][0], *columns.get("site", columns.get("name", []))[:1]]
            kind = "date" if sheet.cells.iloc[:, keys].duplicated().any() else "year"
        if kind is None:
            return None
        index = times(sheet, columns[kind][0], options)
        named = "year" if kind == "year" else split_units(sheet.header[columns[kind][0]])[0]
        return index.rename("year" if kind == "date" else named)
    joined = parts[0].str.cat(parts[1:], sep=" " if "date" in columns else "-")
    cells = joined.to_frame(0).set_axis(sheet.cells.index)
    return times(dataclasses.replace(sheet, header=["date"], cells=cells), 0, options)


def _wide(sheet: Sheet, columns: Columns, options: Options) -> pd.DataFrame:
    if sheet.separator and re.fullmatch(r"[12]\d{3}([-/.]\d+){0,2}", sheet.header[0]):
        starts = pd.Series([sheet.header[0], *sheet.cells.iloc[:, 0]])
        if _holds_times(starts):
            raise ValueError(f"{sheet.name} has no header: add a first row with the sites' names.")
    index = _time(sheet, columns, options)
    parts = ("month", "day") if "month" in columns or "date" in columns else ()
    keys = [j for kind in (*_TIMES, *parts) for j in columns.get(kind, [])]
    if index is None and (not sheet.header[0] or _holds_times(sheet.cells.iloc[:, 0])):
        index, keys = times(sheet, 0, options), [0]
        years = index.dtype.kind == "i" and index.min() > 1000
        index = index.rename("year" if years else "replicate")
    values = [j for j in range(len(sheet.header)) if j not in keys]
    if not sheet.header[0] and 0 in values:
        values.remove(0)
    if notes := {j: sheet.header[j] for j in values if _is_text(sheet, j)}:
        note(f"{sheet.name}: text columns were left out: {listing(notes.values())}.")
    values = [j for j in values if j not in notes]
    names = pd.Index([sheet.header[j] for j in values], name="site")
    if not values or "" in names or names.has_duplicates:
        repeated = listing(map(repr, names[names.duplicated()]))
        hint = f" {repeated} is repeated." if repeated else ""
        raise ValueError(f"{sheet.name} needs a column for each site, under its own name.{hint}")
    if index is not None and index.has_duplicates:
        second = index.duplicated().argmax()
        raise ValueError(
            f"{sheet.where(second, keys[0])}: {_show(index[second])} is repeated. Keep one row for "
            "each time; a long table needs a column headed site."
        )
    return pd.DataFrame(numbers(sheet, values, options), index=index, columns=names)


def _long(sheet: Sheet, columns: Columns, names: pd.Series, options: Options) -> pd.DataFrame:
    index = _time(sheet, columns, options)
    assert index is not None
    column = _value_column(sheet, columns, options)
    (rows, labels), (at, sites) = pd.factorize(index), pd.factorize(names)
    require_room(len(labels), len(sites), sheet.name)
    if (repeats := pd.Index(rows * len(sites) + at).duplicated()).any():
        second = repeats.argmax()
        raise ValueError(
            f"{sheet.where(second, column)}: {_show(index[second])} is repeated for the site "
            f"{names.iloc[second]!r} ({repeats.sum()} such in all). Keep one row for each."
        )
    values = np.full((len(labels), len(sites)), np.nan)
    values[rows, at] = numbers(sheet, [column], options)[:, 0]
    table = pd.DataFrame(values, labels.rename(index.name), pd.Index(list(sites), name="site"))
    _refuse_respelt(table, sheet.name)
    if units := split_units(sheet.header[column])[1]:
        table.attrs["units"] = units
    return table


def _refuse_respelt(table: pd.DataFrame, name: str) -> None:
    """Names that nearly match, and never share a time, are one site's record split in two."""
    first: dict[str, str] = {}
    for site in table:
        other = first.setdefault(loose(site), site)
        if other != site and not (table[site].notna() & table[other].notna()).any():
            raise ValueError(f"{name} has the sites {other!r} and {site!r}: use one spelling.")


def _by_site(sheet: Sheet, columns: Columns, names: pd.Series, options: Options) -> pd.DataFrame:
    """A row per site, and a column per year."""
    found = {j: re.fullmatch(r"[A-Za-z_]*(\d{4})", sheet.header[j]) for j in columns.get(None, [])}
    years = {j: int(match[1]) for j, match in found.items() if match}
    if len(years) < 2:
        raise ValueError(
            f"{sheet.name} has a column of sites, but none headed year or date, and no column for "
            f"each year. Its columns are {listing(sheet.header, 8)}."
        )
    if others := [sheet.header[j] for j in found if j not in years]:
        note(f"{sheet.name}: columns that are not years were left out: {listing(others)}.")
    index, sites = pd.Index(years.values(), name="year"), pd.Index(list(names), name="site")
    for labels in (index, sites):
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()])
            raise ValueError(f"{sheet.name}: the {labels.name} {repeated} is repeated.")
    return pd.DataFrame(numbers(sheet, list(years), options).T, index, sites)


def _value_column(sheet: Sheet, columns: Columns, options: Options) -> int:
    free = [j for j in columns.get(None, []) if sheet.header[j]]
    if options.variable is not None:
        wanted = split_units(options.variable)[0]
        chosen = [j for j, name in enumerate(sheet.header) if split_units(name)[0] == wanted]
    else:
        chosen = [j for j in free if not _is_text(sheet, j)] or free
    if len(chosen) != 1:
        if not free:
            raise ValueError(f"{sheet.name}: there is no column of values.")
        raise which_variable(sheet.name, "column of values", [repr(sheet.header[j]) for j in free])
    return chosen[0]


def _is_text(sheet: Sheet, column: int) -> bool:
    """Whether a column holds words, and nothing like a number."""
    cells = sheet.cells.iloc[:, column]
    if cells.dtype.kind in "iuf":
        return False
    words = (tidy(cell) for cell in cells)
    if any(re.match(r"[-+−.,]?\d", word) for word in words):
        return False
    return bool(np.isinf(numbers(sheet, [column], Options(), strict=False)).any())


def _holds_times(cells: pd.Series) -> bool:
    """Whether a column under an unknown heading holds dates, or whole numbers that count up."""
    words = cells.map(tidy)
    if cells.dtype.kind == "M" or words.str.match(r"\d+[-/.]\d+[-/.]\d|\d{4}[-/]\d").all():
        return True
    if len(words) < 3 or not words.str.fullmatch(r"\d{1,4}").all():
        return False
    step = np.median(abs(np.diff(words.astype(int))))
    return bool(step == 1 and words.nunique() > 0.9 * len(words))


def _show(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")
