"""Intervals for return levels."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import listing, require_float64
from maxjax.margins import gev
from maxjax.margins.surfaces import Surfaces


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
    columns = {"return_level": sign * estimate, "stderr": error, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, index=surfaces.sites.index)
