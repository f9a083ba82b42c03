"""`fit_gev` and `fit_gpd`: margins for every site, with a verdict on each."""

from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import Message, Option, listing, require_float64, warn, whole_number
from maxjax.margins import gev, gpd
from maxjax.margins.blocks import block_of, days_apart, ticks_of
from maxjax.margins.diagnostics import MarginsWarning
from maxjax.margins.estimation import FEWEST, RESCUE_PENALTY, Estimate, estimate
from maxjax.margins.formulas import formulas_of
from maxjax.margins.margins import Margins, margins_on
from maxjax.margins.screening import outliers, warn_if_daily
from maxjax.margins.surfaces import GevSurfaces, Surfaces
from maxjax.margins.tables import cells, match_sites, maxima_table, time_table
from maxjax.margins.tails import GpdSurfaces
from maxjax.space import DataLike, SitesLike

Kind = TypeVar("Kind", bound=Surfaces)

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
_TAIL_FLAGS = _FLAGS | {
    "too few": f"fewer than {FEWEST} exceedances, so no fit",
    "constant": "fewer than three distinct exceedances",
    "rounded": "coarse values, which lower the shape; add uniform noise as wide as their rounding",
    "endpoint": "the likelihood is unbounded at the endpoint, so the shape was shrunk",
    "short": Message(
        f"fewer than {SHORT} exceedances; consider ", Option("shape", "1"), ", or a lower threshold"
    ),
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
    scale_link: str = "identity",
    scaling: str | None = None,
) -> Margins:
    """Fit GEV distributions by maximum likelihood, treating the sites as independent.

    Args:
        maxima: a table `(rows, sites)`, with NaN for gaps.
        sites: their coordinates and covariates, for formulas and for `Margins.at`.
        loc, scale, shape: None for a value per site, or a formula such as `"1"`, `"x + y"` or
            `"cr(elevation, df=4, constraints='center') + year"`. It may use the columns of
            `sites` and of `covariates`, the rows' `year`, and `site` as a factor.
            With several variables, each has coefficients of its own.
        minima: whether the values are minima. Results keep the data's scale and sign.
        covariates: a table of covariates in time, with a row for each row of `maxima`.
        shape_penalty: each site adds shape_penalty · log(1 − shape²) to the log-likelihood, which
            is a beta prior with standard deviation 1 / √(2 · shape_penalty + 3).
        scale_link: `"identity"`, or `"log"` for a formula and coefficients of the scale's log.
        scaling: a covariate in time, such as `"gmst"`, or a formula in such covariates. It
            multiplies both loc and scale by exp(coefficient · (gmst − its mean over the rows)).

    Returns:
        The margins. Doubtful sites are named in one warning and in `Margins.flags`. A site with
        too little data for parameters of its own, or whose fit did not converge, gets NaN.

    Examples:
        >>> maxima = np.random.default_rng(0).gumbel([30, 40], 5, (200, 2))
        >>> mj.fit_gev(maxima, shape="1").loc.round().tolist()
        [29.0, 40.0]
    """
    require_float64()
    if not (np.isfinite(shape_penalty) and shape_penalty >= 0):
        raise ValueError(Message(Option("shape_penalty", shape_penalty), " must not be negative."))
    if scale_link not in ("identity", "log"):
        raise ValueError(f'scale_link must be "identity" or "log", not {scale_link!r}.')
    table, places = match_sites(maxima_table(maxima), sites)
    times = time_table(table.index, covariates)
    formulas = {"loc": loc, "scale": scale, "shape": shape, "scaling": scaling}
    blank = GevSurfaces(
        minima=bool(minima),
        units=table.attrs.get("units"),
        block=block_of(table.index, table.attrs.get("block")),
        formulas=formulas_of(formulas, places, times),
        sites=places,
        times=times,
        penalty=float(shape_penalty),
        log_scale=scale_link == "log",
        coefficients=np.zeros(0),
        root=np.zeros((0, 0)),
    )
    margins = margins_on(fit_surfaces(blank, table.to_numpy()))
    warn_if_daily(table, margins.internals.stationary)
    _warn_of_flags(margins.flags, _FLAGS, table, blank.sign * table.to_numpy())
    return margins


