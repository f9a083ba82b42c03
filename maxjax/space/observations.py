"""Data at sites: matching columns to sites, and refusing values that cannot be used."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from maxjax.core import is_concrete, listing, require_float64
from maxjax.space.sites import Sites, is_labelled, positions, site_label

DataLike: TypeAlias = pd.DataFrame | pd.Series | ArrayLike
"""Values at sites, which run along the last axis. Labels, if any, are the sites' names."""


def as_observations(
    z: DataLike, sites: Sites, *, positive: bool = True, name: str = "z"
) -> Float[Array, "... sites"]:
    """`z` as a float64 array whose last axis follows the sites.

    Labelled data meet labelled sites by name. Concrete values must be finite or NaN, and
    above zero if `positive`.
    """
    require_float64()
    data = _by_name(z, sites, name) if isinstance(z, pd.DataFrame | pd.Series) else z
    try:
        x: Any = np.asanyarray(data) if is_concrete(data) else jnp.asarray(data)
        x = x if x.dtype.kind == "f" else x.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    x = x.filled(np.nan) if np.ma.isMA(x) else x
    if x.dtype != np.float64:
        raise ValueError(f"{name} is {x.dtype}; maxjax needs float64. Use {name}.astype(float).")
    if x.ndim == 0 or x.shape[-1] != len(sites):
        hint = ": transpose it" if x.ndim == 2 and x.shape[0] == len(sites) else ""
        raise ValueError(
            f"{name} has shape {x.shape}, but there are {len(sites)} sites. "
            f"It must be (replicates, sites){hint}."
        )
    if is_concrete(x) and (bad := np.isinf(x) | (positive & (x <= 0))).any():
        *row, site = (int(i) for i in np.argwhere(bad)[0])
        rows = z.index if isinstance(z, pd.DataFrame) else range(x.size)
        where = site_label(sites, site) + (f" in row {rows[row[-1]]}" if row else "")
        need = "positive and finite, on the unit Fréchet scale" if positive else "finite"
        fix = "Transform maxima with fit_gev or rank_frechet, and mark" if positive else "Mark"
        raise ValueError(
            f"{name} must be {need}, but is {x[(*row, site)]:g} at {where} "
            f"({bad.sum()} such in all). {fix} a missing value with NaN."
        )
    return x


def as_replicates(
    z: DataLike, sites: Sites, *, positive: bool = True, name: str = "z"
) -> Float[Array, "replicates sites"]:
    """`as_observations`, as a table. A vector is one replicate."""
    z = as_observations(z, sites, positive=positive, name=name)
    if z.ndim > 2 or z.size == 0:
        raise ValueError(f"{name} must be (replicates, sites) and not empty, not {z.shape}.")
    return z.reshape(-1, len(sites))


def mismatch(data: pd.DataFrame | pd.Series, names: Collection[Hashable]) -> str:
    """A sentence on why the labels of some data may not be the sites' names."""
    labels = data.axes[-1]
    if data.ndim == 2 and set(names) == set(data.index):
        return "The data need a column for each site, not a row: transpose them."
    if set(labels) < set(names):
        return "Keep only the sites that have data, as sites.loc[data.columns] does."
    return (
        f"The data name {listing(map(repr, labels), 3)}, and the sites "
        f"{listing(map(repr, names), 3)}."
    )


def _by_name(data: pd.DataFrame | pd.Series, sites: Sites, name: str) -> np.ndarray:
    labels, values = data.axes[-1], data.to_numpy()
    if sites.names is not None and is_labelled(labels) and tuple(labels) != sites.names:
        if labels.has_duplicates:
            raise ValueError(f"{name} repeats the column {listing(labels[labels.duplicated()])}.")
        absent, hint = f"{name} has no column for the sites", mismatch(data, sites.names)
        values = values[..., positions(sites.names, labels, absent, hint)]
        extra = f"{name} has columns that are not among the sites:"
        positions(labels, sites.names, extra, "Drop them, or add their coordinates.")
    return values if values.dtype != object else np.where(pd.isna(values), np.nan, values)


def per_site(values: ArrayLike | Mapping | None, index: pd.Index, name: str) -> np.ndarray:
    """A finite number for each site, from one number, a sequence, or a mapping by name."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if isinstance(values, pd.Series) and is_labelled(values.index) and is_labelled(index):
        complaint, hint = f"{name} has no value for", "Give one, or leave those sites out."
        values = values.iloc[positions(index, values.index, complaint, hint)]
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape not in ((), (len(index),)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one finite number, or one for each of the sites.")
    return np.broadcast_to(array, len(index))
