"""Distributions: QQ plots, return levels against period, and exposure."""

import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from maxjax.fitting import Fit
from maxjax.margins import (
    GpdSurfaces,
    Margins,
    gev,
    match_sites,
    maxima_table,
    surfaces_of,
    warn_unless_frechet,
)
from maxjax.models import Model
from maxjax.plot.levels import as_margins
from maxjax.plot.style import BLUE, GREY, SERIES, Axes, AxesOrNew, axes, literal, with_units
from maxjax.risk import Exposure, region
from maxjax.simulation import simulate
from maxjax.space import DataLike, SitesLike, as_replicates, is_labelled, positions

_MOST_LINES = 500


def qq_margins(
    margins: Margins | Fit, maxima: DataLike, site: Hashable = None, *, ax: AxesOrNew = None
) -> Axes:
    """A QQ plot of the margins: one `site` on the data's scale, or all on the Gumbel scale.

    The band holds 95% of each order statistic for known parameters, so it is generous to fitted
    ones. With a trend in time one site is on the Gumbel scale too. At most 500 sites are drawn.
    Margins from `fit_gpd` show their exceedances, and have the exponential scale.

    Args:
        margins: fitted margins, or a `Fit` that has some.
        maxima: the data, on their own scale.
        site: the name of one site, or None for all.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> maxima = pd.DataFrame(np.random.default_rng(0).gumbel(30, 5, (50, 3)))
        >>> margins = mj.fit_gev(maxima, [0.0, 1.0, 3.0])
        >>> ax = mj.plot.qq_margins(margins, maxima)
    """
    margins = as_margins(margins)
    ax, own, data = axes(ax), surfaces_of(margins), _labelled(margins, maxima, site)
    if isinstance(own, GpdSurfaces):
        peaks = own.sample(data.to_numpy(), data.index, slice(None))
        x = pd.DataFrame(gev.log_frechet(peaks, *own.values[:3]))
        standard, units = _exponential, "exponential scale"
    else:
        x, standard, units = np.log(margins.to_frechet(data)), _gumbel, "Gumbel scale"
    if site is None:
        columns = np.unique(np.linspace(0, x.shape[1] - 1, _MOST_LINES).astype(int))
        for column in columns:
            values = np.sort(x.iloc[:, column].dropna())
            alpha = float(np.clip(15 / len(columns), 0.08, 0.8))
            ax.plot(standard(len(values))[0], values, ".", color=BLUE, ms=4, alpha=alpha, mew=0)
        ax.plot([], [], ".", color=BLUE, label=f"{len(columns)} sites")
        return _finish_qq(ax, standard(x.count().max()), units)
    column = _column(margins, site)
    values = np.sort(x.iloc[:, column].dropna())
    expected = standard(len(values))
    if own.stationary:
        law = gev.Gev._make([*(value[0, column] for value in own.values[:3]), own.sign])
        values, expected = (np.asarray(law.from_frechet(np.exp(v))) for v in (values, expected))
        units = margins.units or "data's scale"
    ax.plot(expected[0], values, "o", color=BLUE, ms=4, label=literal(site))
    return _finish_qq(ax, expected, units)


def qq_group_maxima(
    key: PRNGKeyArray,
    model: Model | Fit,
    z: DataLike,
    sites: SitesLike,
    groups: Mapping[str, Sequence[Hashable]] | None = None,
    *,
    n: int = 5000,
    ax: AxesOrNew = None,
) -> Axes:
    """A QQ plot of the maxima over groups of sites, which tests dependence beyond pairs.

    Under the model, log(maximum / θ) is standard Gumbel. θ is that of the sites observed in each
    replicate, from simulated fields. Points above the line mean that the model is too dependent.

    Args:
        key: a random key.
        model: a model or a `Fit`.
        z: unit Fréchet data.
        sites: the sites.
        groups: lists of sites, by label. By default they are the 5 and the 15 nearest to the
            centre, and up to 50 from the whole region.
        n: the number of simulated fields.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> sites = np.indices((3, 3)).reshape(2, -1).T
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 50)
        >>> ax = mj.plot.qq_group_maxima(jax.random.key(1), mj.Logistic(0.5), z, sites, n=50)
    """
    area, ax = region(model, sites), axes(ax)
    warn_unless_frechet(z := np.asarray(as_replicates(z, area.sites)))
    if groups is None:
        coords = np.asarray(area.sites.coords)
        order = np.linalg.norm(coords - coords.mean(axis=0), axis=1).argsort()
        members = {f"{k} central sites": order[:k] for k in (5, 15) if k < len(order)}
        spread = order[np.unique(np.linspace(0, len(order) - 1, 50).astype(int))]
        members[f"{len(spread)} sites of the whole region"] = spread
    else:
        members = {label: area.find(group) for label, group in groups.items()}
    used = np.unique(np.concatenate(list(members.values())))
    inverse = 1 / np.asarray(simulate(key, area.model, area.sites.take(used), n))
    counts = []
    for (label, group), (colour, marker) in zip(members.items(), itertools.cycle(SERIES)):
        rows = z[:, group][~np.isnan(z[:, group]).all(axis=1)]
        simulated = inverse[:, np.searchsorted(used, group)]
        # 1 / maximum is exponential with mean 1 / θ.
        scaled = [np.nanmax(row) * simulated[:, ~np.isnan(row)].min(axis=1).mean() for row in rows]
        expected, found = _gumbel(len(rows))[0], np.log(np.sort(scaled))
        ax.plot(expected, found, marker, color=colour, ms=4, alpha=0.8, label=literal(label))
        counts.append(len(rows))
    ax.set_title("Maxima over groups of sites")
    return _finish_qq(ax, _gumbel(max(counts)), "Gumbel scale")


