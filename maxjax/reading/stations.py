"""Tables of sites: their names, coordinates and covariates, and how data are matched to them."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading.cells import Options, as_number, numbers, plain, refuse_codes
from maxjax.reading.codes import has_the_form
from maxjax.reading.degrees import companions, degrees
from maxjax.reading.files import Source, open_sheet
from maxjax.reading.notes import note
from maxjax.reading.roles import OF_SITES, Columns, require_placed, site_roles
from maxjax.reading.rows import without_captions
from maxjax.reading.sheets import Sheet
from maxjax.reading.times import row_times, time_columns
from maxjax.reading.workbooks import is_coordinate, require_stored
from maxjax.space import COORDINATES, coordinate_columns, split_units, standard_sites

Records = tuple[pd.DataFrame, pd.DataFrame | None]

_REMARK = "remark"
"""The key in `attrs` of an error or a warning that `checked` gives, if those sites are used."""


def read_sites(source: Source, options: Options, wanted: Sequence[str]) -> pd.DataFrame:
    """A table of sites, indexed by the column that best matches the `wanted` names."""
    named = {plain(h) for kind, h in (options.columns or {}).items() if kind in COORDINATES}

    def is_key(heading: str) -> bool:
        return is_coordinate(heading) or plain(heading) in named

    return _listed(open_sheet(source, is_key, options.encoding, of_sites=True), options, wanted)


def own_sites(
    table: pd.DataFrame,
    sheet: Sheet,
    columns: Columns,
    names: pd.Categorical | None,
    options: Options,
) -> Records:
    """The table, and the sites that its own file gives.

    A table of sites overrules these, so what is wrong with them is left for `checked` to say.
    """
    sites = None
    try:
        if names is not None and ({"lon", "lat"} <= set(columns) or {"x", "y"} <= set(columns)):
            sites = _among_data(sheet, columns, names, options)
        elif sheet.sites is not None:
            table, sites = _beside(table, sheet.sites, options)
        require_placed(sheet, options)
    except ValueError as error:
        sites = pd.DataFrame(index=table.columns)
        sites.attrs[_REMARK] = error
    return table, sites


def site_names(sheet: Sheet, column: int) -> pd.Categorical:
    """The name in each row."""
    names = sheet.text(column)
    if (blank := names == "").any():
        raise ValueError(f"{sheet.where(blank.argmax(), column)}: the site has no name.")
    return names


def match(data: pd.DataFrame, sites: pd.DataFrame, used_elsewhere: Sequence[str]) -> Records:
    """The data, and their sites in the same order.

    Names that differ only in case or in leading zeros match, if just one site fits.
    """
    data, sites = _matched(data, sites, used_elsewhere)
    return data, checked(sites)


def _matched(
    data: pd.DataFrame, sites: pd.DataFrame, used_elsewhere: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    exact, near = set(sites.index), pd.Series(sites.index, index=sites.index.map(loose))
    near = near[~near.index.duplicated(keep=False)].to_dict()
    rows = [name if name in exact else near.get(loose(name)) for name in data.columns]
    if absent := [repr(name) for name, row in zip(data.columns, rows, strict=True) if row is None]:
        problem = (
            f"No coordinates for the site {listing(absent)}: the table of sites names "
            f"{listing(map(repr, sites.index), 3)}. Add a row for it"
        )
        located = [name for name, row in zip(data.columns, rows, strict=True) if row is not None]
        keep = Message(", or keep the others with ", Option("where", {"site": located}))
        if len(located) > 20:
            keep = Message(", or list the others as the site in ", Option("where"))
        raise ValueError(Message(problem, keep if located else "", "."))
    if len(used := set(rows)) < len(rows):
        twice = pd.Index(rows)[pd.Index(rows).duplicated()]
        raise ValueError(f"The data hold the site {listing(map(repr, twice))} in two spellings.")
    spare = set(map(loose, used_elsewhere))
    if unused := [name for name in sites.index if name not in used and loose(name) not in spare]:
        note(f"Sites with no data were left out: {listing(map(repr, unused))}.")
    # Of two spellings, the longer still has its zeros.
    names = pd.Index([max(pair, key=len) for pair in zip(rows, data, strict=True)], name="site")
    return data.set_axis(names, axis=1), sites.loc[rows].set_axis(names)


def checked(sites: pd.DataFrame) -> pd.DataFrame:
    """With sound coordinates, and longitudes from −180 unless that would break the region."""
    if isinstance(remark := sites.attrs.pop(_REMARK, None), ValueError):
        raise remark
    if remark:
        note(remark)
    axes, _ = coordinate_columns(sites)
    if (absent := sites[axes].isna().any(axis=1)).any():
        raise ValueError(f"No coordinates for the site {listing(map(repr, sites.index[absent]))}.")
    if axes == ["x"] and ("lon" in sites or "lat" in sites):
        raise ValueError("The sites need both x and y, or both lon and lat.")
    if axes != ["lon", "lat"]:
        _note_far(sites, axes)
        return sites
    if (outside := (sites[axes].abs() > [360, 90]).any(axis=1)).any():
        lon, lat = sites.loc[outside, axes].iloc[0]
        raise ValueError(
            f"The site {sites.index[outside][0]!r} has lon {lon:g} and lat {lat:g}, which are not "
            "degrees. If they are projected, as metres are, head the columns x and y; or see "
            "whether they are swapped."
        )
    _note_far(sites, axes)
    lon = sites["lon"].to_numpy()
    west, east = (lon - 360 * np.floor((lon - start) / 360) for start in (-180, 0))
    moved = east if np.ptp(east) < min(np.ptp(west) - 1e-6, 270) else west
    return sites.assign(lon=np.where(moved == lon, lon, moved.round(10)))


def loose(name: str) -> str:
    """A name without what typing and spreadsheets change: case, width, zeros, a full stop."""
    return re.sub(r"^0+(?=\d+$)|\.$", "", unicodedata.normalize("NFKC", name).casefold())


def _beside(table: pd.DataFrame, sheet: Sheet, options: Options) -> Records:
    """The table with the sites on another sheet of its workbook, if they fit it."""
    try:
        return _matched(table, _listed(sheet, options, table.columns), used_elsewhere=())
    except ValueError as error:
        note(Message(f"{sheet.name}: the sheet of sites was not used. ", error))
        return table, None


def _listed(sheet: Sheet, options: Options, wanted: Sequence[str]) -> pd.DataFrame:
    roles = site_roles(sheet, options)
    require_placed(sheet, options)
    keys = [j for kind in ("site", "name", "unused", None) for j in _having(roles, kind)]
    if not keys:
        raise ValueError(f"{sheet.name} needs a column of site names, headed site.")
    sought = set(map(loose, wanted))
    key = max(keys, key=lambda j: len(sought & set(map(loose, sheet.text(j).categories))))
    sheet, _ = without_captions(sheet, None, key)
    require_stored(sheet, list(range(len(roles))))
    names = site_names(sheet, key)
    others = {j: kind for j, kind in enumerate(roles) if j != key and sheet.header[j]}
    sites = _described(sheet, list(names), others, options)
    for start in {"von_datum", "start_date", "start", "begin", "from"} & set(sites):
        if sites.index.has_duplicates:
            column = [split_units(heading)[0] for heading in sheet.header].index(start)
            order = row_times(sheet, {"date": column}, options, None)[0].argsort()
            return _latest(sites.iloc[order], sheet.name)
    sites = sites[~sites.reset_index(names="").duplicated().to_numpy()]
    if sites.index.has_duplicates:
        repeated = listing(map(repr, sites.index[sites.index.duplicated()].unique()))
        raise ValueError(f"{sheet.name} gives the site {repeated} twice, with different values.")
    return sites


def _among_data(
    sheet: Sheet, columns: Columns, names: pd.Categorical, options: Options
) -> pd.DataFrame:
    """The sites of a table that has coordinates in every row."""
    about = {j: kind for kind in OF_SITES for j in columns.get(kind, [])}
    about.pop(next(iter(columns.get("site", []) + columns.get("name", [])), -1), None)
    parts = [j for axis in ("lon", "lat") for j in companions(sheet, axis).values()]
    # Each site's rows come in runs, as a rule, so this leaves few to look at.
    changes = np.r_[True, np.diff(names.codes) != 0]
    for cells in (sheet.cells[j].to_numpy() for j in [*about, *parts]):
        changes[1:] |= cells[1:] != cells[:-1]
    rows = np.flatnonzero(changes)
    places = sheet.cells.iloc[rows, [*about, *parts]].assign(site=names.codes[rows])
    distinct = rows[~places.duplicated().to_numpy()]
    sites = _described(
        sheet.rows(distinct), list(names[distinct]), dict(sorted(about.items())), options
    )
    if len(sites.reset_index(names="").drop_duplicates()) > len(names.categories) and (
        times := time_columns(sheet, columns, names.codes)
    ):
        run, starts = np.cumsum(changes) - 1, row_times(sheet, times, options, names.codes)[0]
        place = places.groupby(list(places), sort=False, dropna=False).ngroup().to_numpy()
        sites = sites.iloc[pd.Series(starts).groupby(place[run]).max().argsort().to_numpy()]
    return _latest(sites, sheet.name).loc[names.categories.tolist()].rename_axis("site")


def _latest(sites: pd.DataFrame, name: str) -> pd.DataFrame:
    """Each site's last description, among several in order of time."""
    by_site = sites.groupby(level=0, sort=False)
    axes = [axis for axis in (*COORDINATES, "elevation") if axis in sites]
    moved = (by_site[axes].nunique() > 1).any(axis=1)
    latest = by_site.last() if sites.index.has_duplicates else sites
    if moved.any():
        latest.attrs[_REMARK] = (
            f"{name}: the site {listing(map(repr, moved.index[moved]))} moved, and was given its "
            "latest position. To place it elsewhere, give a table with one row for each site."
        )
    return latest


