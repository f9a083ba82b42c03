"""`fit_gev`: GEV margins for every site, with a verdict on each."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from maxjax.core import listing, require_float64
from maxjax.margins import gev
from maxjax.margins.doubts import MarginsWarning
from maxjax.margins.estimation import RESCUE_PENALTY, estimate
from maxjax.margins.formulas import Surface
from maxjax.margins.margins import PARAMETERS, Margins
from maxjax.margins.tables import match_sites, maxima_table, time_table

FEWEST, SHORT = 5, 15

_FLAGS = {
    "empty": "no values",
    "too few": f"fewer than {FEWEST} values, so no fit",
    "constant": "fewer than three distinct values",
    "not converged": "no maximum of the likelihood was found",
    "endpoint": "the likelihood is unbounded as an endpoint meets the data, so "
    f"shape_penalty={RESCUE_PENALTY:g} was applied",
    "irregular": "shape below -0.5, where standard errors do not hold",
    "heavy": "shape above 1, which has no finite mean",
    "short": f"fewer than {SHORT} values; consider shape='1', or shape_penalty=4",
    "rounded": "values rounded more coarsely than the scale",
}


def fit_gev(
    maxima: Any,
    sites: Any = None,
    *,
    loc: str | None = None,
    scale: str | None = None,
    shape: str | None = None,
    minima: bool = False,
    covariates: Any = None,
    shape_penalty: float = 0.0,
) -> Margins:
    """Fit GEV distributions by maximum likelihood, treating the sites as independent.

    Args:
        maxima: a table `(rows, sites)`, with NaN for gaps.
        sites: their coordinates and covariates, for formulas and for `Margins.at`.
        loc, scale, shape: None for a value per site, or a formula such as `"1"`, `"x + y"` or
            `"cr(elevation, df=4, constraints='center') + year"`, on the identity link. It may use
            the columns of `sites` and of `covariates`, the rows' `year`, and `site` as a factor.
            With several variables, each has coefficients of its own.
        minima: whether the values are minima. Results keep the data's scale and sign.
        covariates: a table of covariates in time, with a row for each row of `maxima`.
        shape_penalty: each site adds shape_penalty · log(1 − shape²) to the log-likelihood, which
            is a beta prior with standard deviation 1 / √(2 · shape_penalty + 3).

    Doubtful sites are named in one warning and in `Margins.flags`. A site with too little data
    for parameters of its own gets NaN.
    """
    require_float64()
    if not (np.isfinite(shape_penalty) and shape_penalty >= 0):
        raise ValueError(f"shape_penalty must be zero or positive, not {shape_penalty}.")
    table, places = match_sites(maxima_table(maxima), sites)
    times = time_table(table.index, covariates)
    formulas = zip(PARAMETERS, (loc, scale, shape), strict=True)
    surfaces = tuple(Surface(name, formula, places, times) for name, formula in formulas)
    blank = Margins(
        minima=bool(minima),
        units=table.attrs.get("units"),
        _surfaces=surfaces,
        _sites=places,
        _times=times,
        _penalty=float(shape_penalty),
    )
    margins = refit(blank, table.to_numpy())
    flags = margins.flags
    if found := [
        f"{flag} ({meaning}): {listing(map(repr, flags.index[flags == flag]))}"
        for flag, meaning in _FLAGS.items()
        if (flags == flag).any()
    ]:
        warnings.warn(f"Sites flagged {'; '.join(found)}.", MarginsWarning, stacklevel=2)
    return margins


def refit(margins: Margins, maxima: Any, rows: Any = None) -> Margins:
    """Margins with the same settings for other data, an array in the same order of sites.

    It issues no warning. For a resample, `rows` gives the original row of each new one, so that
    covariates in time follow their data.
    """
    y = margins._sign * np.asarray(maxima, dtype=float)
    matrices = margins._matrices
    if rows is not None:
        margins = dataclasses.replace(margins, _times=margins._times.iloc[np.asarray(rows)])
        cells = (np.asarray(rows)[:, None] * y.shape[1] + np.arange(y.shape[1])).ravel()
        matrices = [m if m.shape[0] == y.shape[1] else m[cells] for m in matrices]
    counts, gaps = np.isfinite(y).sum(axis=0), np.diff(np.sort(y, axis=0), axis=0)
    constant = ((gaps > 0).sum(axis=0) < 2) & (counts >= FEWEST)
    alone = y.shape[1] == 1 or any(surface.by_site for surface in margins._surfaces)
    y = np.where(alone & (constant | (counts < FEWEST)), np.nan, y)
    if np.isfinite(y).sum() < FEWEST or len(np.unique(y[np.isfinite(y)])) < 3:
        raise ValueError(
            f"No GEV can be fitted to {listing(map(repr, margins._sites.index))}: a site needs "
            f"{FEWEST} values, three of them distinct. maxima must be (rows, sites)."
        )
    result = estimate(y, matrices, margins._penalty)
    sign = np.repeat([margins._sign, 1.0, 1.0], [m.shape[1] for m in matrices])
    margins = margins._with(sign * result.coefficients, sign[:, None] * result.root, matrices)
    loc, scale, shape = margins._values
    densities = gev.log_density(y, margins._sign * loc, scale, shape)
    step = np.where(gaps > 0, gaps, np.inf).min(axis=0, initial=np.inf)
    faults = {
        "empty": counts == 0,
        "too few": alone & (counts < FEWEST),
        "constant": constant,
        "not converged": ~result.converged,
        "endpoint": result.rescued,
        "irregular": shape.min(axis=0) < -0.5,
        "heavy": shape.max(axis=0) > 1,
        "short": alone & (counts < SHORT),
        "rounded": (gaps == 0).any(axis=0) & (step > scale.min(axis=0)),
    }
    by_site = np.where(np.isnan(y).all(axis=0), np.nan, np.nansum(densities, axis=0))
    flags = np.select(list(faults.values()), list(faults), "ok")
    verdicts = {"n": counts, "log_likelihood": by_site, "flag": flags}
    return margins._with(margins._coefficients, margins._root, matrices, _verdicts=verdicts)
