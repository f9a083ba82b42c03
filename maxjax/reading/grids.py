"""NetCDF files and xarray objects: cells become sites, and results go back onto the grid."""

from collections.abc import Hashable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.margins import has_coordinates, plain
from maxjax.reading.cells import Options, mark_missing
from maxjax.reading.files import Source, note, optional
from maxjax.reading.layouts import require_room, which_variable
from maxjax.reading.stations import Records
from maxjax.space import COORDINATES, DataLike, is_labelled, positions, role, tidy

if TYPE_CHECKING:
    import xarray as xr

_STANDARD = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}


def read_grid(source: Source, options: Options) -> Records:
    """The values by time and site, and the sites, without the cells that never have a value."""
    if not isinstance(source, str | PathLike):
        return _flatten(source, "the xarray object", options)
    xarray, path = optional("xarray", "Reading NetCDF"), Path(source).expanduser()
    try:
        dataset = xarray.open_dataset(path, decode_timedelta=False)
    except (OSError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"{path.name} cannot be read as NetCDF: {reason}") from None
    with dataset:
        return _flatten(dataset, path.name, options)


def to_grid(values: DataLike, sites: pd.DataFrame) -> "xr.DataArray | xr.Dataset":
    """Values by site, put back on the grid that they were read from.

    Args:
        values: a series by site, a table with a column per site, or an array `(..., sites)`. Or a
            table with a row per site, such as `margins.return_level_interval(100)`.
        sites: the table that `read_maxima` or `read_series` gave, or some of its rows.

    Returns:
        An `xarray.DataArray`; for a table with a row per site, a `Dataset` of its columns. Masked
        cells hold NaN, or empty text.

    Example:
        >>> import xarray as xr
        >>> axes = {"year": [2001, 2002], "y": [0.0, 1.0], "x": [0.0, 1.0, 2.0]}
        >>> maxima, sites = mj.read_maxima(xr.DataArray(np.arange(12.0).reshape(2, 2, 3), axes))
        >>> mj.to_grid(maxima.max(), sites).values.tolist()
        [[6.0, 7.0, 8.0], [9.0, 10.0, 11.0]]
        >>> list(mj.to_grid(maxima.agg(["min", "max"]).T, sites))
        ['min', 'max']
    """
    xarray = optional("xarray", "to_grid")
    if not isinstance(sites, pd.DataFrame) or "grid" not in sites.attrs:
        raise ValueError("sites must be the table that came from reading a grid.")
    if isinstance(values, pd.DataFrame) and _is_by_site(values, sites):
        periods = "period" in values.index.names
        columns = {name: c.unstack("period").T if periods else c for name, c in values.items()}
        return xarray.Dataset({name: to_grid(column, sites) for name, column in columns.items()})
    coords, leading = dict(sites.attrs["grid"]), []
    axes, shape = list(coords), [len(axis) for axis in coords.values()]
    if isinstance(values, pd.Series | pd.DataFrame) and is_labelled(values.axes[-1]):
        sites = sites.iloc[positions(values.axes[-1], sites.index, "The grid has no cell")]
    name = values.name if isinstance(values, pd.Series) else None
    if isinstance(values, pd.DataFrame):
        leading = [values.index.name or "replicate"]
        coords[leading[0]] = values.index.to_numpy()
    text = isinstance(values, pd.Series) and pd.api.types.is_string_dtype(values)
    array = np.asarray(values, dtype=object if text else float)
    if array.shape[-1:] != (len(sites),):
        raise ValueError(f"values has shape {array.shape}, but there are {len(sites)} sites.")
    grid = np.full((*array.shape[:-1], *shape), "" if text else np.nan, array.dtype)
    grid[..., sites["grid_row"].to_numpy(int), sites["grid_column"].to_numpy(int)] = array
    leading = leading or [f"dim_{i}" for i in range(array.ndim - 1)]
    return xarray.DataArray(grid, coords=coords, dims=[*leading, *axes], name=name)


def _is_by_site(table: pd.DataFrame, sites: pd.DataFrame) -> bool:
    """Whether its rows name sites, and its columns something else."""
    rows = table.index.to_frame().isin(set(sites.index)).any(axis=None)
    return rows and is_labelled(table.columns) and not table.columns.isin(sites.index).any()


