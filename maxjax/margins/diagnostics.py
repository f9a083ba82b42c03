"""Warnings about margins: data that were never transformed, and sites that are not theirs."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import MaxjaxWarning, is_concrete, listing, warn
from maxjax.margins.tables import cells, coordinates, has_coordinates
from maxjax.space import Sites, coordinate_columns

_MARK = "maxjax_margins"
_FALSE_ALARM = 1e-6
_FAR = 5
"""In radii of the fitted sites, from their centre."""


class MarginsWarning(MaxjaxWarning):
    """Margins are missing or doubtful, or data do not look unit Fréchet."""


def marked(z: pd.DataFrame, margins: str) -> pd.DataFrame:
    """The table, with a mark that its margins were estimated: by a GEV, or by ranks."""
    z.attrs = {_MARK: margins}
    return z


def warn_if_estimated(z: object, call: str, further: str = "") -> None:
    """Warn if errors are about to take margins as known that are marked as estimated.

    `call` is the start of the right call, and `further` what follows GEV margins in it.
    """
    if isinstance(z, pd.DataFrame) and _MARK in z.attrs:
        how = f"margins=margins{further}" if z.attrs[_MARK] == "gev" else 'margins="ranks"'
        call = call.replace("maxima", "-minima") if z.attrs[_MARK] == "ranks of minima" else call
        warn(
            "These data come from estimated margins, which the standard errors take as known, so "
            f"intervals can be far too narrow. Call {call}, {how}) instead.",
            MarginsWarning,
        )


def warn_if_impossible(z: pd.DataFrame, maxima: pd.DataFrame) -> None:
    """Warn of values that their margins put so far in the tail that they must pin an endpoint."""
    if (far := z.to_numpy() * _FALSE_ALARM > z.size).any():
        warn(
            f"The margins all but rule out {cells(maxima, far)}. Their estimate hangs on it, which "
            "the standard errors cannot count. Check the value, give each site a GEV of its own, "
            "or use jackknife.",
            MarginsWarning,
        )


def tied_share(data: ArrayLike) -> float:
    """The chance that two values of one site are equal, from up to 500 of the sites."""
    table = pd.DataFrame(np.asarray(data)[:, :: -(-np.shape(data)[1] // 500)])
    equal = np.nansum(table.rank(method="max") - table.rank(method="min"))
    return float(equal / max((table.count() * (table.count() - 1)).sum(), 1))


def warn_unless_frechet(z: ArrayLike) -> None:
    """Warn if positive data `(replicates, sites)` cannot be a sample with unit Fréchet margins.

    exp(−1 / z) is uniform, and its mean over sites is no more variable than one uniform, however
    the sites depend. So Chernoff's bounds for a mean of uniforms hold over the replicates.
    """
    if not is_concrete(z):
        return
    z = np.asarray(z)
    if not len(z := z[~np.isnan(z).all(axis=1)]):
        return
    gap = abs(np.nanmean(np.exp(-1 / z), axis=1).mean() - 0.5)
    if 2 * min(np.exp(-6 * gap**2), np.e * (0.5 - gap)) ** len(z) < _FALSE_ALARM:
        warn(
            f"The data do not look unit Fréchet: their median is {np.nanmedian(z):.3g}, where 1.44 "
            "is expected. Transform maxima first, by a GEV fit or by ranks.",
            MarginsWarning,
        )


def warn_if_elsewhere(fitted: pd.DataFrame, sites: Sites) -> None:
    """Warn if sites that meet their margins by position are not where those were fitted."""
    if not has_coordinates(fitted) or coordinate_columns(fitted)[1] != sites.lonlat:
        return
    own = coordinates(fitted)
    if (abs(own - sites.coords[:, : own.shape[1]]) > 1e-3 * np.ptp(own, axis=0).max()).any():
        warn(
            "The sites are matched to the margins by position, but their coordinates differ. "
            "For new sites, pass margins.at(sites).",
            MarginsWarning,
        )


def warn_if_far(fitted: pd.DataFrame, new: pd.DataFrame) -> None:
    """Warn of new sites so far from the fitted ones that their coordinates are likely wrong."""
    if not (has_coordinates(fitted) and has_coordinates(new)):
        return
    if coordinate_columns(fitted) != coordinate_columns(new):
        return
    centre = coordinates(fitted).mean(axis=0)
    own, away = (np.linalg.norm(coordinates(table) - centre, axis=1) for table in (fitted, new))
    if (far := away > _FAR * own.max()).any():
        warn(
            f"The new sites {listing(map(repr, new.index[far]))} lie far outside the fitted ones, "
            "so their margins are extrapolated. Check the unit and order of their coordinates.",
            MarginsWarning,
        )
