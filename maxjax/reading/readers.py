"""`read_maxima` and `read_series`: from files to a table of values and a table of sites."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from maxjax.core import Message, listing
from maxjax.reading.cells import Codes, Options
from maxjax.reading.files import Source, kind_of, open_sheet
from maxjax.reading.grids import read_grid
from maxjax.reading.layouts import arrange, is_key
from maxjax.reading.stations import Records, checked, match, read_sites
from maxjax.reading.variables import stack_variables

T = TypeVar("T")
Each: TypeAlias = T | Mapping[str, T] | None
"""One value for all variables, or one for each by name."""


def read_maxima(
    path: Each[Source] | Sequence[Source],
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
            set of stations (NetCDF or xarray). Grid cells that never have a value are left out.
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
        mask: a NetCDF variable that is at least 0.5 in the cells to keep.
        columns: the column for a role that is not recognised, as in `{"site": "STATIONS_ID"}`.
        where: keeps the rows, or the slice of a grid, with these values: `{"ELEMENT": "PRCP"}`.
        replace: gives a text or a code a value, as in `{"T": 0}` for a trace of rain.

    Returns:
        The maxima, with a column per site, and the table of sites or None.

    Example:
        >>> table = pd.DataFrame({"year": [2001, 2002], "a": [31.5, 40], "b": [-9999, 28.5]})
        >>> table.to_csv("rain.csv", index=False)
        >>> places = pd.DataFrame({"Station": ["b", "a"], "Longitude": [8, 9], "Latitude": 47})
        >>> maxima, sites = mj.read_maxima("rain.csv", places, missing=-9999)
        >>> maxima["b"].tolist(), sites["lon"].to_dict()
        ([nan, 28.5], {'a': 9.0, 'b': 8.0})
    """
    return read(path, sites_path, locals(), lambda _, records: as_blocks(records[0]))


