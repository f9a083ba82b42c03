"""Wide and long tables, turned into one shape: a row per time and a column per site."""

import dataclasses
import re

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading.agencies import blended, flag_columns, note_doubts, own_codes
from maxjax.reading.cells import Options, is_text, numbers, refuse_codes, settle_codes
from maxjax.reading.codes import has_the_form
from maxjax.reading.folded import unfolded
from maxjax.reading.notes import note
from maxjax.reading.repeats import real_days, refuse_repeats, refuse_respelt, show
from maxjax.reading.roles import PARTS_OF_TIMES, TIMES, Columns, column_named, data_columns
from maxjax.reading.rows import (
    TOTAL,
    among_wanted,
    choose_rows,
    chosen_rows,
    kind_columns,
    rows_of_one_kind,
    without_captions,
)
from maxjax.reading.rows import which_variable as which_variable
from maxjax.reading.sheets import Sheet, require_rows
from maxjax.reading.stations import Records, own_sites, site_names
from maxjax.reading.times import holds_times, row_times, time_columns
from maxjax.reading.workbooks import require_stored
from maxjax.space import role, split_units

MOST_CELLS = 5 * 10**8
"""The most times × sites in one table, which then takes 4 GB."""

_COLUMNS_OF_SITES = "A table with a column for each site or year holds one variable"


def is_key(heading: str) -> bool:
    """Whether a heading marks the header of a table of data."""
    return role(heading) in (*TIMES, "site")


def require_room(rows: int, columns: int, name: str) -> None:
    """Raise if a table would be too large to hold."""
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"{name} has {rows:,} times at {columns:,} sites, and the limit is {MOST_CELLS:,} "
            "values. Take a smaller region, or block maxima first."
        )


def arrange(sheet: Sheet, options: Options) -> Records:
    """The values by time and site, and the sites if the sheet gives their coordinates."""
    if options.mask is not None:
        problem = f" is for grids, and {sheet.name} is a table. Choose its rows with "
        raise ValueError(Message(Option("mask", options.mask), problem, Option("where"), "."))
    columns = data_columns(sheet, options)
    time = next((columns[kind][0] for kind in TIMES if kind in columns), None)
    site = next(iter(columns.get("site", []) + columns.get("name", [])), None)
    sheet, units = without_captions(sheet, time, site)
    sheet, named = chosen_rows(sheet, columns, options)
    kinds = kind_columns(sheet, columns, options)
    sheet, variable = rows_of_one_kind(sheet, kinds, named, options.variable)
    # A column that chose the rows holds no values.
    columns["chosen"] = [j for j in columns.get(None, []) if j in named or j in kinds]
    columns[None] = [j for j in columns.get(None, []) if j not in columns["chosen"]]
    unit = {units[j] for j in columns.get("value", columns[None])}
    if variable is not None and (j := column_named(sheet, variable)) is not None:
        unit = {units[j]}
    sheet, columns = unfolded(sheet, columns)
    own = dataclasses.replace(options, variable=variable)
    if (codes := own_codes(sheet.header)) and "" not in options.codes:
        codes = [code for code in codes if str(code) not in options.substitutes]
        own = dataclasses.replace(own, missing=[*options.codes, *codes])
    require_stored(sheet, [j for kind in columns if kind for j in columns[kind]])
    names = _row_sites(sheet, columns, timed=time is not None)
    if names is None:
        table = _wide(sheet, columns, own)
    else:
        table = (_by_site if time is None else _long)(sheet, columns, names, own)
    _refuse_codes_by_site(table, sheet.name, own)
    if len(unit) == 1 and "" not in unit:
        table.attrs.setdefault("units", unit.pop())
    return own_sites(table, sheet, columns, names, options)