def _flatten(source: "xr.DataArray | xr.Dataset", name: str, options: Options) -> Records:
    field = _choose(source, name, options) if hasattr(source, "data_vars") else source
    time = _time_dimension(field)
    if time is None:
        raise ValueError(f"{name} needs a dimension named time or year; it has {list(field.dims)}.")
    field = field.squeeze([d for d in field.dims if d != time and field.sizes[d] == 1])
    space = [d for d in field.dims if d != time]
    if len(space) not in (1, 2):
        raise ValueError(
            f"{name} must vary over time and one or two dimensions of space, not {space}. "
            "Select one level or member first."
        )
    space.sort(key=lambda d: _role(field[d]) in ("lon", "x"))
    field = field.transpose(time, *space)
    plane = field.isel({time: 0})
    require_room(field.sizes[time], plane.size, name)
    static = dict(field.coords) | dict(getattr(source, "data_vars", {}))
    static = {
        str(key): array.broadcast_like(plane).transpose(*space)
        for key, full in static.items()
        if set((array := full.squeeze(drop=True)).dims) <= set(space)
        and (array.ndim or _role(full) in COORDINATES)
    }
    sites = _cells(plane, static)
    values = np.asarray(field, dtype=float).reshape(len(field), -1)
    if options.mask is not None:
        if options.mask not in static:
            raise ValueError(f"{name} has no mask {options.mask!r}, only {listing(static, 12)}.")
        values = np.where(np.asarray(static[options.mask], float).ravel() >= 0.5, values, np.nan)
    index = _times(field, time)

    def where(flat: int) -> str:
        row, cell = divmod(int(flat), len(sites))
        return f"{name}, {time} {index[row]}, site {sites.index[cell]!r}"

    if (infinite := np.isinf(values)).any():
        raise ValueError(f"{where(infinite.argmax())}: the value is infinite.")
    values = mark_missing(values.ravel(), options, where).reshape(values.shape)
    if index.has_duplicates:
        raise ValueError(f"{name}: the {time} {index[index.duplicated()][0]} is repeated.")
    keep = ~np.isnan(values).all(axis=0) | (len(space) == 1)
    masks = [key for key in static if "mask" in key.lower() or key.lower() == "lsm"]
    if masks and options.mask is None and keep.all():
        unused = f"{name} has {masks[0]}, which was not applied. To apply it pass "
        note(Message(unused, Option("mask", masks[0]), "."))
    table = pd.DataFrame(values[:, keep], index, sites.index[keep])
    if "units" in field.attrs:
        table.attrs["units"] = str(field.attrs["units"])
    return table, sites[keep] if has_coordinates(sites) else None


def _choose(dataset: "xr.Dataset", name: str, options: Options) -> "xr.DataArray":
    fields = [
        str(key)
        for key, array in dataset.data_vars.items()
        if array.ndim > 1 and array.dtype.kind in "iuf" and _time_dimension(array) is not None
        if not str(key).endswith(("_bnds", "_bounds"))
    ]
    chosen = [key for key in fields if options.variable in (None, key)]
    if not fields:
        raise ValueError(f"{name} has no variable over time (or year) and space.")
    if len(chosen) != 1:
        raise which_variable(name, "values", fields)
    return dataset[chosen[0]]


def _role(array: "xr.DataArray") -> str | None:
    return _STANDARD.get(array.attrs.get("standard_name")) or role(str(array.name))


def _time_dimension(field: "xr.DataArray") -> Hashable:
    for dimension in field.dims:
        axis = field[dimension]
        named = _role(axis) in ("date", "year", "block") or axis.attrs.get("axis") == "T"
        if named or axis.dtype.kind == "M":
            return dimension
    return None


def _times(field: "xr.DataArray", time: Hashable) -> pd.Index:
    index = field[time].to_index()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    if not hasattr(index, "calendar"):
        whole = index.dtype.kind == "f" and not (index % 1).any()
        index = index.astype(int) if whole else index
        return index.rename("year" if _role(field[time]) in ("date", "year") else str(time))
    # A model's calendar may have days that ours lacks: its months are then stretched over ours.
    months = (np.asarray(index.year) - 1970) * 12 + np.asarray(index.month) - 1
    starts = pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[s]"))
    seconds = np.array([(t.day - 1) * 86400 + t.hour * 3600 + t.minute * 60 for t in index])
    if index.calendar in ("360_day", "all_leap"):
        seconds = seconds * np.asarray(starts.days_in_month) // np.asarray(index.days_in_month)
    return starts + seconds.astype("timedelta64[s]")


def _cells(plane: "xr.DataArray", static: dict[str, "xr.DataArray"]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for key, array in static.items():
        kind = _role(array)
        if array.dtype.kind in "iuf" and (kind in COORDINATES or key not in plane.dims):
            name = kind if kind in (*COORDINATES, "elevation") else key
            columns[name] = np.asarray(array, dtype=float).ravel()
    if "lon" in columns and "lat" in columns:
        # Beside longitude and latitude, x and y are often no more than indices.
        columns = {"lon": columns["lon"], "lat": columns["lat"]} | columns
        columns = {name: values for name, values in columns.items() if name not in ("x", "y")}
    if plane.ndim == 1:
        labels = [array for key, array in static.items() if role(key) in ("site", "name")]
        names = [tidy(name) for name in (labels or [plane[plane.dims[0]]])[0].to_numpy().tolist()]
        return pd.DataFrame(columns, index=pd.Index(names, name="site"))
    rows, across = np.indices(plane.shape).reshape(2, -1)
    index = pd.Index([f"r{i}c{j}" for i, j in zip(rows, across, strict=True)], name="site")
    sites = pd.DataFrame(columns | {"grid_row": rows, "grid_column": across}, index=index)
    sites.attrs["grid"] = {str(d): plain(plane[d].to_numpy()) for d in plane.dims}
    return sites
