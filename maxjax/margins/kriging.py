"""Kriging of a value per site, with an exponential covariance and a nugget fitted by REML."""

from typing import Any

import numpy as np
import pandas as pd

from maxjax.margins.formulas import Surface
from maxjax.margins.tables import coordinates, has_coordinates
from maxjax.space import coordinate_columns

_MOST_FOR_REML, _MOST_SITES = 400, 15_000


def krige_sites(sites: pd.DataFrame, values: Any, new: pd.DataFrame, drift: str) -> Any:
    """Values at new sites from those that are not NaN, for each variable by itself."""
    if not has_coordinates(sites):
        raise ValueError("Kriging needs coordinates: pass sites to fit_gev.")
    if (axes := coordinate_columns(sites)[0]) != coordinate_columns(new)[0]:
        raise ValueError(f"The new sites need the coordinates of the fit, {' and '.join(axes)}.")
    if "variable" in sites and "variable" not in new:
        raise ValueError("The margins are for several variables: give the new sites a variable.")
    mean = Surface("drift", drift, sites, pd.DataFrame())
    old_drift, new_drift = (mean.matrix(table, mean.times).toarray() for table in (sites, new))
    unit = abs(old_drift).max(axis=0) + 1e-300
    old_kind, new_kind = (
        table["variable"].to_numpy() if "variable" in sites else np.zeros(len(table))
        for table in (sites, new)
    )
    predictions = np.empty(len(new))
    for kind in pd.unique(new_kind):
        known, wanted = (old_kind == kind) & np.isfinite(values), new_kind == kind
        own = old_drift[old_kind == kind].any(axis=0)
        predictions[wanted] = krige(
            coordinates(sites)[known],
            values[known],
            coordinates(new)[wanted],
            (old_drift[known] / unit)[:, own],
            (new_drift[wanted] / unit)[:, own],
        )
    return predictions


def krige(coords: Any, values: Any, new: Any, drift: Any, new_drift: Any) -> Any:
    """Predictions at the points `new`, with a mean that is linear in the columns of `drift`.

    The nugget is variation at a small scale, so a point that is a site gets that site's value.
    """
    from scipy.linalg import cho_factor, cho_solve
    from scipy.spatial.distance import cdist

    if not drift.shape[1] + 3 <= len(values) <= _MOST_SITES:
        raise ValueError(
            f"Kriging needs {drift.shape[1] + 3} to {_MOST_SITES:,} sites, not {len(values):,}. "
            'Fit the margins with formulas, such as loc="1", instead.'
        )
    distances = cdist(coords, coords)
    some = np.unique(np.linspace(0, len(values) - 1, _MOST_FOR_REML).astype(int))
    reach, nugget = _reml(distances[np.ix_(some, some)], values[some], drift[some])
    factor = cho_factor(_correlation(distances, reach, nugget) + 1e-10 * np.eye(len(values)))
    whitened = cho_solve(factor, drift)
    slope = np.linalg.lstsq(drift.T @ whitened, whitened.T @ values, rcond=None)[0]
    weights = cho_solve(factor, values - drift @ slope)
    parts = np.array_split(new, 1 + len(new) * len(values) // 2**22)
    local = [_correlation(cdist(part, coords), reach, nugget) @ weights for part in parts]
    return new_drift @ slope + np.concatenate(local)


def _correlation(distances: Any, reach: float, nugget: float) -> Any:
    return np.where(distances < 1e-9 * reach, 1.0, (1 - nugget) * np.exp(-distances / reach))


def _reml(distances: Any, values: Any, drift: Any) -> tuple[float, float]:
    """The range and the nugget. One eigendecomposition for each range serves every nugget."""
    contrasts = np.linalg.svd(drift)[0][:, drift.shape[1] :]
    nuggets = np.linspace(0.0, 1.0, 41)[:, None] ** 2
    best = []
    for reach in distances.max() * np.geomspace(0.01, 3.0, 16):
        spectrum, basis = np.linalg.eigh(contrasts.T @ np.exp(-distances / reach) @ contrasts)
        variances = (1 - nuggets) * np.maximum(spectrum, 1e-12) + nuggets
        squares = ((basis.T @ (contrasts.T @ values)) ** 2 / variances).sum(axis=1)
        deviance = np.log(variances).sum(axis=1) + len(spectrum) * np.log(squares + 1e-300)
        best.append((deviance.min(), reach, nuggets[deviance.argmin(), 0]))
    return min(best)[1:]