def _row_sites(sheet: Sheet, columns: Columns, timed: bool) -> pd.Categorical | None:
    """The site of each row, unless the sites are columns."""
    for j in columns.get("site", []) + columns.get("name", []):
        names = site_names(sheet, j)
        return blended(sheet, names, columns) if sheet.header[j].lower() == "souid" else names
    if not (timed and {"lon", "lat"} <= set(columns)):
        return None
    lon, lat = (sheet.text(columns[axis][0]) for axis in ("lon", "lat"))
    count = len(lat.categories)
    codes, pairs = pd.factorize(lon.codes.astype(np.int64) * count + lat.codes)
    names = lon.categories[pairs // count] + " " + lat.categories[pairs % count]
    return pd.Categorical.from_codes(codes, names)


def _wide(sheet: Sheet, columns: Columns, options: Options) -> pd.DataFrame:
    headless = sheet.separator and re.fullmatch(r"[12]\d{3}([-/.]\d+){0,2}|\d{8}", sheet.header[0])
    if headless and (holds_times(sheet, 0) or sheet.cell(0, 0)[:2] == sheet.header[0][:2]):
        raise ValueError(f"{sheet.name} has no header: add a first row with the sites' names.")
    parts = time_columns(sheet, columns, None)
    unnamed = not parts and (not sheet.header[0] or holds_times(sheet, 0))
    if unnamed:
        dated = re.fullmatch(r"\d{5}", sheet.cell(0, 0)) and sheet.header[0]
        parts = {"date" if dated else "year": 0}
    index, calendar = row_times(sheet, parts, options, None) if parts else (None, None)
    if unnamed and index is not None:
        index = index.rename(
            "year" if index.dtype.kind == "i" and index.min() > 1000 else "replicate"
        )
    if index is not None:
        refuse_repeats(sheet, index, index.to_numpy(), None, parts)
    values = _site_columns(sheet, columns, set(parts.values()), options)
    names = pd.Index([sheet.header[j] for j in values], name="site")
    if not values or "" in names or names.has_duplicates:
        repeated = listing(map(repr, names[names.duplicated()]))
        hint = f" {repeated} is repeated." if repeated else ""
        raise ValueError(f"{sheet.name} needs a column for each site, under its own name.{hint}")
    table = pd.DataFrame(_values(sheet, values, options), index, names, copy=False)
    _note_identifiers(table, sheet.name)
    if index is None:
        return table
    if index.hasnans:
        table = table[real_days(sheet, index, table.to_numpy(), parts)]
    table = table.groupby(level=0).max() if table.index.has_duplicates else table
    return _in_calendar(table, calendar, sheet.name)


def _in_calendar(table: pd.DataFrame, calendar: str | None, name: str) -> pd.DataFrame:
    if calendar:
        table.attrs["calendar"] = calendar
        note(f"{name} has a 30 February and no 31st, so it was read in the {calendar} calendar.")
    return table


def _site_columns(sheet: Sheet, columns: Columns, keys: set[int], options: Options) -> list[int]:
    """The columns of a wide table that hold a site's values."""
    roles = (*TIMES, *PARTS_OF_TIMES, "chosen", "variable", "unused")
    keys = keys | {j for kind in roles for j in columns.get(kind, [])}
    free = [j for j, heading in enumerate(sheet.header) if j not in keys and (j or heading)]
    if "site" in (options.where or {}):
        headings = pd.Index([sheet.header[j] for j in free])
        wanted = among_wanted(headings, "site", (options.where or {})["site"], sheet.name)
        free = [j for j, keep in zip(free, wanted, strict=True) if keep]
    if (chosen := _chosen_column(sheet, columns, options)) is not None:
        return [chosen]
    if options.variable is not None:
        problem = f" names no column of {sheet.name}. {_COLUMNS_OF_SITES}: give a file for each."
        raise ValueError(Message(Option("variable", options.variable), problem))
    require_stored(sheet, free)
    flags = flag_columns(sheet.header, long=False)
    totals = {j for j in free if re.fullmatch(TOTAL, split_units(sheet.header[j])[0])}
    flags |= totals if len(free) - len(totals) > 1 else set()
    if others := {j: sheet.header[j] for j in free if j in flags or is_text(sheet, j, options)}:
        names = listing(others.values())
        note(f"{sheet.name}: text columns, flags and totals were left out: {names}.")
    return [j for j in free if j not in others]


def _note_identifiers(table: pd.DataFrame, name: str) -> None:
    """One station's number, under an unknown heading, looks like a site whose value is constant."""
    if len(table) >= 10 and 1 < table.shape[1] <= 20:
        for heading, first in table.iloc[0].items():
            if first >= 100 and first % 1 == 0 and (table[heading] == first).all():
                found = (
                    f"{name}: {heading!r} is {first:.0f} in every row. If it names the site, pass "
                )
                note(Message(found, Option("columns", {"site": heading}), "."))


def _long(sheet: Sheet, columns: Columns, names: pd.Categorical, options: Options) -> pd.DataFrame:
    require_rows(len(sheet), sheet.name)
    parts = time_columns(sheet, columns, names.codes)
    column = _value_column(sheet, columns, options)
    index, calendar = row_times(sheet, parts, options, names.codes)
    labels = index.dropna().unique() if index.dtype.kind not in "iM" else _distinct(index)
    sites = pd.Index(names.categories.tolist(), name="site")
    require_room(len(labels), len(sites), sheet.name)
    cells = (
        labels.get_indexer(index) if index.dtype.kind not in "iM" else labels.searchsorted(index)
    )
    cells = cells.astype(np.int32) * len(sites) + names.codes
    refuse_repeats(sheet, index, cells, names, parts)
    values = _values(sheet, [column], options)
    if index.hasnans:
        real = real_days(sheet, index, values, parts)
        cells, values = cells[real], values[real]
    del index
    grid = np.full((len(labels), len(sites)), np.nan)
    np.fmax.at(grid.reshape(-1), cells, values[:, 0])
    del cells, values
    table = pd.DataFrame(grid, labels, sites, copy=False)
    refuse_respelt(table, sheet.name)
    note_doubts(sheet, column)
    flags = flag_columns(sheet.header, long=True)
    spare = columns[None] + columns.get("block", []) * (list(parts) == ["year"])
    for j in (j for j in spare if j != column and j not in flags):
        if is_text(sheet, j, options) and (sheet.text(j).categories != "").sum() > 1:
            note(Message(f"{sheet.name}: all rows were kept. ", choose_rows(sheet, j)))
    if units := split_units(sheet.header[column])[1]:
        table.attrs["units"] = units
    return _in_calendar(table, calendar, sheet.name)


def _distinct(index: pd.Index) -> pd.Index:
    """The times in order. Sorting them takes less memory than pandas' hash table."""
    ordered = np.sort(index.to_numpy())
    return pd.Index(ordered[np.r_[True, ordered[1:] > ordered[:-1]]], name=index.name).dropna()


def _by_site(
    sheet: Sheet, columns: Columns, names: pd.Categorical, options: Options
) -> pd.DataFrame:
    """A row per site, and a column per year."""
    found = {j: re.fullmatch(r"[A-Za-z_]*(\d{4})", sheet.header[j]) for j in columns[None]}
    years = {j: int(match[1]) for j, match in found.items() if match}
    if len(years) < 2:
        problem = (
            f"{sheet.name} has a column of sites, but none headed year or date, and no column for "
            f"each year. Its columns are {listing(sheet.header, 8)}. Name the time's, as with "
        )
        heading = next((sheet.header[j] for j in found if holds_times(sheet, j)), "Day")
        raise ValueError(Message(problem, Option("columns", {"time": heading}), "."))
    if options.variable is not None or "value" in columns:
        raise ValueError(f"{sheet.name}: {_COLUMNS_OF_SITES}, so there is none to choose.")
    index, sites = pd.Index(years.values(), name="year"), pd.Index(list(names), name="site")
    for labels in (index, sites):
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()])
            raise ValueError(f"{sheet.name}: the {labels.name} {repeated} is repeated.")
    if others := [sheet.header[j] for j in found if j not in years]:
        note(f"{sheet.name}: columns that are not years were left out: {listing(others)}.")
    return pd.DataFrame(_values(sheet, list(years), options).T, index, sites, copy=False)