def _described(
    sheet: Sheet, names: Sequence[str], roles: dict[int, str | None], options: Options
) -> pd.DataFrame:
    """Some columns of a sheet, given with their roles, as a table of sites."""
    axes = [j for j, kind in roles.items() if kind in COORDINATES]
    text = " ".join(sheet.cell(row, j) for row in range(min(len(sheet), 200)) for j in axes)
    marks = [mark for mark in ".," if mark in text]
    shown = options = dataclasses.replace(options, replace=None)
    if options.decimal is None and len(marks) == 1:
        shown = dataclasses.replace(options, decimal=marks[0])
    parts = {j for axis in ("lon", "lat") for j in companions(sheet, axis).values()}
    values, headings = {}, []
    for j, kind in roles.items():
        if kind in ("lon", "lat"):
            values[j] = degrees(sheet, j, kind, options)
        elif kind in COORDINATES:
            values[j] = numbers(sheet, [j], options)[:, 0]
            _settle_codes(values[j], sheet, j, options)
        elif j in parts:
            continue
        else:
            values[j] = _covariate(sheet, j, kind, shown)
        name, units = split_units(sheet.header[j])
        renamed = f"{kind} ({units})" if kind in (*COORDINATES, "elevation") else sheet.header[j]
        headings.append(f"{name}_unused" if kind == "unused" else renamed)
    table = pd.DataFrame(values, index=pd.Index(names, name="site")).set_axis(headings, axis=1)
    sites = standard_sites(table, name=sheet.name)
    try:
        coordinate_columns(sites)
    except ValueError:
        problem = f"{sheet.name} needs columns x and y, or lon and lat, not "
        advice = Option("columns", {"lon": "East", "lat": "North"})
        found = f"{listing(sheet.header, 8)}. Name them, as with "
        raise ValueError(Message(problem, found, advice, ".")) from None
    return sites


