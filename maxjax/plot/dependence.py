"""Pairwise extremal coefficients: those of the data against those of a model."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from maxjax.assess import empirical_coefficients
from maxjax.bayes import around_middle, plane_axes
from maxjax.compute import compiled
from maxjax.core import whole_number
from maxjax.fitting import Fit
from maxjax.models import MaxStable, Model
from maxjax.plot.style import GREY, SCALE, SERIES, Axes, AxesOrNew, axes, literal, with_units
from maxjax.risk import pair_exponents, region
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    as_replicates,
    as_sites,
    unlabelled,
    variable_number,
)

_MOST_SITES = 300
_THETA = "Extremal coefficient θ"

_exponents = compiled(pair_exponents)


def extremal_coefficients(
    z: DataLike,
    sites: SitesLike,
    model: Model | Fit | None = None,
    *,
    bins: int = 15,
    directions: int = 1,
    anisotropic: bool = False,
    variables: Sequence[Hashable] | None = None,
    units: str | None = None,
    ax: AxesOrNew = None,
) -> Axes:
    """Pairwise coefficients by the F-madogram, against distance, binned and beside a model's.

    Args:
        z: unit Fréchet data.
        sites: the sites. Beyond 300, a fixed random sample of 300 stands for them all.
        model: a model or a `Fit`. Its line averages the same pairs, so it suits any kernel.
        bins: the number of distance bins, which hold equal numbers of pairs.
        directions: the number of sectors to tell apart, counter-clockwise from x or east.
        anisotropic: measure distance as the model's anisotropy does.
        variables: two variables, the same or different, to whose pairs the plot keeps. By default
            each two variables have a series of their own.
        units: those of x and y.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> sites = np.indices((3, 3)).reshape(2, -1).T
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 50)
        >>> ax = mj.plot.extremal_coefficients(z, sites, mj.Logistic(0.5), bins=3)
    """
    sites, ax = as_sites(sites), axes(ax)
    bins = whole_number(bins, "bins", least=1)
    directions = whole_number(directions, "directions", least=1)
    if anisotropic and model is None:
        raise ValueError("An anisotropic distance needs a model.")
    sites = sites if model is None else region(model, sites).sites
    pairs = _pairs(z, sites, model, anisotropic)
    pairs = pairs if variables is None else _between(pairs, variables, sites)
    series = _series(pairs, directions, sites)
    if not (several := len(series) > 1):
        dots: dict = {"s": 5, "alpha": min(0.5, 30 / len(pairs) ** 0.6), "linewidths": 0}
        ax.scatter(pairs["distance"], pairs["empirical"], color=GREY, rasterized=True, **dots)
        ax.scatter([], [], s=8, color=GREY, label="Pairs of sites")
    for (label, part), (colour, marker) in zip(series.items(), itertools.cycle(SERIES)):
        rank = part["distance"].round(9).rank(method="min") - 1
        # Two variables at one location have a bin of their own.
        means = part.groupby((rank * bins // len(part)).where(part["distance"] > 0, -1)).mean()
        ax.plot(means["distance"], means["empirical"], marker, color=colour, ms=5, label=label)
        if model is not None:
            ax.plot(means["distance"], means["fitted"], color=colour if several else "black")
    if variables is not None:
        ax.set_title(_names(sites, *pairs[["first", "second"]].iloc[0]))
    if model is not None:
        ax.plot([], [], color="black", label="Model")
    ax.axhline(2, color=GREY, linestyle=":", linewidth=1)
    distance = "Anisotropic distance" if anisotropic else "Distance"
    ax.set(xlabel=with_units(distance, "km" if sites.lonlat else units), ylabel=_THETA)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=min(1.0, pairs["empirical"].min()))
    ax.legend(loc="lower right", title=None if directions == 1 else "From east")
    return ax


def coefficient_contours(
    z: DataLike,
    sites: SitesLike,
    model: Model | Fit | None = None,
    *,
    bins: int = 15,
    units: str | None = None,
    ax: AxesOrNew = None,
) -> Axes:
    """Mean empirical coefficients by lag, as cells, under a model's contours around the centre.

    Cells with under a quarter of the usual number of pairs are blank.

    Args:
        z: unit Fréchet data.
        sites: those of one variable, on a plane or the sphere.
        model: a model or a `Fit`, for the contours.
        bins: about how many cells there are along each side.
        units: those of x and y.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> sites = np.indices((3, 3)).reshape(2, -1).T
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 50)
        >>> ax = mj.plot.coefficient_contours(z, sites)
    """
    sites, ax = as_sites(sites), axes(ax)
    if sites.coords.shape[1] < 2 or len(np.unique(sites.variable)) > 1:
        raise ValueError("Contours need the sites of one variable, on a plane or the sphere.")
    pairs = _pairs(z, sites, None)
    radius = pairs["distance"].quantile(0.6)
    lags = np.concatenate([pairs[["east", "north"]], -pairs[["east", "north"]]])
    # On a grid, cells narrower than its spacing would be empty stripes.
    width = max(2 * radius / (whole_number(bins, "bins", least=1) | 1), pairs["distance"].min())
    half = max(1, round(radius / width - 0.5))
    edges = width * (np.arange(-half, half + 2) - 0.5)
    count, total = (
        np.histogram2d(lags[:, 0], lags[:, 1], bins=[edges, edges], weights=weights)[0].T
        for weights in (None, np.tile(pairs["empirical"], 2))
    )
    means = total / np.where(count >= np.median(count[count > 0]) / 4, count, np.nan)
    image = ax.pcolormesh(edges, edges, means, cmap=SCALE)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="Empirical θ")
    if model is not None:
        from matplotlib.patheffects import withStroke

        area, steps = region(model, sites), np.linspace(edges[0], edges[-1], 60)
        theta = _around_centre(area.model, area.sites, steps)
        if np.ptp(theta) > 1e-6:
            outline: list = [withStroke(linewidth=2.4, foreground="black")]
            lines = ax.contour(steps, steps, theta, levels=6, colors="white", linewidths=1.2)
            lines.set_path_effects(outline)
            for text in ax.clabel(lines, fontsize="small"):
                text.set_path_effects(outline)
            ax.set_title("Contours: θ of the model")
    names, units = (("east", "north"), "km") if sites.lonlat else (("in x", "in y"), units)
    xlabel, ylabel = (with_units(f"Lag {name}", units) for name in names)
    ax.set(xlabel=xlabel, ylabel=ylabel, aspect="equal")
    return ax


def _between(pairs: pd.DataFrame, variables: Sequence[Hashable], sites: Sites) -> pd.DataFrame:
    if not isinstance(variables, list | tuple) or len(variables) != 2:
        raise ValueError(f"variables must be two of {sites.variables}, not {variables!r}.")
    first, second = sorted(variable_number(variable, sites.variables) for variable in variables)
    if (chosen := pairs[(pairs["first"] == first) & (pairs["second"] == second)]).empty:
        raise ValueError(f"No two sites of the variables {variables} have values in one replicate.")
    return chosen


def _series(pairs: pd.DataFrame, directions: int, sites: Sites) -> dict[str, pd.DataFrame]:
    """The pairs by label: for each two variables, or else for each direction."""
    if len(kinds := pairs.groupby(["first", "second"])) > 1:
        if directions > 1:
            raise ValueError("With several variables, directions needs variables=(one, other).")
        return {_names(sites, *kind): part for kind, part in kinds}
    if directions == 1:
        return {"Binned mean": pairs}
    pairs = pairs[pairs["distance"] > 0]
    angle = np.arctan2(pairs["north"], pairs["east"])
    sector = np.round(angle * directions / np.pi).astype(int) % directions
    return {f"{180 * index / directions:g}°": part for index, part in pairs.groupby(sector)}


def _names(sites: Sites, first: int, second: int) -> str:
    return " with ".join(literal(sites.variables[i]) for i in dict.fromkeys([first, second]))


def _pairs(
    z: DataLike, sites: Sites, model: Model | Fit | None, anisotropic: bool = False
) -> pd.DataFrame:
    """The lag, distance and coefficients of each pair that has data in common."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_SITES])
    z, sites = as_replicates(z, sites)[:, chosen], unlabelled(sites.take(chosen))
    found = empirical_coefficients(z, sites, model=model if anisotropic else None)
    if (found := found.dropna(subset="coefficient")).empty:
        raise ValueError("No two sites have values in the same replicate.")
    pairs = found[["site_1", "site_2"]].to_numpy(int)
    east, north = plane_axes(sites) @ (sites.coords[pairs[:, 1]] - sites.coords[pairs[:, 0]]).T
    table = found[["distance"]].assign(east=east, north=north, empirical=found["coefficient"])
    table["first"], table["second"] = np.sort(np.asarray(sites.variable)[pairs]).T
    if model is not None:
        table["fitted"] = _coefficients(region(model, sites).model, sites, pairs)
    return table


def _coefficients(model: MaxStable, sites: Sites, pairs: Any) -> np.ndarray:
    ones: Any = np.ones(pairs.shape)
    return np.asarray(_exponents(model, unlabelled(sites), pairs, ones))


def _around_centre(model: MaxStable, sites: Sites, steps: np.ndarray) -> np.ndarray:
    """θ between the middle site and a square of points around it."""
    points = around_middle(sites, np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2))
    others = np.arange(1, len(points))
    pairs = np.column_stack([0 * others, others])
    return _coefficients(model, points, pairs).reshape(len(steps), -1)
