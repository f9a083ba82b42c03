"""Plots for choosing a threshold: the mean excess, and the stability of the shape."""

import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import student_quantile
from maxjax.margins import MarginsWarning, dependent_rows, fit_gpd, maxima_table
from maxjax.plot.style import BLUE, Axes, AxesOrNew, axes, literal, probability_axis, with_units
from maxjax.space import DataLike, check_threshold, positions

_MOST_SITES = 200
_BAND: dict = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": "95% band"}


def mean_excess(
    series: DataLike,
    site: Hashable = None,
    *,
    thresholds: ArrayLike | None = None,
    ax: AxesOrNew = None,
) -> Axes:
    """The mean excess over a level, against that level. It is straight where the tail is GPD.

    The band comes from leaving out each year. Some points are marked with their probability.

    Args:
        series: a table `(rows, sites)`, as for `fit_gpd`.
        site: the name of one site. By default levels and excesses are means over the sites.
        thresholds: probabilities. By default they run from 0.8 to 50 exceedances a site.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = mj.plot.mean_excess(np.random.default_rng(0).exponential(size=(2000, 3)))
    """
    (table, wanted, title), ax = _chosen(series, site, thresholds), axes(ax)
    groups, levels, rows = dependent_rows(table.index)[0], table.quantile(wanted), []
    for _, level in levels.iterrows():
        excess = (table - level).where(table > level)
        sums, counts = (part.groupby(groups).sum() for part in (excess, excess.notna()))
        others = ((sums.sum() - sums) / (counts.sum() - counts)).mean(axis=1)
        error = others.std(ddof=0) * np.sqrt(len(others) - 1)
        rows.append((excess.mean().mean(), student_quantile(0.95, len(others) - 1) * error))
    x, (y, half) = levels.mean(axis=1).to_numpy(), np.transpose(rows)
    ax.fill_between(x, y - half, y + half, **_BAND)
    ax.plot(x, y, "o-", color=BLUE, ms=3)
    for i in range(len(x) - 1, -1, -3):
        ax.annotate(f"{wanted[i]:.3g}", (x[i], y[i]), (-8, 6), textcoords="offset points")
    units = table.attrs.get("units")
    ax.set(xlabel=with_units("Level", units), ylabel=with_units("Mean excess", units), title=title)
    ax.margins(x=0.08)
    ax.legend()
    return ax


def shape_stability(
    series: DataLike,
    site: Hashable = None,
    *,
    thresholds: ArrayLike | None = None,
    run: int | None = None,
    ax: AxesOrNew = None,
) -> Axes:
    """The shape from `fit_gpd`, against the threshold. Choose the lowest from which it is level.

    Args:
        series: a table `(rows, sites)`, as for `fit_gpd`.
        site: the name of one site. By default the sites share one shape, with a scale each.
        thresholds: probabilities. By default they run from 0.8 to 50 exceedances a site.
        run: as in `fit_gpd`.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = mj.plot.shape_stability(np.random.default_rng(0).exponential(size=(2000, 3)))
    """
    (table, wanted, title), ax, rows = _chosen(series, site, thresholds), axes(ax), []
    for threshold in wanted:
        with warnings.catch_warnings(action="ignore", category=MarginsWarning):
            tails = fit_gpd(table, threshold=threshold, shape="1", run=run)
        rows.append((tails.params["shape[Intercept]"], *tails.conf_int()["shape[Intercept]"]))
    shape, *band = np.transpose(rows)
    ax.fill_between(wanted, *band, **_BAND)
    ax.plot(wanted, shape, "o-", color=BLUE, ms=3)
    ax.set(ylabel="Shape", title=title)
    probability_axis(ax)
    ax.legend()
    return ax


def _chosen(
    series: DataLike, site: Hashable, thresholds: ArrayLike | None
) -> tuple[pd.DataFrame, np.ndarray, str]:
    """The columns to show, the probabilities, and a title."""
    table = maxima_table(series, "series")
    if site is None:
        table = table.dropna(axis=1, how="all")
        table = table.iloc[:, :: -(-table.shape[1] // _MOST_SITES) or 1]
    else:
        table = table.iloc[:, positions([site], table.columns, "series has no site")]
    if thresholds is None:
        if not (count := table.count().median()) > 250:
            raise ValueError(f"{count:.0f} values a site are too few to choose a threshold.")
        thresholds = 1 - np.geomspace(0.2, 50 / count, 13)
    wanted = np.unique([check_threshold(value) for value in np.ravel(thresholds).tolist()])
    return table, wanted, f"{table.shape[1]} sites" if site is None else literal(site)