def _having(roles: list[str | None], kind: str | None) -> list[int]:
    return [j for j, own in enumerate(roles) if own == kind]


def _covariate(sheet: Sheet, column: int, kind: str | None, options: Options) -> np.ndarray:
    text = np.asarray(sheet.text(column))
    if kind in ("site", "name") or any(re.fullmatch(r"0\d+", word) for word in text):
        return text
    values = numbers(sheet, [column], options, strict=False)[:, 0]
    if not (words := np.isinf(values)).any():
        _settle_codes(values, sheet, column, options)
        return values
    if words.sum() < np.isfinite(values).sum():
        cell = text[words.argmax()]
        note(f"{sheet.where(words.argmax(), column)}: {cell!r} makes the whole column text.")
    return np.where(text == "", np.nan, text)


def _settle_codes(values: np.ndarray, sheet: Sheet, column: int, options: Options) -> None:
    """A height of 999 is ordinary, so only negative codes and those of four digits count."""
    ordinary = (values >= 0) & (values < 9990)
    values[~ordinary & np.isin(values, [as_number(code) for code in options.codes])] = np.nan
    doubtful = np.where(ordinary & has_the_form(values), np.nan, values)
    refuse_codes(doubtful, options, lambda row: sheet.where(row, column), caution=1.3)


def _note_far(sites: pd.DataFrame, axes: list[str]) -> None:
    """Warn of a few sites that lie many times further from the middle than all the others."""
    if len(sites) < 3 or "grid_row" in sites or sites.index.nlevels > 1:
        return
    points = sites[axes].to_numpy(float)
    if axes == ["lon", "lat"]:
        lon, lat = np.radians(points).T
        points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    last = np.sort(distances)[-(2 + min(len(sites) // 6, 4)) :]
    # Among few sites, a large ratio comes about by chance.
    jumps = (last[1:] > (3 + 30 / len(sites)) * last[:-1]) & (last[:-1] > 0)
    if jumps.any():
        far = sites.loc[distances > last[jumps.argmax()], axes]
        place = ", ".join(f"{axis} {value:g}" for axis, value in far.iloc[0].items())
        note(
            f"The site {listing(map(repr, far.index))} is far from all the others, at {place}. "
            "Check its coordinates for a wrong sign or unit, a swap, or zeros that stand for a gap."
        )
