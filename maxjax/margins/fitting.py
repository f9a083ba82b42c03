"""`fit_gev`: GEV margins for every site, with a verdict on each."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import Message, Option, listing, require_float64, warn
from maxjax.margins import gev
from maxjax.margins.blocks import block_of
from maxjax.margins.diagnostics import MarginsWarning
from maxjax.margins.estimation import FEWEST, RESCUE_PENALTY, estimate
from maxjax.margins.formulas import Surface
from maxjax.margins.margins import Margins, margins_on
from maxjax.margins.screening import outliers, warn_if_daily
from maxjax.margins.surfaces import GevSurfaces
from maxjax.margins.tables import cells, match_sites, maxima_table, time_table
from maxjax.space import DataLike, SitesLike

SHORT = 15
_PENALTY = Option("shape_penalty", RESCUE_PENALTY)

# The gravest come first.
_FLAGS = {
    "empty": "no values",
    "too few": f"fewer than {FEWEST} values, so no fit",
    "mostly zeros": "half of the values or more are zero, so the site is left out",
    "constant": "fewer than three distinct values",
    "not converged": "no maximum of the likelihood was found, so no fit",
    "outlier": "the fit hangs on one or two values far from the rest",
    "zeros": "a fifth of the values or more are zero, which a GEV does not describe",
    "endpoint": Message(
        "the likelihood is unbounded as an endpoint meets the data, so ", _PENALTY, " was applied"
    ),
    "irregular": "shape below -0.5, where standard errors do not hold",
    "heavy": "shape above 1, which has no finite mean",
    "short": Message(
        f"fewer than {SHORT} values; consider ", Option("shape", "1"), ", or ", _PENALTY
    ),
    "rounded": "values rounded more coarsely than the scale",
}


def fit_gev(
    maxima: DataLike,
    sites: SitesLike | None = None,
    *,
    loc: str | None = None,
    scale: str | None = None,
    shape: str | None = None,
    minima: bool = False,
    covariates: pd.DataFrame | dict[str, ArrayLike] | None = None,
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

    Returns:
        The margins. Doubtful sites are named in one warning and in `Margins.flags`. A site with
        too little data for parameters of its own, or whose fit did not converge, gets NaN.

    Example:
        >>> maxima = np.random.default_rng(0).gumbel([30, 40], 5, (200, 2))
        >>> mj.fit_gev(maxima, shape="1").loc.round().tolist()
        [29.0, 40.0]
    """
    require_float64()
    if not (np.isfinite(shape_penalty) and shape_penalty >= 0):
        raise ValueError(Message(Option("shape_penalty", shape_penalty), " must not be negative."))
    table, places = match_sites(maxima_table(maxima), sites)
    times = time_table(table.index, covariates)
    formulas = zip(gev.PARAMETERS, (loc, scale, shape), strict=True)
    blank = GevSurfaces(
        minima=bool(minima),
        units=table.attrs.get("units"),
        block=block_of(table.index, table.attrs.get("block")),
        formulas=tuple(Surface(name, formula, places, times) for name, formula in formulas),
        sites=places,
        times=times,
        penalty=float(shape_penalty),
        coefficients=np.zeros(0),
        root=np.zeros((0, 0)),
    )
    margins = margins_on(fit_surfaces(blank, table.to_numpy()))
    warn_if_daily(table, margins.internals.stationary)
    flags = margins.flags
    parts: list[str] = []
    for flag, meaning in _FLAGS.items():
        if names := listing(map(repr, flags.index[flags == flag])):
            parts += ["; " if parts else "Sites flagged ", f"{flag} (", meaning, f"): {names}"]
    if (flagged := flags.isin(["not converged", "outlier"]).to_numpy()).any():
        stray = outliers(blank.sign * table.to_numpy()) & flagged
        advice = f". Check {cells(table, stray)}: keep a real value, and make a code for gaps NaN"
        parts += [advice] * bool(stray.any())
    if parts:
        warn(Message(*parts, "."), MarginsWarning)
    return margins


def fit_surfaces(surfaces: GevSurfaces, maxima: np.ndarray) -> GevSurfaces:
    """With the same settings, fitted to an array in the order of their rows and sites."""
    size, alone = sum(matrix.shape[1] for matrix in surfaces.matrices), surfaces.alone
    found = estimate(
        maxima, surfaces.basis, size, sign=surfaces.sign, penalty=surfaces.penalty, alone=alone
    )
    surfaces = surfaces.changed(
        coefficients=found.coefficients,
        root=found.root,
        influence=pd.DataFrame(found.influence, columns=surfaces.times.index),
        replicates=int(np.isfinite(maxima).any(axis=1).sum()),
    )
    (_, scale, shape), counts = surfaces.values, np.isfinite(maxima).sum(axis=0)
    gaps = np.diff(np.sort(maxima, axis=0), axis=0)
    step = np.where(gaps > 0, gaps, np.inf).min(axis=0, initial=np.inf)
    least, most = np.fmin.reduce(maxima), np.fmax.reduce(maxima)
    faults = found.faults | {
        "outlier": outliers(surfaces.sign * maxima).any(axis=0),
        "zeros": (5 * (maxima == 0).sum(axis=0) >= counts) & ((least == 0) | (most == 0)),
        "irregular": shape.min(axis=0) < -0.5,
        "heavy": shape.max(axis=0) > 1,
        "short": alone & (counts < SHORT),
        "rounded": (gaps == 0).any(axis=0) & (step > scale.min(axis=0)),
    }
    unused = faults["too few"] | (alone & faults["constant"]) | faults["mostly zeros"]
    used = np.where(unused, np.nan, maxima)
    by_site = surfaces.log_densities(used, np.arange(len(counts)))
    flags = np.select([faults[flag] for flag in _FLAGS], list(_FLAGS), "ok")
    return surfaces.changed(verdicts={"n": counts, "log_likelihood": by_site, "flag": flags})