def return_level_curve(
    margins: Margins | Fit,
    site: Hashable,
    maxima: DataLike | None = None,
    *,
    level: float = 0.95,
    ax: AxesOrNew = None,
) -> Axes:
    """One site's return level against period, with any interval.

    Args:
        margins: fitted margins, or a `Fit` that has some.
        site: the site's name.
        maxima: data to draw at their empirical return periods.
        level: that of the interval.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> maxima = pd.DataFrame(np.random.default_rng(0).gumbel(30, 5, (50, 3)))
        >>> margins = mj.fit_gev(maxima, [0.0, 1.0, 3.0])
        >>> ax = mj.plot.return_level_curve(margins, 0, maxima)
    """
    margins = as_margins(margins)
    ax, column, surfaces = axes(ax), _column(margins, site), surfaces_of(margins)
    surfaces.require_stationary("Return level curves")
    shortest, per_unit = 1.1, 1.0
    if isinstance(surfaces, GpdSurfaces):
        shortest, per_unit = 1.01 / np.nanmin(surfaces.yearly), surfaces.per_year
    periods = np.geomspace(shortest, max(500, 2 * shortest), 40)
    if surfaces.has_errors:
        ends = pd.DataFrame([margins.return_level_interval(t, level).iloc[column] for t in periods])
        if ends["lower"].notna().all():
            band: dict = {"alpha": 0.2, "linewidth": 0, "label": f"{100 * level:g}% interval"}
            ax.fill_between(periods, ends["lower"], ends["upper"], color=BLUE, **band)
    label = f"{'Kriged' if surfaces.kriged else 'Fitted'} {surfaces.family}"
    seen = margins.return_level(periods).iloc[:, column].to_numpy()
    ax.plot(periods, seen, color=BLUE, label=label)
    if maxima is not None:
        data = _labelled(margins, maxima, site)
        sample = surfaces.sample(data.to_numpy(), data.index, slice(None))
        values, span = pd.Series(sample[:, column]).dropna(), data.iloc[:, column].count() + 1
        rank = values.rank(method="first", ascending=margins.minima)
        ax.plot(span / per_unit / rank, values, "o", color="black", ms=3, label="Observed")
        seen = np.append(seen, values)
    if spread := np.nan_to_num(np.ptp(seen)):
        # A wide band runs off the plot, and does not flatten the data.
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, seen.min() - spread / 2), min(high, seen.max() + spread / 2))
    ax.set(xscale="log", xlabel=f"Return period ({surfaces.unit}s)", title=literal(site))
    ax.set_ylabel(with_units("Return level", margins.units))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend()
    return ax


def exposure(
    exposures: Exposure | Mapping[str, Exposure], *, label: str = "Exposure", ax: AxesOrNew = None
) -> Axes:
    """The probability of at least each total.

    Args:
        exposures: a result of `exposure`, or a dict of them by label.
        label: that of the horizontal axis.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> counts = mj.exposure(jax.random.key(0), mj.Logistic(0.5), [0.0, 1.0, 3.0], period=10)
        >>> ax = mj.plot.exposure(counts, label="Sites flooded")
    """
    ax = axes(ax)
    named = exposures if isinstance(exposures, Mapping) else {"": exposures}
    looks = zip(itertools.cycle(SERIES), itertools.cycle(["-", "--", "-.", ":"]))
    for (name, result), ((colour, _), dashes) in zip(named.items(), looks, strict=False):
        amounts = np.unique(result.samples)
        style: dict = {"color": colour, "linestyle": dashes, "label": literal(name)}
        ax.step(amounts, result.exceedance(amounts), where="pre", **style)
    ax.set(xlabel=label, ylabel="Probability of at least this much", yscale="log")
    ax.grid(alpha=0.3)
    if not any(np.any(np.asarray(result.samples) % 1) for result in named.values()):
        ax.locator_params(axis="x", integer=True)
    if named is exposures:
        ax.legend()
    return ax


def _labelled(margins: Margins, maxima: DataLike, site: Hashable) -> pd.DataFrame:
    """A column for each of the margins' sites. For one `site`, the others need not be given."""
    table = maxima_table(maxima)
    if site is not None and is_labelled(table.columns) and site in table:
        table = table[[site]].reindex(columns=margins.sites.index)
    return match_sites(table, margins.sites[[]])[0]


def _column(margins: Margins, site: Hashable) -> int:
    return positions([site], margins.sites.index, "The margins have no site")[0]


def _uniform(count: int) -> np.ndarray:
    """The median, and the 2.5% and 97.5% points, of each uniform order statistic."""
    from scipy.special import betaincinv

    rank = np.arange(1, count + 1)
    return betaincinv(rank, count + 1 - rank, np.array([[0.5], [0.025], [0.975]]))


def _gumbel(count: int) -> np.ndarray:
    return -np.log(-np.log(_uniform(count)))


def _exponential(count: int) -> np.ndarray:
    return -np.log1p(-_uniform(count))


def _finish_qq(ax: Axes, expected: np.ndarray, units: str) -> Axes:
    ax.fill_between(*expected, color=GREY, alpha=0.25, linewidth=0, zorder=0, label="95% band")
    ax.plot(expected[0], expected[0], color="black", linewidth=1)
    ax.set(xlabel=with_units("Model quantile", units), ylabel=with_units("Observed", units))
    ax.legend(loc="upper left")
    return ax
