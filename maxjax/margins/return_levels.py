"""Intervals for return levels."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import listing, require_float64
from maxjax.margins import gev
from maxjax.margins.surfaces import Surfaces
from maxjax.margins.tails import GpdSurfaces

_STEPS = 0.05 * np.sinh(np.linspace(-6, 6, 121))
"""Around the estimate of log(1 + shape · largest excess / scale)."""


def level_intervals(surfaces: Surfaces, period: ArrayLike, level: float) -> pd.DataFrame:
    """`Margins.return_level_interval` for one period."""
    require_float64()
    surfaces.require_stationary("Intervals")
    if not surfaces.has_errors:
        raise ValueError(
            f"{listing(surfaces.kriged)} came from kriging margins that were kriged themselves, or "
            "saved without their joint errors, so there are no intervals. Fit the margins again, "
            "and carry those to the new sites."
        )
    (loc, scale, shape), sign = (value[0] for value in surfaces.values[:3]), surfaces.sign
    at = surfaces.rarity(period), sign * loc, scale, shape
    estimate = gev.from_frechet(*at)
    slopes = gev.log_frechet_slopes(estimate, *at[1:])
    slopes = slopes / slopes[0] * [[sign], [1], [1]]
    # The rate and the extremal index of a tail multiply the rarity.
    slopes = np.vstack([slopes, *(scale * at[0] ** shape / value for value in surfaces.values[3:])])
    error = np.linalg.norm(np.einsum("ps,psk->sk", slopes, surfaces.site_roots()), axis=1)
    # Two scales short of the location, so that the distance is positive for any period.
    anchor = np.minimum(sign * loc, estimate - 2 * scale)
    counts = surfaces.verdicts["n"] if surfaces.alone and surfaces.verdicts else np.inf
    factor = np.exp(surfaces.quantile(level, counts) * error / (estimate - anchor))
    ends = np.sort(sign * (anchor + (estimate - anchor) * [1 / factor, factor]), axis=0)
    if isinstance(surfaces, GpdSurfaces) and surfaces.verdicts and surfaces.stands_alone:
        ends = _by_profile(surfaces, at[0], slopes, error, surfaces.quantile(level, counts))
    columns = {"return_level": sign * estimate, "stderr": error, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, index=surfaces.sites.index)


def _by_profile(
    tails: GpdSurfaces, z: np.ndarray, slopes: np.ndarray, error: np.ndarray, quantile: np.ndarray
) -> np.ndarray:
    """The least and greatest level among the tails whose likelihood is near the maximum.

    "Near" widens as far as the sandwich exceeds the error of independent exceedances, and the
    error of the rates is added in squares. For a given θ = shape / scale, the best scale is in
    closed form (Grimshaw, 1993), and the edges of the region are values of Lambert's W.
    """
    from scipy.special import lambertw

    (threshold, scale, shape), excesses = (value[0] for value in tails.values[:3]), tails.excesses
    n, largest = np.isfinite(excesses).sum(axis=0), np.fmax.reduce(excesses)
    of_tail = np.sum(np.einsum("ps,psk->sk", slopes[1:3], tails.site_roots()[1:3]) ** 2, axis=1)
    with np.errstate(all="ignore"):
        a, b = scale * slopes[1], slopes[2]
        plain = (1 + shape) / n * (2 * a * a - 2 * a * b + (1 + shape) * b * b)
        allowed = quantile**2 * np.maximum(of_tail / plain, 1) / (2 * n)
        thetas = np.expm1(np.log1p(shape / scale * largest) + _STEPS[:, None] + 1e-12) / largest
        shapes = np.array([np.nansum(np.log1p(theta * excesses), axis=0) / n for theta in thetas])
        heights = -np.log(shapes / thetas) - shapes
        room = np.where(shapes > -1, allowed + heights - heights[len(_STEPS) // 2], np.nan)
        edge = np.where(room > 0, -np.exp(-1 - room), np.nan)
        low, high = (
            np.expm1(-shapes / lambertw(edge, k).real * np.log(z)) / thetas for k in (-1, 0)
        )
    centre = gev.from_frechet(z, 0.0, scale, shape)
    halves = np.array([centre - np.fmin.reduce(low), np.fmax.reduce(high) - centre])
    of_rates = quantile**2 * np.maximum(error**2 - of_tail, 0)
    return threshold + centre + [[-1], [1]] * np.sqrt(halves**2 + of_rates)