def read_series(
    path: Each[Source] | Sequence[Source],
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
    """Daily or other regular records, indexed by date, and their sites, for `block_maxima`.

    Args:
        path, sites_path: the same files as `read_maxima` reads.
        variable, missing, dayfirst, decimal, encoding, sheet, mask, columns, where, replace: as in
            `read_maxima`.

    Returns:
        The values, with a row per date and a column per site, and the table of sites or None.

    Example:
        >>> table = pd.DataFrame({"date": ["01/02/2001", "02/02/2001"], "a": [0.5, 12.0]})
        >>> series, _ = mj.read_series(table, dayfirst=True)
        >>> print(series["a"].idxmax().date())
        2001-02-02
    """
    table, sites = read(path, sites_path, locals(), lambda _, records: records[0])
    if not isinstance(table.index, pd.DatetimeIndex):
        raise ValueError("The data have no column of dates. Read block maxima with read_maxima.")
    return table, sites


def read(
    path: Each[Source] | Sequence[Source],
    sites_path: Each[Source],
    options: Mapping[str, object],
    convert: Callable[[str | None, Records], pd.DataFrame],
) -> Records:
    """The one way from files to tables, for both readers and for the command.

    Args:
        path, sites_path: as in `read_maxima`.
        options: its options by name, among any others.
        convert: makes a variable's table from its name and its records, before the variables are
            put side by side. One variable on its own has the name None.
    """
    chosen = {field.name: options.get(field.name) for field in dataclasses.fields(Options)}
    records = _read_each(path, sites_path, chosen)
    for name, own in records.items():
        with _naming(name):
            records[name] = convert(name, own), own[1]
    return stack_variables(records)


def _read_each(
    path: Any, sites_path: Each[Source], options: dict[str, Any]
) -> dict[str | None, Records]:
    """The records of each variable, by name. One variable on its own has the name None."""
    if isinstance(chosen := options.get("variable"), list | tuple):
        if isinstance(path, dict | list | tuple):
            raise ValueError("With several files, give variable as one name, or as a dict.")
        path = dict.fromkeys(chosen, path)
        options = options | {"variable": {name: name for name in chosen}}
    paths = _by_stem(path) if isinstance(path, list | tuple) else path
    if not isinstance(paths, dict):
        paths = {None: path}
    elif not paths or not all(isinstance(name, str) and name for name in paths):
        raise ValueError('path must name each variable, as in {"wind": "a.csv", "gust": "b.csv"}.')
    for what in ("columns", "where", "replace"):
        given = options[what]
        if given is not None and not all(isinstance(entry, Mapping) for entry in given.values()):
            options = options | {what: dict.fromkeys(paths, given)}
    for what, value in {"sites_path": sites_path, **options}.items():
        if isinstance(value, dict) and (unknown := [repr(k) for k in value if k not in paths]):
            raise ValueError(f"{what} names {listing(unknown)}, but the variables are {[*paths]}.")

    def own(value: object, name: str | None) -> Any:
        return value.get(name) if isinstance(value, dict) else value

    settings = {name: Options(**{k: own(v, name) for k, v in options.items()}) for name in paths}
    records = {}
    for name, source in paths.items():
        with _naming(name):
            records[name] = _read_one(source, settings[name])
    first, *others = (table for table, _ in records.values())
    if isinstance(chosen, list | tuple) and any(map(first.equals, others)):
        raise ValueError(
            f"The variables {listing(map(repr, chosen))} have the same values. A table with a "
            "column for each site or year holds one variable: give a file for each."
        )
    known = [site for table, _ in records.values() for site in table.columns]
    for name, (table, sites) in records.items():
        with _naming(name):
            if (source := own(sites_path, name)) is not None:
                sites = read_sites(source, settings[name], table.columns)
                records[name] = match(table, sites, used_elsewhere=known if name else ())
            elif sites is not None:
                records[name] = table, checked(sites)
    return records


@contextlib.contextmanager
def _naming(variable: str | None) -> Iterator[None]:
    """Begin any complaint about the input with the variable that it concerns."""
    try:
        yield
    except ValueError as error:
        if variable is None:
            raise
        raise ValueError(Message(f"Variable {variable!r}: ", error)) from error


def file_stem(path: str | os.PathLike[str]) -> str:
    """A file's name without its endings, such as .csv.gz."""
    return Path(Path(path).name.removesuffix(".gz")).stem


def _by_stem(paths: Sequence[Source]) -> dict[str, Source]:
    named = {file_stem(path): path for path in paths if isinstance(path, str | os.PathLike)}
    if len(named) < len(paths):
        raise ValueError(
            "A list of variables must hold files with different names. Otherwise name them, as in "
            '{"wind": "a.csv", "gust": "b.csv"}.'
        )
    return named


def _read_one(path: Source, options: Options) -> Records:
    """Values in order of time, whatever the times are, and their sites."""
    if kind_of(path) == "netcdf":
        table, sites = read_grid(path, options)
    else:
        table, sites = arrange(open_sheet(path, is_key, options.encoding, options.sheet), options)
    if not table.notna().to_numpy().any():
        raise ValueError("The data hold no values: every one is missing or masked.")
    if isinstance(table.index, pd.DatetimeIndex):
        table.index = table.index.as_unit("us").rename("date")
    return (table.sort_index() if table.index.dtype.kind in "iM" else table), sites


def is_series(table: pd.DataFrame) -> bool:
    """Whether a site's values are typically less than a month apart, so they are not maxima."""
    return isinstance(table.index, pd.DatetimeIndex) and _spacing(table) < 20


def as_blocks(table: pd.DataFrame) -> pd.DataFrame:
    """Maxima that are labelled by date, relabelled by their year or month."""
    if not isinstance(table.index, pd.DatetimeIndex):
        return table
    if is_series(table):
        raise ValueError(
            "The data are days or less apart, so they are not block maxima. "
            "Read them with read_series, and pass them to block_maxima."
        )
    yearly = _spacing(table) > 250
    labels = table.index.year.astype(int) if yearly else table.index.to_period("M")
    blocks = table.groupby(labels.rename("year" if yearly else "month"))
    counts = blocks.count()
    if (repeats := np.argwhere(counts.to_numpy() > 1)).size:
        row, site = repeats[0]
        raise ValueError(
            f"The {counts.index.name} {counts.index[row]} is repeated for the site "
            f"{counts.columns[site]!r}. Keep one maximum for each, or add a column headed year."
        )
    maxima = blocks.max()
    maxima.attrs = dict(table.attrs)
    return maxima


def _spacing(table: pd.DataFrame) -> float:
    """The median number of days between one site's values."""
    days = ((table.index - table.index[0]) / pd.Timedelta(days=1)).to_numpy()
    present = table.notna().to_numpy()
    fullest = np.argsort(-present.sum(axis=0), kind="stable")[:20]
    steps = np.concatenate([np.diff(days[present[:, j]]) for j in fullest])
    return float(np.median(steps)) if steps.size else np.inf
