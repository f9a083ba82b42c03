"""The tables that margins are fitted to: maxima, and covariates of the sites and of the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maxjax.core import Document, listing
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    coordinate_columns,
    indexed_by_name,
    is_labelled,
    mismatch,
    positions,
)


def maxima_table(maxima: DataLike, name: str = "maxima", copy: bool = True) -> pd.DataFrame:
    """A float table (rows, sites), finite or NaN. A vector is one site.

    Without `copy` it may share the values of a large table, and must not be written to.
    """
    if hasattr(maxima, "dims"):
        raise ValueError(
            f"{name} is an xarray object: pass it to read_maxima or read_series first."
        )
    for heading in getattr(maxima, "columns", ()):
        if str(heading).lower() in ("year", "date", "time"):
            raise ValueError(
                f"{name} has a column {heading!r}, which is no site. Make it the index, with "
                f"{name}.set_index({heading!r})."
            )
    try:
        if not isinstance(maxima, pd.DataFrame | pd.Series):
            maxima = np.ma.filled(np.ma.asarray(maxima, dtype=float), np.nan)
        table = pd.DataFrame(maxima)
        if copy or (table.dtypes != np.dtype(float)).any():
            table = table.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a table of numbers (rows, sites): {error}") from None
    table.attrs = dict(getattr(maxima, "attrs", {}))
    if table.empty:
        raise ValueError(f"{name} is empty: its shape is {table.shape}.")
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise ValueError(f"{name} repeats the column {listing(repeated)}.")
    if (infinite := np.isinf(table.to_numpy())).any():
        raise ValueError(f"{name} is infinite at {cells(table, infinite)}. Mark gaps with NaN.")
    return table


def cells(table: pd.DataFrame, where: np.ndarray) -> str:
    """The first few marked cells, by site and row, for a message."""
    unit, values = table.index.name or "row", table.to_numpy()
    return listing(
        f"site {table.columns.tolist()[j]!r} in {unit} {table.index[i]} ({values[i, j]:g})"
        for i, j in np.argwhere(where)[:3]
    ) + (f" and {where.sum() - 3} more" if where.sum() > 3 else "")


def has_coordinates(sites: pd.DataFrame) -> bool:
    """Whether a table of sites says where they are."""
    return "x" in sites or "lon" in sites


def joined(label: object) -> str:
    """A site's name as text, which with several variables is "variable:site"."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def site_table(sites: SitesLike, middle: float | None = None) -> pd.DataFrame:
    """Sites as a table. Longitudes run without a break, around `middle` if that is given."""
    sites = indexed_by_name(sites) if isinstance(sites, pd.DataFrame) else sites
    if isinstance(sites, pd.DataFrame) and not has_coordinates(sites):
        return sites.copy()
    points = sites if isinstance(sites, Sites) else Sites(sites)
    if isinstance(sites, pd.DataFrame):
        table = sites.copy()
    else:
        axes = ["lon", "lat"] if points.lonlat else ["x", "y", "z"]
        table = pd.DataFrame(dict(zip(axes, np.asarray(points.positions).T, strict=False)))
        table = table.assign(**points.covariates)
        if len(points.variables) > 1:
            table["variable"] = [points.variables[v] for v in points.variable]
    if points.names is not None and points.names != tuple(table.index):
        table.index = pd.Index(list(points.names))
    if points.lonlat:
        lon = table["lon"].to_numpy(float)
        if middle is None:
            middle = lon.mean() if np.ptp(lon) <= 180 else float(points.positions[:, 0].mean())
        table["lon"] = lon - 360 * np.round((lon - middle) / 360)
    return table


def coordinates(table: pd.DataFrame) -> np.ndarray:
    """Cartesian coordinates, in which distances are right."""
    return np.asarray(Sites(table[coordinate_columns(table)[0]].reset_index(drop=True)).coords)


