"""Users' values beside the distributions of their sites and rows, and back in their own form."""

from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from maxjax.margins import tables
from maxjax.margins.gev import Gev
from maxjax.margins.gpd import Gpd
from maxjax.margins.surfaces import Surfaces
from maxjax.space import is_labelled

Data: TypeAlias = PyTree
"""A table, a series or an array, perhaps traced. A result takes the form of its input."""


def align(surfaces: Surfaces, data: Data, name: str) -> tuple[np.ndarray, Gev | Gpd]:
    """Data as an array `(..., sites)`, and the law that broadcasts against it."""
    names, rows, times = None, None, surfaces.times.index
    if isinstance(data, pd.Series) and len(surfaces.sites) > 1:
        data = data.to_frame().T
    if isinstance(data, pd.DataFrame | pd.Series):
        table = tables.maxima_table(data, name)
        names = table.columns if is_labelled(table.columns) else None
        rows, data = table.index, table.to_numpy()
    elif not isinstance(data, jax.Array):
        data = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    columns = surfaces.columns(names)
    if len(columns) == 1 and data.shape[-1:] != (1,):
        data = data[..., None]
    if data.shape[-1:] != (len(columns),):
        raise ValueError(f"{name} has shape {data.shape}, but there are {len(columns)} sites.")
    if surfaces.stationary:
        return data, surfaces.law(columns)
    if rows is not None and is_labelled(rows) and not rows.equals(times):
        complaint = "These margins have a trend, so use margins.at(time=...) for the rows"
        at = tables.positions(rows.map(str), times.map(str), complaint)
        return data, surfaces.law(columns, at)
    if data.shape[-2:-1] != (len(times),):
        surfaces.require_stationary(f"Data without the {len(times)} rows of the fit")
    return data, surfaces.law(columns, slice(None))


def where(
    surfaces: Surfaces, data: Data, values: np.ndarray, marks: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The data as a labelled table, and the marks in its shape, for a message."""
    if not isinstance(data, pd.DataFrame):
        named = isinstance(data, pd.Series) and len(surfaces.sites) > 1
        rows = np.asarray(values).reshape(-1, values.shape[-1])
        data = pd.DataFrame(rows, columns=data.index if named else surfaces.sites.index)
    return data, marks.reshape(data.shape)


def labelled_as(data: Data, values: np.ndarray, units: str | None = None) -> Data:
    if isinstance(data, pd.Series):
        return pd.Series(values.ravel(), index=data.index, name=data.name)
    if not isinstance(data, pd.DataFrame):
        return values.reshape(np.shape(data))
    table = pd.DataFrame(values, index=data.index, columns=data.columns)
    table.attrs = {"units": units} if units else {}
    return table
