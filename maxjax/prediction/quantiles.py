"""`predict`: quantiles at new sites, given the few observed sites that tell most."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import HasModel, MaxjaxWarning, is_concrete, listing, warn
from maxjax.margins import Margins
from maxjax.models import Model, Pareto
from maxjax.prediction.conditionals import (
    LANES,
    Conditionals,
    Table,
    limit_of,
    threshold_of,
    working,
)
from maxjax.prediction.inputs import Given, given
from maxjax.prediction.neighbours import choose, most_neighbours, ranking
from maxjax.space import DataLike, SitesLike, per_site

_CLOSE = 3e-5
"""For the product of three misses in normal scores, which bounds the error of their parabola."""
_FAR = 100.0
"""The furthest that log z goes. A storm that is 0 with some probability has quantiles there."""
_PASSES = 200


def predict(
    model: Model | HasModel,
    z: DataLike,
    sites: SitesLike,
    new_sites: SitesLike,
    *,
    quantiles: ArrayLike = (0.05, 0.5, 0.95),
    levels: ArrayLike | Mapping | None = None,
    margins: Margins | None = None,
) -> pd.DataFrame:
    """Quantiles at new sites, given what the sites measured in one replicate.

    Each new site is given the four observed sites on which it depends most strongly under the
    model, or as many as the family has a density for. The parameters and the margins count as
    known. For a fit with a censored design, a value below its threshold counts only as below.

    Args:
        model: a model, or a `Fit`, which brings its margins.
        z: one replicate, as in `maxima.loc[2005]`: on the data's scale if there are margins, and
            else on the model's. Gaps are left out.
        sites: the sites of `z`.
        new_sites: where to predict, with the covariates that the margins and the kernel read. One
            that is an observed site gets its value.
        quantiles: probabilities between 0 and 1.
        levels: a level on the scale of `z`, or one for each new site.
        margins: for a model that has none, or in place of a fit's. They are carried to the new
            sites as by `Margins.at`.

    Returns:
        A row per new site and a column per quantile. With `levels`, the last column is the
        `probability` that the level was passed: from below, or for minima from above.

    Examples:
        >>> mj.predict(mj.Logistic(0.5), [1.0], [0.0], [1.0, 0.0]).round(2)
        quantile  0.05  0.50  0.95
        0         0.36  1.06  4.37
        1         1.00  1.00  1.00
    """
    wanted = _probabilities(quantiles)
    if not is_concrete(model, z):
        raise ValueError("predict cannot be traced. Under jit or grad, use model.conditional_cdf.")
    case = given(model, z, sites, new_sites, margins)
    thresholds = None if levels is None else per_site(levels, case.index, "levels")
    found, laws = np.empty((0, len(wanted))), None
    if case.n_new:
        laws, centre, spread = _laws(case, threshold_of(model))
        found = invert(
            lambda terms, x: laws.take(terms).cdfs(x),
            1 - wanted if case.minima else wanted,
            centre,
            spread,
        )
        _check_answers(case, laws, found)
    found = np.exp(found) if case.model.positive_data else found
    values = np.asarray(case.restored(found.T)).T  # type: ignore[arg-type]
    table = pd.DataFrame(values, case.index, pd.Index(wanted, name="quantile"))
    if thresholds is not None:
        table["probability"] = _passed(case, laws, thresholds)
        table.attrs["level"] = float(thresholds[0]) if not np.ptp(thresholds) else None
    if case.scale is not None:
        table.attrs |= {"units": case.scale.margins.units, "minima": case.minima}
    return table


def invert(
    cdfs: Callable[[np.ndarray, Table], Table],
    probabilities: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
) -> Table:
    """The quantiles of many laws, from `cdfs(some of them, points)`. NaN where a CDF is.

    In normal scores a CDF is nearly straight. Each quantile is interpolated from the best of all
    the points of its law so far, and bisection takes over where that leaves the bracket or stalls.
    """
    from scipy.special import ndtri

    goals, active = ndtri(probabilities)[:, None], np.arange(len(centre))
    found = np.full((len(centre), len(goals)), np.nan)
    points = centre[:, None] + spread[:, None] * np.linspace(-1.6, 1.6, LANES)
    x = scores = np.empty((len(centre), 0))
    for turn in range(_PASSES):
        x = np.hstack([x, points])
        scores = np.hstack([scores, ndtri(np.clip(cdfs(active, points), 1e-300, 1 - 1e-16))])
        misses, xs = scores[:, None] - goals, x[:, None]
        low = np.where(misses < 0, xs, -np.inf).max(axis=-1)
        high = np.where(misses >= 0, xs, np.inf).min(axis=-1)
        span, guess = np.ptp(xs, axis=-1), _interpolated(xs, misses)
        inside = (guess >= np.where(low > -np.inf, low, high - span)) & (
            guess <= np.where(high < np.inf, high, low + span)
        )
        with np.errstate(invalid="ignore"):
            safe = np.select(
                [low == -np.inf, high == np.inf], [high - span, low + span], (low + high) / 2
            )
        least = np.sort(abs(misses), axis=-1)[..., :3]
        close = (least[..., 0] < 1e-7) | (inside & (least.prod(axis=-1) < _CLOSE))
        best = np.take_along_axis(x, abs(misses).argmin(axis=-1), axis=1)
        trusted = inside & (close | (turn < 4) | (turn % 2 == 1))
        points = np.clip(np.select([trusted, close], [guess, best], safe), -_FAR, _FAR)
        done = (close | (high - low < 1e-9) | (high <= -_FAR) | (low >= _FAR)).all(axis=1)
        broken = np.isnan(scores).any(axis=1)
        found[active[done & ~broken]] = points[done & ~broken]
        active, x, scores, points = (a[~done & ~broken] for a in (active, x, scores, points))
        if not len(active):
            break
        if 2 * len(goals) <= LANES:
            # Spare lanes cost nothing, and give the slope.
            points = np.hstack([points, points + 0.02 * spread[active, None]])
    return found


def _probabilities(quantiles: ArrayLike) -> np.ndarray:
    wanted = np.atleast_1d(quantiles)
    listed = wanted.ndim == 1 and wanted.size and wanted.dtype.kind == "f"
    if not (listed and (abs(wanted - 0.5) <= 0.5 - 1e-6 + 1e-15).all()):
        raise ValueError(
            "quantiles must be probabilities from 1e-6 to 1 − 1e-6, such as (0.05, 0.5, 0.95), "
            f"not {quantiles!r}."
        )
    return wanted


def _laws(case: Given, threshold: float | None) -> tuple[Conditionals, np.ndarray, np.ndarray]:
    """Those of the wanted sites, with a guess at the middle and the width of each."""
    model, sites, x = case.model, case.sites, working(case.model, case.z)
    targets, limit = np.arange(len(x), len(sites)), limit_of(model, threshold)
    ranks = ranking(model, sites, len(x), targets)
    order = np.broadcast_to(np.arange(ranks.sites.shape[1]), ranks.sites.shape)
    if limit is not None and isinstance(model, Pareto):
        # A storm is known by a site at which it is above the threshold, so the best one leads.
        if not (above := x[ranks.sites] > limit).any(axis=1).all():
            raise ValueError(
                "A Pareto fit describes storms that pass its threshold, and z passes it at no site "
                "near some of new_sites. Use fit.model.model for the max-stable process."
            )
        order = np.argsort(order != above.argmax(axis=1)[:, None], axis=1, kind="stable")
    near, spreads = (np.take_along_axis(a, order, axis=1) for a in ranks)
    most = most_neighbours(model, sites, limit is not None)
    chosen = choose(model, sites, targets, near, ~np.isnan(spreads), most)
    spreads = np.clip(np.nan_to_num(spreads[:, :most], nan=np.inf), 1e-6, 1.5)
    values = x[near[:, :most]] if limit is None else np.maximum(x[near[:, :most]], limit - 2)
    centre = np.average(values, axis=1, weights=spreads**-4.0)
    return Conditionals(model, sites, targets, chosen, x[chosen], limit), centre, spreads[:, 0]


def _interpolated(x: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Where the miss is 0, by the parabola in it through the three points that miss least."""
    best = np.argsort(abs(misses), axis=-1)[..., :3]
    a, b, c = np.moveaxis(np.take_along_axis(x, best, axis=-1), -1, 0)
    f, g, h = np.moveaxis(np.take_along_axis(misses, best, axis=-1), -1, 0)
    with np.errstate(all="ignore"):
        slope = (b - a) / (g - f)
        return a - f * slope + f * g * ((c - b) / (h - g) - slope) / (h - f)