def fit_gpd(
    series: DataLike,
    sites: SitesLike | None = None,
    *,
    threshold: float = 0.98,
    scale: str | None = None,
    shape: str | None = None,
    run: int | None = None,
) -> Margins:
    """Fit a generalised Pareto tail above each site's threshold. Below it, ranks serve.

    The estimates maximise the likelihood of independent exceedances. Their errors allow any
    dependence between sites, and between the rows of one year.

    Args:
        series: a table `(rows, sites)` of daily or other regular values, with NaN for gaps.
            Return periods are in years, and need rows that are labelled by date.
        sites: their coordinates and covariates, for formulas and for `Margins.at`.
        threshold: a probability. A site's threshold is that quantile of all its values.
        scale, shape: None for a value per site, or a formula in the sites, as in `fit_gev`.
        run: to fit the peaks of clusters alone: how many rows with no exceedance end a cluster.
            Absent dates count towards it. Return periods are then between clusters, not rows.

    Returns:
        The margins, with `threshold`, `scale` and `shape` by site, and flags as from `fit_gev`.

    Examples:
        >>> days = pd.date_range("1991", "2020-12-31")
        >>> rain = pd.DataFrame(np.random.default_rng(0).exponential([4, 6], (len(days), 2)), days)
        >>> mj.fit_gpd(rain, shape="1").return_level(100).round().tolist()
        [44.0, 62.0]
    """
    require_float64()
    if not isinstance(threshold, float | np.floating) or not 0 < threshold < 1:
        refusal = " must be a probability, such as 0.98. Each site's level is that quantile of it."
        raise ValueError(Message(Option("threshold", threshold), refusal))
    table, places = match_sites(maxima_table(series, "series"), sites)
    run = 0 if run is None else whole_number(run, "run", least=1)
    if run and (np.diff(ticks_of(table.index)) < 0).any():
        raise ValueError("Runs need the rows in order of date: pass series.sort_index().")
    formulas = dict.fromkeys(gpd.PARAMETERS[: 4 + bool(run)]) | {"scale": scale, "shape": shape}
    for surface in formulas_of(formulas, places, time_table(table.index, None)):
        if surface.in_time:
            raise ValueError(
                f"{surface.parameter}={surface.formula!r} changes in time, and the threshold and "
                "its rate do not. Remove the trend or the seasons first, with anomalies, or fit "
                "block maxima with fit_gev."
            )
    times, dated = pd.DataFrame(index=table.index), np.isfinite(days_apart(table.index))
    blank = GpdSurfaces(
        units=table.attrs.get("units"),
        block=block_of(table.index).replace("block", "row") if dated else "row",
        formulas=formulas_of(formulas, places, times),
        sites=places,
        times=times,
        probability=float(threshold),
        run=run,
        record=table.to_numpy(),
        coefficients=np.zeros(0),
        root=np.zeros((0, 0)),
    )
    found = blank.estimate()
    tails = blank.changed(
        coefficients=found.coefficients, root=found.root, replicates=found.root.shape[1]
    )
    excesses, (scales, shapes) = tails.excesses, tails.values[1:3]
    with np.errstate(all="ignore"):
        logs = gev.derivatives(excesses, 0 * scales, scales, shapes, pareto=True)[0]
    tied = (excesses == np.fmin.reduce(excesses)).sum(axis=0)
    found.faults["rounded"] = tied > np.maximum(np.isfinite(excesses).sum(axis=0) / 6, 3)
    empty = np.isnan(tails.record).all(axis=0)
    found.faults.update(
        {"too few": found.faults["too few"] | found.faults["empty"], "empty": empty}
    )
    totals = np.where(np.isnan(logs).all(axis=0), np.nan, np.nansum(logs, axis=0))
    margins = margins_on(_judged(tails, found, excesses, totals))
    peaks = tails.sample(tails.record, table.index, slice(None))
    _warn_of_flags(margins.flags, _TAIL_FLAGS, table, peaks)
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
    faults = found.faults
    unused = faults["too few"] | (alone & faults["constant"]) | faults["mostly zeros"]
    by_site = surfaces.log_densities(np.where(unused, np.nan, maxima), np.arange(len(unused)))
    return _judged(surfaces, found, maxima, by_site)


def _judged(surfaces: Kind, found: Estimate, sample: np.ndarray, logs: np.ndarray) -> Kind:
    """With a verdict on each site, from the values that were fitted and their log-likelihood."""
    (scale, shape), counts = surfaces.values[1:3], np.isfinite(sample).sum(axis=0)
    gaps = np.diff(np.sort(sample, axis=0), axis=0)
    step = np.where(gaps > 0, gaps, np.inf).min(axis=0, initial=np.inf)
    least, most = np.fmin.reduce(sample), np.fmax.reduce(sample)
    faults = found.faults | {
        "outlier": outliers(surfaces.sign * sample).any(axis=0),
        "zeros": (5 * (sample == 0).sum(axis=0) >= counts) & ((least == 0) | (most == 0)),
        "irregular": shape.min(axis=0) < -0.5,
        "heavy": shape.max(axis=0) > 1,
        "short": surfaces.alone & (counts < SHORT),
        "rounded": found.faults.get(
            "rounded", (gaps == 0).any(axis=0) & (step > scale.min(axis=0))
        ),
    }
    flags = np.select([faults[flag] for flag in _FLAGS], list(_FLAGS), "ok")
    return surfaces.changed(verdicts={"n": counts, "log_likelihood": logs, "flag": flags})


def _warn_of_flags(
    flags: pd.Series, meanings: dict[str, str], table: pd.DataFrame, sample: np.ndarray
) -> None:
    parts: list[str] = []
    for flag, meaning in meanings.items():
        if names := listing(map(repr, flags.index[flags == flag])):
            parts += ["; " if parts else "Sites flagged ", f"{flag} (", meaning, f"): {names}"]
    if (flagged := flags.isin(["not converged", "outlier"]).to_numpy()).any():
        stray = outliers(sample) & flagged
        advice = f". Check {cells(table, stray)}: keep a real value, and make a code for gaps NaN"
        parts += [advice] * bool(stray.any())
    if parts:
        warn(Message(*parts, "."), MarginsWarning)
