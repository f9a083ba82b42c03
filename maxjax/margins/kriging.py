"""Kriging of a value per site, with an exponential covariance and a nugget fitted by REML."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from maxjax.core import listing, require_float64
from maxjax.kernels import Exponential
from maxjax.margins.diagnostics import warn_if_far
from maxjax.margins.formulas import Surface
from maxjax.margins.surfaces import Surfaces
from maxjax.margins.tables import coordinates, has_coordinates, site_table
from maxjax.space import SitesLike, coordinate_columns, standard_sites

_MOST_FOR_REML, _MOST_SITES = 400, 15_000


def carried_to(
    surfaces: Surfaces, sites: SitesLike | None, time: Mapping[str, object] | None, drift: str
) -> Surfaces:
    """`Margins.at`. The errors of kriged parameters are NaN."""
    require_float64()
    times, places = surfaces.times, surfaces.sites
    if time is not None:
        known = isinstance(time, Mapping) and set(time) <= set(times)
        if not known or any(np.ndim(value) for value in time.values()):  # type: ignore[arg-type]
            raise ValueError(
                f"time must map some of {list(times)} to one value each, not {time!r}."
            )
        times = pd.DataFrame([dict(time)])
    values, roots = surfaces.split(surfaces.coefficients), surfaces.split(surfaces.root)
    influence = surfaces.influence
    if sites is not None:
        if isinstance(sites, pd.DataFrame):
            sites = standard_sites(sites, like=list(places))
        places = site_table(sites, places["lon"].mean() if "lon" in places else None)
        for i, surface in enumerate(surfaces.formulas):
            if surface.formula is None:
                positive = i > 2 or (i == 1 and not surfaces.log_scale)
                forth, back = (np.log, np.exp) if positive else (np.asarray, np.asarray)
                values[i] = back(krige_sites(surfaces.sites, forth(values[i]), places, drift))
                roots[i], influence = np.full((len(places), roots[i].shape[1]), np.nan), None
    new = dataclasses.replace(
        surfaces, sites=places, times=times, influence=influence, verdicts=None
    )
    new = new.changed(coefficients=np.concatenate(values), root=np.vstack(roots))
    if (bad := (new.values[1] <= 0).any(axis=0)).any():
        raise ValueError(
            f"The trend in the scale is not positive at {listing(places.index[bad])}, "
            "which is too far from the data for this formula."
        )
    if sites is not None and any(s.by_site or s.variables & set(places) for s in new.formulas):
        warn_if_far(surfaces.formulas[0].sites, places)
    return new


def krige_sites(
    sites: pd.DataFrame, values: np.ndarray, new: pd.DataFrame, drift: str
) -> np.ndarray:
    """Values at new sites from those that are not NaN, for each variable by itself."""
    if not has_coordinates(sites):
        raise ValueError("Kriging needs coordinates: pass sites to fit_gev or fit_gpd.")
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


def krige(
    coords: np.ndarray,
    values: np.ndarray,
    new: np.ndarray,
    drift: np.ndarray,
    new_drift: np.ndarray,
) -> np.ndarray:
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
    length, nugget = reml(distances[np.ix_(some, some)], values[some], drift[some])
    factor = cho_factor(_correlation(distances, length, nugget) + 1e-10 * np.eye(len(values)))
    whitened = cho_solve(factor, drift)
    slope = np.linalg.lstsq(drift.T @ whitened, whitened.T @ values, rcond=None)[0]
    weights = cho_solve(factor, values - drift @ slope)
    parts = np.array_split(new, 1 + len(new) * len(values) // 2**22)
    local = [_correlation(cdist(part, coords), length, nugget) @ weights for part in parts]
    return new_drift @ slope + np.concatenate(local)


def _correlation(distances: np.ndarray, length: float, nugget: float) -> np.ndarray:
    return np.where(distances < 1e-9 * length, 1.0, (1 - nugget) * _decay(distances, length))


def _decay(distances: np.ndarray, length: float) -> np.ndarray:
    return np.asarray(Exponential(length).at_distance(distances))  # type: ignore[arg-type]


def reml(distances: np.ndarray, values: np.ndarray, drift: np.ndarray) -> tuple[float, float]:
    """The range and the nugget. One eigendecomposition for each range serves every nugget."""
    contrasts = np.linalg.svd(drift)[0][:, drift.shape[1] :]
    nuggets = np.linspace(0.0, 1.0, 41)[:, None] ** 2
    best = []
    for length in distances.max() * np.geomspace(0.01, 3.0, 16):
        spectrum, basis = np.linalg.eigh(contrasts.T @ _decay(distances, length) @ contrasts)
        variances = (1 - nuggets) * np.maximum(spectrum, 1e-12) + nuggets
        squares = ((basis.T @ (contrasts.T @ values)) ** 2 / variances).sum(axis=1)
        deviance = np.log(variances).sum(axis=1) + len(spectrum) * np.log(squares + 1e-300)
        best.append((deviance.min(), length, nuggets[deviance.argmin(), 0]))
    return min(best)[1:]