def _chosen_column(sheet: Sheet, columns: Columns, options: Options) -> int | None:
    named = None if options.variable is None else column_named(sheet, options.variable)
    if "value" in columns and options.variable is not None and named != columns["value"][0]:
        problem = f" names no rows of {sheet.name}, and not its column of values."
        raise ValueError(Message(Option("variable", options.variable), problem))
    return columns.get("value", [named])[0]


def _value_column(sheet: Sheet, columns: Columns, options: Options) -> int:
    if (chosen := _chosen_column(sheet, columns, options)) is not None:
        return chosen
    flags = flag_columns(sheet.header, long=True)
    free = [j for j in columns[None] if sheet.header[j]]
    free = [j for j in free if j not in flags] or free
    if not free:
        problem = f"{sheet.name} has no column of values. Name it with "
        raise ValueError(Message(problem, Option("variable"), "."))
    free = [j for j in free if not is_text(sheet, j, options)] or free
    if len(free) > 1 or options.variable is not None:
        kinds = [label for j in columns.get("chosen", []) for label in sheet.text(j).categories]
        choices = [*(sheet.header[j] for j in free), *(kinds if options.variable else ())]
        raise which_variable(sheet.name, "column of values", map(repr, choices))
    return free[0]


def _values(sheet: Sheet, columns: list[int], options: Options) -> np.ndarray:
    def where(flat: int) -> str:
        return sheet.where(flat // len(columns), columns[flat % len(columns)])

    require_room(len(sheet), len(columns), sheet.name)
    require_stored(sheet, columns)
    values = numbers(sheet, columns, options, data=True)
    settle_codes(values.reshape(-1), options, where)
    return values


def _refuse_codes_by_site(table: pd.DataFrame, name: str, options: Options) -> None:
    """A code at one site may be an ordinary value at a wetter one."""
    values = table.to_numpy()
    for j in np.flatnonzero(has_the_form(np.fmax.reduce(values, axis=0, initial=-np.inf))):

        def where(row: int, site: str = table.columns[j]) -> str:
            return f"{name}, site {site!r}, {show(table.index[row])}"

        if np.isfinite(values[:, j]).sum() >= 10:
            refuse_codes(values[:, j], options, where, caution=2.5)
