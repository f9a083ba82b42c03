"""`read_maxima` and `read_series`: from files to a table of values and a table of sites."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading import layouts
from maxjax.reading.cells import Codes, Options
from maxjax.reading.copies import note_copies
from maxjax.reading.dated import as_blocks
from maxjax.reading.fields import Field
from maxjax.reading.files import Source, note, open_sheet
from maxjax.reading.grids import Grid
from maxjax.reading.layouts import arrange, is_key
from maxjax.reading.netcdf import expand, is_grid
from maxjax.reading.sources import by_variable
from maxjax.reading.stations import Records, checked, match, read_sites
from maxjax.reading.variables import stack_variables
from maxjax.space import COORDINATES

T = TypeVar("T")
Each: TypeAlias = T | Mapping[str, T] | None
"""One value for all variables, or one for each by name."""
Laziness: TypeAlias = Callable[[Grid], bool]
"""Whether a grid with dates is to stay in its files."""


def read_maxima(
    path: Each[Source] | Each[Sequence[Source]],
    sites_path: Each[Source] = None,
    *,
    variable: Each[str] | Sequence[str] = None,
    missing: Each[Codes] = None,
    dayfirst: Each[bool] = None,
    decimal: Each[str] = None,
    encoding: Each[str] = None,
    sheet: Each[str] = None,
    mask: Each[str] = None,
    columns: Each[Mapping[str, str]] = None,
    where: Each[Mapping[str, object]] = None,
    replace: Each[Mapping[str | float, float]] = None,
) -> Records:
    """Block maxima `(rows, sites)` and their sites, as two DataFrames in the same order.

    Args:
        path: a wide or long table (CSV, TSV, gzip, Excel, Parquet or a DataFrame), or a grid or
            set of stations (NetCDF, Zarr or xarray). Grid cells that never have a value are left
            out. A grid that is split by time is a list of files, or a pattern such as `pr_*.nc`.
            For several variables, a dict of these by name, or a list of files, which are named
            after their stems. The columns are then (variable, site), and the rows are matched by
            label. `sites_path` and each option may then be a dict by variable too.
        sites_path: a table with a row per site: its name, `x` and `y` or `lon` and `lat`, and any
            covariates. Without it the sites are those in `path`, or None if it has none.
        variable: if there are several, the NetCDF variable, the column of a long table, or the
            entry in its column `variable`. A list reads several variables from the one file.
        missing: a code for a missing value, such as -9999, or a list of them. Any other value
            that looks like one is refused, unless `""` is among them.
        dayfirst: whether 01/02/2000 is in February, if no date in the file settles it.
        decimal: `"."` or `","`, if no number in the file settles it.
        encoding: that of text files which have no byte-order mark and are not UTF-8.
        sheet: the sheet of a workbook that has several tables.
        mask: a NetCDF variable that is at least 0.5, or 50%, in the cells to keep.
        columns: the column for a role that is not recognised, as in `{"site": "STATIONS_ID"}`.
        where: keeps the rows, or the slice of a grid, with these values: `{"ELEMENT": "PRCP"}`.
        replace: gives a text or a code a value, as in `{"T": 0}` for a trace of rain.

    Returns:
        The maxima, with a column per site, and the table of sites or None.

    Examples:
        >>> table = pd.DataFrame({"year": [2001, 2002], "a": [31.5, 40], "b": [-9999, 28.5]})
        >>> table.to_csv("rain.csv", index=False)
        >>> places = pd.DataFrame({"Station": ["b", "a"], "Longitude": [8, 9], "Latitude": 47})
        >>> maxima, sites = mj.read_maxima("rain.csv", places, missing=-9999)
        >>> maxima["b"].tolist(), sites["lon"].to_dict()
        ([nan, 28.5], {'a': 9.0, 'b': 8.0})
    """
    return read(path, sites_path, locals(), lambda _, records: as_blocks(records[0]))


def read_series(
    path: Each[Source] | Each[Sequence[Source]],
    sites_path: Each[Source] = None,
    *,
    variable: Each[str] | Sequence[str] = None,
    missing: Each[Codes] = None,
    dayfirst: Each[bool] = None,
    decimal: Each[str] = None,
    encoding: Each[str] = None,
    sheet: Each[str] = None,
    mask: Each[str] = None,
    columns: Each[Mapping[str, str]] = None,
    where: Each[Mapping[str, object]] = None,
    replace: Each[Mapping[str | float, float]] = None,
    lazy: bool | None = None,
) -> Records:
    """Daily or other regular records, indexed by date, and their sites, for `block_maxima`.

    Args:
        path, sites_path: the same files as `read_maxima` reads.
        variable, missing, dayfirst, decimal, encoding, sheet, mask, columns, where, replace: as in
            `read_maxima`.
        lazy: leave the values of one grid in its files, as an `xarray.DataArray` by date and site,
            which `block_maxima` takes a piece at a time. By default, only if it has more than 500
            million values.

    Returns:
        The values, with a row per date and a column per site, and the table of sites or None.

    Examples:
        >>> table = pd.DataFrame({"date": ["01/02/2001", "02/02/2001"], "a": [0.5, 12.0]})
        >>> series, _ = mj.read_series(table, dayfirst=True)
        >>> print(series["a"].idxmax().date())
        2001-02-02
    """

    def stays(grid: Grid) -> bool:
        if large := lazy is None and grid.size > layouts.MOST_CELLS:
            note(f"{grid.name} is too large for memory, so it is read lazily, for block_maxima.")
        return large or bool(lazy)

    def convert(name: str | None, records: Records) -> pd.DataFrame:
        loaded = isinstance(records[0], pd.DataFrame)
        if loaded and not isinstance(records[0].index, pd.DatetimeIndex):
            problem = "The data have no column of dates. Read block maxima with read_maxima, or "
            advice = "name the time, or the year, month and day, with "
            raise ValueError(Message(problem, advice, Option("columns"), "."))
        if (loaded and lazy) or (not loaded and name is not None):
            raise ValueError("Only one variable of a NetCDF, Zarr or xarray grid is read lazily.")
        return records[0]

    return read(path, sites_path, locals(), convert, stays)


def read(
    path: Each[Source] | Each[Sequence[Source]],
    sites_path: Each[Source],
    options: Mapping[str, object],
    convert: Callable[[str | None, Records], pd.DataFrame],
    lazy: Laziness = lambda _: False,
) -> Records:
    """The one way from files to tables, for both readers and for the command.

    Args:
        path, sites_path: as in `read_maxima`.
        options: its options by name, among any others.
        convert: makes a variable's table from its name and its records, before the variables are
            put side by side. One variable on its own has the name None.
        lazy: picks the grids that `convert` gets as Dask arrays.
    """
    chosen = {field.name: options.get(field.name) for field in dataclasses.fields(Options)}
    records = _read_each(path, sites_path, chosen, lazy)
    for name, own in records.items():
        with _naming(name):
            records[name] = convert(name, own), own[1]
    return stack_variables(records)


def _read_each(
    path: Any, sites_path: Each[Source], options: dict[str, Any], lazy: Laziness
) -> dict[str | None, Records]:
    """The records of each variable, by name. One variable on its own has the name None."""
    if isinstance(chosen := options.get("variable"), list | tuple):
        if isinstance(path, dict) or (isinstance(path, list | tuple) and not is_grid(expand(path))):
            raise ValueError("With several files, give variable as one name, or as a dict.")
        path = dict.fromkeys(chosen, path)
        options = options | {"variable": {name: name for name in chosen}}
    paths = by_variable(path, options) if isinstance(path, list | tuple) else path
    if not isinstance(paths, dict):
        paths = {None: path}
    elif paths is path and not (paths and all(isinstance(name, str) and name for name in paths)):
        raise ValueError('path must name each variable, as in {"wind": "a.csv", "gust": "b.csv"}.')
    paths = {name: expand(source) for name, source in paths.items()}
    for what in ("columns", "where", "replace"):
        given = options[what]
        if given is not None and not all(isinstance(entry, Mapping) for entry in given.values()):
            options = options | {what: dict.fromkeys(paths, given)}
    if grids := all(map(is_grid, paths.values())):
        _refuse_unused(sites_path, options)
    for what, value in {"sites_path": sites_path, **options}.items():
        if isinstance(value, dict) and (unknown := [repr(k) for k in value if k not in paths]):
            raise ValueError(f"{what} names {listing(unknown)}, but the variables are {[*paths]}.")

    def own(value: object, name: str | None) -> Any:
        return value.get(name) if isinstance(value, dict) else value

    settings = {name: Options(**{k: own(v, name) for k, v in options.items()}) for name in paths}
    records = {}
    for name, source in paths.items():
        with _naming(name):
            wanted = settings[name]
            if is_grid(source) and own(sites_path, name) is not None:
                # The table of sites then holds the coordinates that `columns` names.
                roles = {k: v for k, v in (wanted.columns or {}).items() if k not in COORDINATES}
                wanted = dataclasses.replace(wanted, columns=roles)
            records[name] = _read_one(source, wanted, lazy)
    first, *others = (table for table, _ in records.values())
    if isinstance(chosen, list | tuple) and not grids and any(map(first.equals, others)):
        raise ValueError(
            f"The variables {listing(map(repr, chosen))} have the same values. A table with a "
            "column for each site or year holds one variable: give a file for each."
        )
    known = [site for name, (table, _) in records.items() if name for site in _frame(table)]
    for name, (table, sites) in records.items():
        with _naming(name):
            if (source := own(sites_path, name)) is not None:
                sites = read_sites(source, settings[name], _frame(table).columns)
                spare = list(sites.index) if "site" in (settings[name].where or {}) else known
                matched, sites = match(_frame(table), sites, used_elsewhere=spare)
                if not isinstance(table, pd.DataFrame):
                    matched = table.assign_coords(site=matched.columns.to_numpy(object))
                records[name] = matched, sites
            elif sites is not None:
                records[name] = table, checked(sites)
            elif is_grid(paths[name]):
                cell = _frame(table).columns[0]
                problem = f"The data have no coordinates. Give a table of sites such as {cell!r}, "
                note(
                    Message(
                        problem,
                        "or name their variables as lon and lat with ",
                        Option("columns"),
                        ".",
                    )
                )
    return records


def _frame(table: Any) -> pd.DataFrame:
    """A table, or for a lazy one just its headings."""
    return table if isinstance(table, pd.DataFrame) else pd.DataFrame(columns=table.indexes["site"])


@contextlib.contextmanager
def _naming(variable: str | None) -> Iterator[None]:
    """Begin any complaint about the input with the variable that it concerns."""
    try:
        yield
    except ValueError as error:
        if variable is None:
            raise
        raise ValueError(Message(f"Variable {variable!r}: ", error)) from error


def _read_one(path: Any, options: Options, lazy: Laziness) -> tuple[Any, pd.DataFrame | None]:
    """Values in order of time, whatever the times are, and their sites."""
    if is_grid(path):
        parts = path if isinstance(path, list | tuple) else [path]
        grid = Grid([Field(part, options) for part in parts], options)
        if isinstance(grid.times, pd.DatetimeIndex) and lazy(grid):
            return grid.lazy_table()
        table, sites = grid.table()
    else:
        table, sites = arrange(open_sheet(path, is_key, options.encoding, options.sheet), options)
        if not table.notna().to_numpy().any():
            raise ValueError("The data hold no values: every one is missing or masked.")
        if isinstance(table.index, pd.DatetimeIndex):
            table.index = table.index.as_unit("us").rename("date")
        table = table.sort_index() if table.index.dtype.kind in "iM" else table
    note_copies(table)
    return table, sites


def _refuse_unused(sites_path: object, options: dict[str, Any]) -> None:
    """Raise for an option that is for tables, when all the data are grids."""
    unused = ["dayfirst", *(["decimal", "encoding", "sheet"] if sites_path is None else [])]
    for name in unused:
        if (value := options[name]) is not None:
            option = Option(name, value if name == "dayfirst" else None)
            raise ValueError(Message(option, " does not apply to NetCDF or Zarr. Leave it out."))
    for old in (old for own in (options["replace"] or {}).values() for old in own or ()):
        if not re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", str(old)):
            problem = f" names the text {old!r}, but a grid holds only numbers. Leave it out."
            raise ValueError(Message(Option("replace"), problem))