def _check_answers(case: Given, laws: Conditionals, found: Table) -> None:
    if (lost := np.isnan(found).any(axis=1)).any():
        names = case.index[np.isin(case.source, len(case.values) + np.flatnonzero(lost))]
        raise ValueError(
            f"{type(case.model).__name__} has no conditional law at the new sites "
            f"{listing(map(repr, names))}: it gives the values near them no density. Check those "
            "values, or use a model with a rougher kernel or a Nugget."
        )
    if laws.limit is not None and (below := int((found < laws.limit).sum())):
        warn(
            f"{below:,} of the {found.size:,} quantiles lie below the threshold of the fit, where "
            "the model was not fitted. Read them only as below it.",
            MaxjaxWarning,
        )


def _passed(case: Given, laws: Conditionals | None, levels: np.ndarray) -> np.ndarray:
    """The probability of passing each of the user's new sites' levels."""
    sign, terms = -1 if case.minima else 1, case.source - len(case.values)
    known = np.asarray(case.values)[np.where(terms < 0, case.source, 0)]
    passed = (sign * known > sign * levels).astype(float)
    pending = np.flatnonzero(terms >= 0)
    # A site that is listed again, perhaps with another level, takes a further turn.
    while laws is not None and len(pending):
        own, first = np.unique(terms[pending], return_index=True)
        z = np.full(case.n_new, np.nan)
        z[own] = levels[pending[first]]
        z = z if case.scale is None else case.scale.levels_to_frechet(z)
        x = np.log(np.maximum(z, 1e-300)) if case.model.positive_data else z
        cdfs = laws.take(own).cdfs(np.clip(x[own, None], -_FAR, _FAR))[:, 0]
        passed[pending[first]], pending = 1 - cdfs, np.delete(pending, first)
    return passed
