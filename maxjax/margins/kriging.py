"""Kriging of a value per site, with an exponential covariance and a nugget fitted by REML."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxjax.core import listing, require_float64, warn
from maxjax.kernels import Exponential
from maxjax.margins.diagnostics import MarginsWarning, warn_if_far
from maxjax.margins.formulas import Surface
from maxjax.margins.surfaces import Surfaces
from maxjax.margins.tables import coordinates, has_coordinates, site_table
from maxjax.margins.tails import GpdSurfaces
from maxjax.space import SitesLike, coordinate_columns, standard_sites

_MOST_FOR_REML, _MOST_SITES = 400, 15_000
_QUANTILES = 100
"""Below its threshold, these stand for the record of a new site."""


class Kriged(NamedTuple):
    """Columns of values that were kriged with the same weights, and what judges the predictions.

    `spread` is their standard error, for a field of variance 1. `residuals` are the errors at each
    site when it is left out, over their own spread.
    """

    values: Float[np.ndarray, "new columns"]
    spread: Float[np.ndarray, "new"]
    residuals: Float[np.ndarray, "sites columns"]


def carried_to(
    surfaces: Surfaces, sites: SitesLike | None, time: Mapping[str, object] | None, drift: str
) -> Surfaces:
    """`Margins.at`."""
    require_float64()
    times, places, changes = surfaces.times, surfaces.sites, {}
    if time is not None:
        known = isinstance(time, Mapping) and set(time) <= set(times)
        if not known or any(np.ndim(value) for value in time.values()):  # type: ignore[arg-type]
            raise ValueError(
                f"time must map some of {list(times)} to one value each, not {time!r}."
            )
        times = pd.DataFrame([dict(time)])
    if sites is not None:
        if isinstance(sites, pd.DataFrame):
            sites = standard_sites(sites, like=list(places))
        places = site_table(sites, places["lon"].mean() if "lon" in places else None)
        if any(surface.formula is None for surface in surfaces.formulas):
            changes = _kriged_fields(surfaces, places, drift)
    new = dataclasses.replace(surfaces, sites=places, times=times, verdicts=None, **changes)
    if (bad := (new.values[1] <= 0).any(axis=0)).any():
        raise ValueError(
            f"The trend in the scale is not positive at {listing(places.index[bad])}, "
            "which is too far from the data for this formula."
        )
    if sites is not None and any(s.by_site or s.variables & set(places) for s in new.formulas):
        warn_if_far(surfaces.formulas[0].sites, places)
    return new


def _kriged_fields(surfaces: Surfaces, places: pd.DataFrame, drift: str) -> dict:
    """A kriged value has the errors of the estimates that it weighs, and that of interpolation."""
    if surfaces.differenced:
        warn(
            "This interval leaves out the error of kriging, and so is too narrow. Use "
            "margins.at(sites).return_level_interval, or give the margins formulas.",
            MarginsWarning,
        )
    values, roots = surfaces.split(surfaces.coefficients), surfaces.split(_joint_root(surfaces))
    own = [i for i, surface in enumerate(surfaces.formulas) if surface.formula is None]
    logged = [i for i in own if i > 2 or (i == 1 and not surfaces.log_scale)]
    tables, width = {i: np.column_stack([values[i], roots[i]]) for i in own}, roots[0].shape[1]
    for i in logged:
        tables[i] = np.column_stack([np.log(values[i]), roots[i] / values[i][:, None]])
    if isinstance(surfaces, GpdSurfaces):
        tables[0] = np.hstack([tables[0], _quantiles_below(surfaces).T])
    found = {i: np.empty((len(places), table.shape[1])) for i, table in tables.items()}
    between = np.empty((len(own), len(places), len(own)))
    for old, new, problem in _by_variable(surfaces.sites, places, drift):
        parts = [krige(problem[0], tables[i][old], *problem[1:]) for i in own]
        factor = _between_sites(np.stack([part.residuals[:, : 1 + width] for part in parts]))
        for k, (i, part) in enumerate(zip(own, parts, strict=True)):
            found[i][new], between[k, new] = part.values, np.outer(part.spread, factor[k])
    roots = [np.pad(root, [(0, 0), (0, len(own))]) for root in roots]
    for k, i in enumerate(own):
        values[i], roots[i] = found[i][:, 0], np.hstack([found[i][:, 1 : 1 + width], between[k]])
        if i in logged:
            values[i] = np.exp(values[i])
            roots[i] *= values[i][:, None]
    fields = {"coefficients": np.concatenate(values), "root": np.vstack(roots), "influence": None}
    if isinstance(surfaces, GpdSurfaces):
        below = np.clip(found[0][:, 1 + width :].T, np.nanmin(surfaces.record), None)
        fields["record"] = np.minimum(below, values[0])
    return fields


def _joint_root(surfaces: Surfaces) -> np.ndarray:
    """A root of the covariance of all the coefficients, across sites too. NaN if none is known."""
    root, influence, count = surfaces.root, surfaces.influence, surfaces.replicates
    if influence is None:
        # A file of format version 1 has lost it, and kriged margins never had it.
        known = not surfaces.kriged and (isinstance(surfaces, GpdSurfaces) or not count)
        return root if known else np.nan * root
    if influence.shape == root.shape:
        return root
    return np.nan_to_num(influence.to_numpy()) * np.sqrt(count / max(count - 1, 1))


def _between_sites(residuals: Float[np.ndarray, "parameters sites 1+width"]) -> np.ndarray:
    """A root of the covariance of the true parameters' fields, for a `Kriged.spread` of 1.

    It is that of the estimates less that of their errors. The difference is uncertain where the
    errors are most of it, as for a shape, so it is raised by its own standard error.
    """
    count = max(np.isfinite(residuals[..., 0]).all(axis=0).sum(), 1)
    residuals = np.nan_to_num(residuals)
    whole, errors = (
        np.einsum("psk,qsk->pq", part, part) / count for part in np.split(residuals, [1], axis=2)
    )
    unit = np.sqrt(np.diag(whole + errors))[:, None] + 1e-150
    sizes, axes = np.linalg.eigh((whole - errors) / unit / unit.T)
    raised = axes * sizes.clip(0) @ axes.T + np.sqrt(2 / count) * whole / unit / unit.T
    sizes, axes = np.linalg.eigh(raised)
    return unit * axes * np.sqrt(sizes.clip(0))


def _quantiles_below(tails: GpdSurfaces) -> Float[np.ndarray, "quantiles sites"]:
    counts = (tails.ordered <= tails.values[0]).sum(axis=0)
    places = np.arange(1, _QUANTILES + 1)[:, None] * counts // (_QUANTILES + 1)
    return np.take_along_axis(tails.ordered, places, axis=0)


def _by_variable(sites: pd.DataFrame, new: pd.DataFrame, drift: str) -> Iterator[tuple]:
    """For each variable: its sites, its new sites, and their coordinates and drifts for `krige`."""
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
    for kind in pd.unique(new_kind):
        known, wanted = old_kind == kind, new_kind == kind
        own = old_drift[known].any(axis=0)
        drifts = (old_drift[known] / unit)[:, own], (new_drift[wanted] / unit)[:, own]
        yield known, wanted, (coordinates(sites)[known], coordinates(new)[wanted], *drifts)


def krige(
    coords: np.ndarray,
    values: Float[np.ndarray, "sites columns"],
    new: np.ndarray,
    drift: np.ndarray,
    new_drift: np.ndarray,
) -> Kriged:
    """Predictions at the points `new`, with a mean that is linear in the columns of `drift`.

    The first column sets the covariance, and a site at which it is NaN is left out. The nugget is
    variation at a small scale, so a point that is a site gets that site's value.
    """
    from scipy.spatial.distance import cdist

    known, residuals = np.isfinite(values[:, 0]), np.full(values.shape, np.nan)
    coords, values, drift = coords[known], values[known], drift[known]
    if not drift.shape[1] + 3 <= len(values) <= _MOST_SITES:
        raise ValueError(
            f"Kriging needs {drift.shape[1] + 3} to {_MOST_SITES:,} sites, not {len(values):,}. "
            'Fit the margins with formulas, such as loc="1", instead.'
        )
    distances = cdist(coords, coords)
    some = np.unique(np.linspace(0, len(values) - 1, _MOST_FOR_REML).astype(int))
    length, nugget = reml(distances[np.ix_(some, some)], values[some, 0], drift[some])
    inverse = np.linalg.inv(_correlation(distances, length, nugget) + 1e-10 * np.eye(len(values)))
    whitened = inverse @ drift
    of_slopes = np.linalg.pinv(drift.T @ whitened)
    slopes = of_slopes @ whitened.T @ values
    weights = inverse @ (values - drift @ slopes)
    precisions = np.diag(inverse) - np.sum(whitened @ of_slopes * whitened, axis=1)
    residuals[known] = weights / np.sqrt(np.maximum(precisions, 1e-10))[:, None]
    found, variances = new_drift @ slopes, np.ones(len(new))
    for part in np.array_split(np.arange(len(new)), 1 + len(new) * len(values) // 2**22):
        to_sites = _correlation(cdist(new[part], coords), length, nugget)
        found[part] += to_sites @ weights
        lacking = new_drift[part] - to_sites @ whitened
        variances[part] += np.sum(lacking @ of_slopes * lacking, axis=1)
        variances[part] -= np.sum(to_sites @ inverse * to_sites, axis=1)
    return Kriged(found, np.sqrt(variances.clip(0)), residuals)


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