def match_sites(maxima: pd.DataFrame, sites: SitesLike | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The maxima and the table of sites, with the same labels, in the order of the sites."""
    if sites is None:
        table = pd.DataFrame(index=maxima.columns)
        if "variable" in maxima.columns.names and maxima.columns.nlevels > 1:
            table["variable"] = maxima.columns.get_level_values("variable")
        return maxima, table
    table = site_table(sites)
    if is_labelled(table.index) and is_labelled(maxima.columns):
        hint = mismatch(maxima, table.index)
        columns = positions(maxima.columns, table.index, "sites has no row for", hint)
        positions(table.index, maxima.columns, "maxima has no column for", hint)
        maxima = maxima.iloc[:, np.argsort(columns)]
    elif len(table) != maxima.shape[1]:
        raise ValueError(f"maxima has {maxima.shape[1]} columns, but there are {len(table)} sites.")
    labels = maxima.columns if is_labelled(maxima.columns) else table.index
    return maxima.set_axis(labels, axis=1), table.set_axis(labels)


def given_parameters(
    values: Sequence[DataLike], sites: SitesLike | None
) -> tuple[np.ndarray, pd.DataFrame]:
    """loc, scale and shape as an array `(3, sites)`, and the table of the sites."""
    named = [value.index for value in values if isinstance(value, pd.Series)]
    count = max(map(np.size, values)) if sites is None else len(site_table(sites))
    try:
        table = pd.DataFrame(
            dict(enumerate(values)), named[0] if named else range(count), dtype=float
        )
    except (TypeError, ValueError):
        table = pd.DataFrame([np.nan])
    if not np.isfinite(table).all(axis=None) or (table[1] <= 0).any():
        raise ValueError(
            "loc, scale and shape must each be one finite number, or one for each of the same "
            f"{count} sites, and scale must be positive."
        )
    table, places = match_sites(table.T, sites)
    return table.to_numpy(), places


def time_table(index: pd.Index, covariates: object) -> pd.DataFrame:
    """Covariates by row: those given, and the year, or whatever else the index holds."""
    table = pd.DataFrame(index=index)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        table["year"], table["month"] = index.year, index.month
    elif is_labelled(index) and index.dtype.kind in "iuf":
        table[str(index.name or "year")] = index
    if covariates is None:
        return table
    given = pd.DataFrame(covariates)
    if is_labelled(given.index) and is_labelled(index):
        if given.index.has_duplicates:
            raise ValueError(
                f"covariates repeats {listing(given.index[given.index.duplicated()])}."
            )
        given = given.iloc[positions(index, given.index, "covariates has no row for")]
    elif len(given) != len(index):
        raise ValueError(f"covariates has {len(given)} rows, but maxima has {len(index)}.")
    return table.assign(**{str(name): given[name].to_numpy() for name in given})


def table_to_data(table: pd.DataFrame) -> Document:
    """A table as plain JSON data. Labels that are not numbers, pairs or local dates become text."""
    columns = {str(name): plain(table[name].tolist()) for name in table}
    index = plain(table.index.tolist()) if is_labelled(table.index) else len(table)
    data = {"index": index, "names": plain(list(table.index.names)), "columns": columns}
    dated = isinstance(table.index, pd.PeriodIndex | pd.DatetimeIndex) and not getattr(
        table.index, "tz", None
    )
    return data | ({"dates": str(table.index.dtype)} if dated else {})


def table_from_data(data: Document) -> pd.DataFrame:
    """The inverse of `table_to_data`."""
    if isinstance(data["index"], int):
        index = pd.RangeIndex(data["index"])
    else:
        index = pd.Index([tuple(i) if isinstance(i, list) else i for i in data["index"]])
        index.names = data["names"] if len(data["names"]) == index.nlevels else index.names
    return pd.DataFrame(data["columns"], index.astype(data["dates"]) if "dates" in data else index)


def plain(value: Any) -> Any:
    """Nested lists of what JSON can hold, with null for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f":
            return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if pd.isna(value) or value in (np.inf, -np.inf):
        return None
    return value if isinstance(value, str | int | float) else str(value)
