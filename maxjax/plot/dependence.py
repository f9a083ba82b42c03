"""Pairwise extremal coefficients: those of the data against those of a model."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from maxjax.compilation import compiled
from maxjax.data import empirical
from maxjax.plot.style import GREY, SCALE, SERIES, axes, with_units
from maxjax.risk.exceedances import pair_exponents
from maxjax.risk.thresholds import region
from maxjax.space.observations import as_replicates
from maxjax.space.sites import Sites, as_sites
from maxjax.space.subsets import whole_number

_MOST_PAIRS = 20_000
_THETA = "Extremal coefficient θ"

_exponents = compiled(pair_exponents)


def extremal_coefficients(
    z: Any,
    sites: Any,
    model: Any = None,
    *,
    bins: int = 15,
    directions: int = 1,
    units: str | None = None,
    ax: Any = None,
) -> Any:
    """Empirical pairwise coefficients against distance, with their binned means and a model's.

    Args:
        z: unit Fréchet data.
        sites: the sites. Beyond 200, an even sample of 20,000 pairs stands for them all.
        model: a model or a `Fit`. Its line averages the same pairs, so it suits any kernel.
        bins: the number of distance bins, which hold equal numbers of pairs.
        directions: the number of sectors to tell apart, counter-clockwise from x or east.
        units: those of x and y.
        ax: the axes.
    """
    sites, ax = as_sites(sites), axes(ax)
    bins, directions = (
        whole_number(bins, "bins", least=1),
        whole_number(directions, "directions", least=1),
    )
    pairs = _pairs(z, sites, model)
    angle = np.arctan2(pairs["north"], pairs["east"])
    sector = np.round(angle * directions / np.pi).astype(int) % directions
    if directions == 1:
        dots = {"s": 5, "alpha": min(0.5, 30 / len(pairs) ** 0.6), "linewidths": 0}
        ax.scatter(pairs["distance"], pairs["empirical"], color=GREY, rasterized=True, **dots)
        ax.scatter([], [], s=8, color=GREY, label="Pairs of sites")
    for (index, part), (colour, marker) in zip(pairs.groupby(sector), itertools.cycle(SERIES)):
        rank = part["distance"].round(9).rank(method="min") - 1
        means = part.groupby(rank * bins // len(part)).mean()
        label = "Binned mean" if directions == 1 else f"{180 * index / directions:g}°"
        ax.plot(means["distance"], means["empirical"], marker, color=colour, ms=5, label=label)
        if model is not None:
            ax.plot(
                means["distance"], means["fitted"], color="black" if directions == 1 else colour
            )
    if model is not None:
        ax.plot([], [], color="black", label="Model")
    ax.axhline(2, color=GREY, linestyle=":", linewidth=1)
    ax.set(xlabel=with_units("Distance", "km" if sites.lonlat else units), ylabel=_THETA)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=min(1.0, pairs["empirical"].min()))
    ax.legend(loc="lower right", title=None if directions == 1 else "From east")
    return ax


def coefficient_contours(
    z: Any,
    sites: Any,
    model: Any = None,
    *,
    bins: int = 15,
    units: str | None = None,
    ax: Any = None,
) -> Any:
    """Mean empirical coefficients by lag, as cells, under a model's contours around the centre."""
    sites, ax = as_sites(sites), axes(ax)
    if sites.coords.shape[1] < 2 or len(sites.variables) > 1:
        raise ValueError("Contours need the sites of one variable, on a plane or the sphere.")
    pairs = _pairs(z, sites, None)
    reach = pairs["distance"].quantile(0.6)
    lags = np.concatenate([pairs[["east", "north"]], -pairs[["east", "north"]]])
    # On a grid, cells narrower than its spacing would be empty stripes.
    width = max(2 * reach / (whole_number(bins, "bins", least=1) | 1), pairs["distance"].min())
    half = max(1, round(reach / width - 0.5))
    edges = width * (np.arange(-half, half + 2) - 0.5)
    count, total = (
        np.histogram2d(*lags.T, bins=[edges, edges], weights=weights)[0].T
        for weights in (None, np.tile(pairs["empirical"], 2))
    )
    means = total / np.where(count > 0, count, np.nan)
    image = ax.pcolormesh(edges, edges, means, cmap=SCALE)
    ax.figure.colorbar(image, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label="Empirical θ")
    if model is not None:
        from matplotlib.patheffects import withStroke

        steps = np.linspace(edges[0], edges[-1], 60)
        theta = _around_centre(region(model, sites).model, sites, steps)
        if np.ptp(theta) > 1e-6:
            outline = [withStroke(linewidth=2.4, foreground="black")]
            lines = ax.contour(steps, steps, theta, levels=6, colors="white", linewidths=1.2)
            lines.set_path_effects(outline)
            for text in ax.clabel(lines, fontsize="small"):
                text.set_path_effects(outline)
            ax.set_title("Contours: θ of the model")
    names, units = (("east", "north"), "km") if sites.lonlat else (("in x", "in y"), units)
    xlabel, ylabel = (with_units(f"Lag {name}", units) for name in names)
    ax.set(xlabel=xlabel, ylabel=ylabel, aspect="equal")
    return ax


def _pairs(z: Any, sites: Sites, model: Any) -> pd.DataFrame:
    """The lag, distance and coefficients of each pair that has data in common."""
    z, count = as_replicates(z, sites), len(sites)
    # Pairs are numbered row by row, so that a sample needs no list of them all.
    total = count * (count - 1) // 2
    number = np.unique(np.linspace(0, total - 1, min(total, _MOST_PAIRS)).round().astype(int))
    starts = np.concatenate([[0], np.cumsum(np.arange(count - 1, 0, -1))])
    first = np.searchsorted(starts, number, side="right") - 1
    pairs = np.column_stack([first, first + 1 + number - starts[first]])
    lag = np.asarray(sites.coords[pairs[:, 1]] - sites.coords[pairs[:, 0]])
    flat = lag @ _plane_axes(sites).T
    table = pd.DataFrame(flat, columns=["east", "north"])
    table["distance"] = np.linalg.norm(lag, axis=1)
    table["empirical"] = empirical.extremal_coefficients(z, pairs) if total else []
    if not table["empirical"].notna().any():
        raise ValueError("No two sites have values in the same replicate.")
    if model is not None:
        table["fitted"] = _coefficients(region(model, sites).model, sites, pairs)
    return table.dropna(subset="empirical")


def _coefficients(model: Any, sites: Sites, pairs: Any) -> Any:
    return np.asarray(_exponents(model, sites._unlabelled(), pairs, np.ones(pairs.shape)))


def _around_centre(model: Any, sites: Sites, steps: Any) -> Any:
    """θ between the middle site and a square of points around it, which share its covariates."""
    coords = np.asarray(sites.coords)
    middle = np.linalg.norm(coords - coords.mean(axis=0), axis=1).argmin()
    lags = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) @ _plane_axes(sites)
    points = sites.take(np.full(len(lags) + 1, middle))
    points = points._with(coords=coords[middle] + np.pad(lags, [(1, 0), (0, 0)]))
    pairs = np.column_stack([np.zeros(len(lags), dtype=int), np.arange(1, len(lags) + 1)])
    return _coefficients(model, points, pairs).reshape(len(steps), -1)


def _plane_axes(sites: Sites) -> Any:
    """East and north, or x and y, as rows."""
    return np.eye(2, sites.coords.shape[1]) if sites.frame is None else np.asarray(sites.frame)[:2]
