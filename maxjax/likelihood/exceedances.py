"""Data above a threshold: choosing events, and seeing that a threshold suits the data."""

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from maxjax.core import is_concrete, listing, warn, xp
from maxjax.likelihood.terms import Replicates, tables_of
from maxjax.margins import KNOWN, MarginsWarning, warn_unless_frechet
from maxjax.models import Model, Pareto, check_risk, risk_of
from maxjax.space import DataLike, Design, Sites, as_replicates, check_threshold, site_label

_FACTOR, _ENOUGH = 3, 30
"""A share above the threshold that is wrong by this factor is no accident, with so many rows."""


def events(
    z: DataLike, *, risk: str = "mean", threshold: float = 0.95
) -> pd.DataFrame | np.ndarray:
    """The rows whose risk is above a quantile of it, divided by that quantile: data for `Pareto`.

    A fit to them takes the margins as known. For errors that count the margins' own, give `fit`
    the whole record, `margins`, and `censored(design, threshold)`.

    Args:
        z: unit Fréchet data, `(rows, sites)`.
        risk: `"mean"` or `"max"`, over the sites that a row has.
        threshold: the probability of the quantile.

    Returns:
        A table for a table, with its rows' labels, and an array for an array.

    Examples:
        >>> mj.events([[1.0, 1.0], [1.0, 3.0], [2.0, 8.0]], threshold=0.5)
        array([[1., 4.]])
    """
    if not is_concrete(z):
        raise ValueError("events cannot be traced, since their number depends on the values.")
    if np.ndim(z) != 2:
        raise ValueError(f"z must be (rows, sites), not {np.shape(z)}.")
    values = as_replicates(z, Sites(np.arange(np.shape(z)[1], dtype=float)), positive=False)
    if (values < 0).any():
        raise ValueError(
            "z must be on the unit Fréchet scale: transform it with fit_gpd or rank_frechet."
        )
    risks = risk_of(values, check_risk(risk))
    level = np.nanquantile(risks, check_threshold(threshold))
    if not (kept := np.asarray(risks > level)).any():
        raise ValueError(f"No row's {risk} is above its {threshold:g} quantile. Lower threshold.")
    if not isinstance(z, pd.DataFrame):
        return np.asarray(values[kept] / level)
    table = pd.DataFrame(values[kept] / level, z.index[kept], z.columns)
    table.attrs = z.attrs
    return table


def below(model: Model, z: Replicates, design: Design) -> Bool[Array, "replicates sites"]:
    """The values of which the likelihood knows only that they are below the threshold."""
    x, _, level = tables_of(model, KNOWN, z, design.threshold)[0]
    return xp.zeros(z.shape, dtype=bool) if level is None else x.T[: len(z)] <= level


def check_scale(model: Model, z: Replicates, design: Design, margins: bool = False) -> None:
    """Warn or raise if concrete data do not suit the model, or the design's threshold."""
    if not is_concrete(z, design):
        return
    if isinstance(model, Pareto) and model.risk == "mean":
        if not margins:
            _warn_unless_events(z)
    elif design.threshold is not None:
        _check_exceedances(model, z, design, margins)
    elif not margins and model.positive_data:
        warn_unless_frechet(z)


def like_data(model: Model, fields: np.ndarray, z: Replicates, design: Design) -> np.ndarray:
    """Simulated fields with the gaps of `z`. Storms stand only in the rows that have one."""
    if isinstance(model, Pareto) and design.threshold is not None:
        stormy = ~(below(model, z, design) | np.isnan(z)).all(axis=1, keepdims=True)
        fields = np.where(stormy, fields, 0.5) / -np.log(design.threshold)
    return np.where(np.isnan(z), np.nan, fields)


def _warn_unless_events(z: Float[Array, "replicates sites"]) -> None:
    """The mean of an event is standard Pareto: few are below 1, with gaps, and few above 6."""
    risks = risk_of(z, "mean")
    if (risks < 0.9).mean() > 0.1 or (len(z) >= _ENOUGH and np.nanmedian(risks) > 2 * _FACTOR):
        warn(
            f"The rows' means start at {np.nanmin(risks):.3g} and have a median of "
            f"{np.nanmedian(risks):.3g}, where those of events have 1 and 2. Choose them with "
            "events(z, threshold=...), from unit Fréchet data.",
            MarginsWarning,
        )


def _check_exceedances(model: Model, z: Replicates, design: Design, margins: bool) -> None:
    threshold, seen = float(design.threshold), ~np.isnan(z)  # type: ignore[arg-type]
    share = (seen & ~below(model, z, design)).sum() / max(seen.sum(), 1)
    if not share:
        raise ValueError(f"No value is above the threshold {threshold:g}. Lower it.")
    if isinstance(model, Pareto) and not margins:
        return
    table = pd.DataFrame(np.asarray(z))
    lowest = (table == table.min()).sum()
    if (dry := ((tied := lowest / table.count()) > threshold) & (lowest > 1) & (tied < 1)).any():
        names = listing(site_label(design.sites, i) for i in np.flatnonzero(dry))
        raise ValueError(
            f"The threshold {threshold:g} lies among the tied lowest values, such as dry days, of "
            f"{names}. Raise it above {np.ceil(100 * tied[dry].max()) / 100:g}."
        )
    if len(z) * (1 - threshold) >= _ENOUGH and abs(np.log(share / (1 - threshold))) > np.log(
        _FACTOR
    ):
        warn(
            f"{share:.2%} of the values are above the threshold, where {1 - threshold:.2%} are "
            "expected, so the data are not on the model's scale. Give margins from fit_gpd, "
            'or "ranks".',
            MarginsWarning,
        )
