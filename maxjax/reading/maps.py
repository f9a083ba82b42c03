"""Results by site, put back on their grid."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from maxjax.reading.files import optional
from maxjax.space import DataLike, is_labelled, positions

if TYPE_CHECKING:
    import xarray as xr


def to_grid(values: DataLike, sites: pd.DataFrame) -> "xr.DataArray | xr.Dataset":
    """Values by site, put back on the grid that they were read from.

    Args:
        values: a series by site, a table with a column per site, or an array `(..., sites)`. Or a
            table with a row per site, such as `margins.return_level_interval(100)`.
        sites: the table that `read_maxima` or `read_series` gave, or some of its rows.

    Returns:
        An `xarray.DataArray`; for a table with a row per site, a `Dataset` of its columns. Masked
        cells hold NaN, or empty text.

    Examples:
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
