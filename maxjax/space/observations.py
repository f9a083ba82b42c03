"""Data at sites: matching columns to sites, and refusing values that cannot be used."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from maxjax.core import is_concrete, listing, require_float64
from maxjax.space.sites import Sites, is_labelled


def as_observations(
    z: Any, sites: Sites, *, positive: bool = True, name: str = "z"
) -> Float[Array, "... sites"]:
    """`z` as a float64 array whose last axis follows the sites.

    Labelled data meet labelled sites by name. Concrete values must be finite or NaN, and
    above zero if `positive`.
    """
    require_float64()
    rows = z.index if isinstance(z, pd.DataFrame) else None
    if isinstance(z, pd.DataFrame | pd.Series):
        z = _by_name(z, sites, name)
    try:
        z = np.ma.filled(np.asanyarray(z)) if is_concrete(z) and not np.ma.isMA(z) else z
        if is_concrete(z) and z.dtype.kind != "f":
            z = z.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    z = z.filled(np.nan) if np.ma.isMA(z) else z if is_concrete(z) else jnp.asarray(z)
    if z.dtype.kind == "f" and z.dtype != np.float64:
        raise ValueError(f"{name} is {z.dtype}; maxjax needs float64. Use {name}.astype(float).")
    if z.ndim == 0 or z.shape[-1] != len(sites):
        hint = ": transpose it" if z.ndim == 2 and z.shape[0] == len(sites) else ""
        raise ValueError(
            f"{name} has shape {z.shape}, but there are {len(sites)} sites. "
            f"It must be (replicates, sites){hint}."
        )
    if not is_concrete(z):
        return z.astype(float)
    if (bad := np.isinf(z) | (positive & (z <= 0))).any():
        *row, site = (int(i) for i in np.argwhere(bad)[0])
        where = f" in row {row[-1] if rows is None else rows[row[-1]]}" if row else ""
        need = "positive and finite, on the unit Fréchet scale" if positive else "finite"
        fix = "Transform maxima with fit_gev or rank_frechet, and mark" if positive else "Mark"
        raise ValueError(
            f"{name} must be {need}, but is {z[(*row, site)]:g} at {sites._label(site)}{where} "
            f"({bad.sum()} such in all). {fix} a missing value with NaN."
        )
    return z


def as_replicates(
    z: Any, sites: Sites, *, positive: bool = True, name: str = "z"
) -> Float[Array, "replicates sites"]:
    """`as_observations`, as a table. A vector is one replicate."""
    z = as_observations(z, sites, positive=positive, name=name)
    if z.ndim > 2 or z.size == 0:
        raise ValueError(f"{name} must be (replicates, sites) and not empty, not {z.shape}.")
    return z.reshape(-1, len(sites))


def mismatch(data: pd.DataFrame | pd.Series, names: Any) -> str:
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


def _by_name(data: pd.DataFrame | pd.Series, sites: Sites, name: str) -> Any:
    labels = data.axes[-1]
    if sites.names is not None and is_labelled(labels):
        if labels.has_duplicates:
            raise ValueError(f"{name} repeats the column {listing(labels[labels.duplicated()])}.")
        column, wanted = {label: i for i, label in enumerate(labels)}, set(sites.names)
        if absent := [repr(site) for site in sites.names if site not in column]:
            hint = mismatch(data, sites.names)
            raise ValueError(f"{name} has no column for the sites {listing(absent)}. {hint}")
        if extra := [repr(label) for label in labels if label not in wanted]:
            raise ValueError(
                f"{name} has columns that are not among the sites: {listing(extra)}. "
                "Drop them, or add their coordinates."
            )
        data = data.take([column[site] for site in sites.names], axis=data.ndim - 1)
    values = data.to_numpy()
    return values if values.dtype != object else np.where(pd.isna(values), np.nan, values)
