"""How much likelier, and how much stronger, a change of climate has made an event."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxjax.core import critical_value, listing, require_float64, warn
from maxjax.fitting import Fit, degrees_of_freedom
from maxjax.likelihood import Route
from maxjax.margins import Margins, MarginsWarning, Surfaces, carried_to, gev, surfaces_of
from maxjax.risk.thresholds import PerSite
from maxjax.space import per_site

Climate = Mapping[str, float | str]
Predictors = Float[np.ndarray, "climates predictors *draws sites"]

_DRAWS, _SITES = 2**12, 64
"""Quasi-random draws of the parameters, and the sites that take them at once."""


def attribution(
    margins: Margins | Fit,
    factual: Climate,
    counterfactual: Climate,
    *,
    period: PerSite | None = None,
    levels: PerSite | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """How an event differs between two climates, at each site.

    The intervals are quantiles over the estimates' sampling distribution. Where sites share
    coefficients, such as a trend, that distribution allows any dependence between them.

    Args:
        margins: from `fit_gev`, with covariates in time; or a `Fit` that has such margins.
        factual, counterfactual: the two climates, as values of those covariates: `{"gmst": 1.2}`.
        period: the event, as its return period in the factual climate. One for all sites, or one
            for each.
        levels: or as its level on the data's scale, in the same way.
        level: the share of such intervals that should hold the truth.

    Returns:
        A row per site. `probability_ratio` is the event's factual probability over its
        counterfactual one. It is infinite, with a warning, where the event lies beyond the
        counterfactual endpoint. `intensity_change` is its level, less the counterfactual level of
        the same probability. Each has a `_lower` and an `_upper` end.

    Examples:
        >>> warming = np.linspace(0, 1, 200)
        >>> maxima = np.random.default_rng(0).gumbel(30 + 2 * warming, 2)[:, None]
        >>> margins = mj.fit_gev(maxima, loc="gmst", covariates={"gmst": warming})
        >>> change = mj.attribution(margins, {"gmst": 1}, {"gmst": 0}, period=20)
        >>> print(change["probability_ratio_lower"].item() > 1)
        True
    """
    require_float64()
    own = surfaces_of(margins.margins if isinstance(margins, Fit) else margins)
    climates, index = _climates(own, factual, counterfactual), own.sites.index
    if (period is None) == (levels is None):
        raise ValueError("Give the event either as a return period, or as levels.")
    if levels is None:
        event = np.log(gev.frechet_level(per_site(period, index, "period")))
    else:
        event = own.sign * per_site(levels, index, "levels")
    centre = np.array([[value[0] for value in one.predictors] for one in climates])
    roots = _roots(own, climates, level)
    # Such a site's estimates are not normal, however long its record.
    roots[(centre[:, 2] < -0.5).any(axis=0)] = np.nan
    normals, ends = _normals(roots.shape[1]), np.empty((2, 2, len(index)))
    for some in np.array_split(np.arange(len(index)), -(-len(index) // _SITES)):
        steps = (roots[some] @ normals.T).transpose(1, 2, 0).reshape(2, -1, _DRAWS, len(some))
        if not own.log_scale:
            # The likelihood of a scale reaches further up than down, as its log's normal law does.
            scales = centre[:, 1][:, None, some]
            steps[:, 1] = scales * np.expm1(steps[:, 1] / scales)
        drawn = _changes(own, centre[..., None, some] + steps, event[some], levels is None)
        ends[..., some] = _quantiles(drawn, level)
    estimates, columns = _changes(own, centre, event, levels is None), dict[str, np.ndarray]()
    _warn_of_endpoints(estimates, index, np.isfinite(centre).all(axis=(0, 1)))
    for k, name in enumerate(["probability_ratio", "intensity_change"]):
        columns |= {name: estimates[k], f"{name}_lower": ends[0, k], f"{name}_upper": ends[1, k]}
    return pd.DataFrame(columns, index)


def _climates(own: Surfaces, factual: Climate, counterfactual: Climate) -> list[Surfaces]:
    read = sorted({name for one in own.formulas for name in one.variables if name in one.times})
    if not read:
        raise ValueError(
            "These margins do not change with the climate. Give fit_gev a covariate in time, as in "
            'loc="site + gmst" or scaling="gmst", with covariates=.'
        )
    for name, climate in {"factual": factual, "counterfactual": counterfactual}.items():
        if not isinstance(climate, Mapping) or set(climate) != set(read):
            raise ValueError(
                f"{name} must be a dict with a value for {listing(read)}, which the margins' "
                f"formulas read, and for nothing else; not {climate!r}."
            )
    whole = own.changed(times=own.formulas[0].times)
    return [carried_to(whole, None, climate, "1") for climate in (factual, counterfactual)]


def _roots(
    own: Surfaces, climates: list[Surfaces], level: float
) -> Float[np.ndarray, "sites predictors predictors"]:
    """A root of the covariance of each site's predictors in both climates, widened by Student's t.

    A sandwich is uncertain where a few rows carry it, as they do for the shape of a short tail.
    """
    now, then = (
        np.stack([m @ root for m, root in zip(one.matrices, one.split(one.root), strict=True)], 1)
        for one in climates
    )
    # The change between the climates comes first, where Sobol's points are most even.
    wide = np.hstack([now - then, now])
    counts = own.verdicts["n"][:, None] if own.alone and own.verdicts else np.inf
    if own.influence is not None and wide.shape[2] >= own.replicates:
        rows: Any = np.nan_to_num(wide).reshape(-1, wide.shape[2])
        df = degrees_of_freedom(rows, own.replicates, Route.TWO_STEPS)  # type: ignore[arg-type]
        counts = np.minimum(counts, np.reshape(df, wide.shape[:2]) + 1)
    wide *= (own.quantile(level, counts) / critical_value(level))[..., None]
    upper: Any = np.linalg.qr(
        np.pad(np.nan_to_num(wide), [(0, 0), (0, 0), (0, wide.shape[1])]).mT, "r"
    )
    change, now = np.split(upper.mT + 0 * wide.sum(axis=(1, 2), keepdims=True), 2, axis=1)
    return np.hstack([now, now - change])


def _normals(count: int) -> Float[np.ndarray, "draws count"]:
    from scipy.special import ndtri
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(count, scramble=False).random(_DRAWS) + 0.5 / _DRAWS)


def _changes(
    own: Surfaces, predictors: Predictors, event: np.ndarray, by_period: bool
) -> np.ndarray:
    """The ratio and the change. `event` is log z in the factual climate, or else a signed level."""
    with np.errstate(all="ignore"):
        now, then = (
            (own.sign * loc, scale, shape)
            for loc, scale, shape in map(own.link.parameters, predictors)
        )
        value = gev.from_frechet(np.exp(event), *now) if by_period else event
        x = event if by_period else gev.log_frechet(value, *now)
        ratio = np.expm1(-np.exp(-x)) / np.expm1(-np.exp(-gev.log_frechet(value, *then)))
        # An event beyond the factual support is matched at the end of it.
        z = np.exp(np.clip(x, -10, 40))
        change = gev.from_frechet(z, *now) - gev.from_frechet(z, *then)
    return np.stack([ratio, own.sign * change])


def _quantiles(drawn: Float[np.ndarray, "figures draws sites"], level: float) -> np.ndarray:
    """Infinite draws count, and those in which neither climate allows the event do not."""
    ordered, counts = np.sort(drawn, axis=1), (~np.isnan(drawn)).sum(axis=1, keepdims=True)
    places = ((counts * (0.5 + side * level / 2)).astype(int) for side in (-1, 1))
    ends = np.stack([np.take_along_axis(ordered, place, axis=1) for place in places])
    return np.where(counts > _DRAWS // 50, ends, np.nan)[:, :, 0]


def _warn_of_endpoints(estimates: np.ndarray, index: pd.Index, fitted: np.ndarray) -> None:
    ratios, advice = estimates[0], "An endpoint is a rough estimate"
    for sites, climate, result in [
        (np.isinf(ratios), "the counterfactual", f"infinite. {advice}: quote the lower bound"),
        (ratios == 0, "the factual", f"0. {advice}: quote the upper bound"),
        (np.isnan(ratios) & fitted, "either", "not defined. Check the level"),
    ]:
        if sites.any():
            warn(
                f"At {listing(map(repr, index[sites]))} the event lies beyond the fitted endpoint "
                f"in {climate} climate, so the probability ratio is {result}.",
                MarginsWarning,
            )
