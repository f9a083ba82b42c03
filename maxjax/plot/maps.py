"""Maps: of sites, designs, fields and return levels."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from maxjax.fitting import Fit
from maxjax.margins import Margins, has_coordinates, margins_on, site_table, surfaces_of
from maxjax.plot.style import BLUE, GREY, SCALE, Axes, AxesOrNew, axes, literal, with_units
from maxjax.space import (
    DataLike,
    Design,
    Sites,
    SitesLike,
    as_observations,
    as_sites,
    variable_number,
)


def sites(
    sites: SitesLike, *, names: bool = False, units: str | None = None, ax: AxesOrNew = None
) -> Axes:
    """A map of the sites.

    Args:
        sites: the sites.
        names: whether to write each one's name beside it.
        units: those of x and y.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> mj.plot.sites([[0, 0], [1, 2]], names=True, units="km").get_xlabel()
        'x (km)'
    """
    points = as_sites(sites)
    ax, xy = _frame(points, units, ax)
    ax.scatter(xy[:, 0], xy[:, 1], s=min(18, 4000 / len(xy)), color="black", linewidths=0, zorder=3)
    for name, place in zip(points.names or range(len(xy)), xy[: names * len(xy)], strict=False):
        ax.annotate(literal(name), place, (3, 3), textcoords="offset points", fontsize="x-small")
    return ax


def design(design: Design, *, units: str | None = None, ax: AxesOrNew = None) -> Axes:
    """The sites, with a line between any two that share a term.

    Args:
        design: the sites and the terms.
        units: those of x and y.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> ax = mj.plot.design(mj.vecchia(np.indices((3, 3)).reshape(2, -1).T, order=2))
    """
    from matplotlib.collections import LineCollection

    if not isinstance(design, Design):
        raise ValueError(
            f"design must be a Design, such as vecchia(sites), not {type(design).__name__}."
        )
    ax, xy = _frame(design.sites, units, ax)
    subsets = np.asarray(design.subsets)[np.asarray(design.weights) != 0]
    columns = np.array(list(itertools.combinations(range(design.order), 2)), dtype=int)
    links = np.unique(np.sort(subsets[:, columns].reshape(-1, 2), axis=1), axis=0)
    links = links[links[:, 0] >= 0]
    alpha = float(np.clip(4 * len(xy) / max(len(links), 1), 0.05, 0.8))
    ax.add_collection(LineCollection(list(xy[links]), colors=BLUE, linewidths=0.8, alpha=alpha))
    ax.set_title(f"{design.label}: {design.n_terms} terms of order {design.order}")
    return sites(design.sites, units=units, ax=ax)


def field(
    values: DataLike,
    sites: SitesLike,
    *,
    label: str | None = None,
    log: bool = False,
    units: str | None = None,
    ax: AxesOrNew = None,
    **style: Any,
) -> Axes:
    """A value at each site: as cells if the sites lie on a grid, and else as dots.

    Args:
        values: one field, as a series by site or a vector.
        sites: the sites.
        label: that of the colour bar; by default the series' name.
        log: a logarithmic scale, which suits unit Fréchet fields.
        units: those of x and y.
        ax: the axes, or None for new ones.
        style: for Matplotlib, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The axes.

    Example:
        >>> sites = np.indices((3, 3)).reshape(2, -1).T
        >>> ax = mj.plot.field(np.arange(9.0), sites, label="Rain (mm)")
    """
    points = as_sites(sites)
    if label is None:
        label = literal("Value" if (name := getattr(values, "name", None)) is None else name)
    values = np.asarray(as_observations(values, points, positive=log, name="values"))
    if values.ndim != 1:
        raise ValueError(f"values must be one field, not shape {values.shape}. Choose a row.")
    if len(set(np.asarray(points.variable))) > 1:
        raise ValueError("A map shows one variable: choose the sites and values of one.")
    ax, xy = _frame(points, units, ax)
    style = {"cmap": SCALE, "norm": "log" if log else None} | style
    (x, column), (y, row) = (np.unique(axis.round(8), return_inverse=True) for axis in xy.T)
    if min(len(x), len(y)) > 2 and len(x) * len(y) <= len(xy) ** 1.5 and _even(x) and _even(y):
        (x, column), (y, row) = _fill_gaps(x, column), _fill_gaps(y, row)
        cells = np.full((len(y), len(x)), np.nan)
        cells[row, column] = values
        image: Any = ax.pcolormesh(x, y, cells, shading="nearest", rasterized=True, **style)
    else:
        (x, y), size, gaps = xy.T, float(np.clip(8000 / len(xy), 4, 90)), np.isnan(values)
        ax.scatter(x[gaps], y[gaps], s=size / 2, color=GREY, marker="x")
        style = {"s": size, "linewidths": 0} | style
        image = ax.scatter(x, y, c=values, **style)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    return ax


def return_levels(
    margins: Margins | Fit,
    period: float,
    sites: SitesLike | None = None,
    *,
    variable: Hashable = None,
    units: str | None = None,
    ax: AxesOrNew = None,
    **style: Any,
) -> Axes:
    """A map of return levels.

    Args:
        margins: fitted margins, or a `Fit` that has some.
        period: the return period: in blocks, or in years for margins from `fit_gpd`.
        sites: where to show the levels, such as a fine grid; by default at the margins' sites.
        variable: the one to show, for margins of several variables.
        units: those of x and y.
        style: as in `field`.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Example:
        >>> maxima = pd.DataFrame(np.random.default_rng(0).gumbel(30, 5, (50, 3)))
        >>> margins = mj.fit_gev(maxima, [0.0, 1.0, 3.0])
        >>> ax = mj.plot.return_levels(margins, 100)
    """
    margins = as_margins(margins)
    surfaces_of(margins).require_stationary("Maps")
    if variable is not None and sites is not None:
        sites = site_table(sites).assign(variable=variable)
    shown = margins if sites is None else margins.at(sites)
    label = with_units(f"{period:g}-{surfaces_of(margins).unit} return level", margins.units)
    style.setdefault("label", label)
    own, points = _of_variable(shown.sites, variable)
    ax = field(shown.return_level(period).to_numpy()[own], points, units=units, ax=ax, **style)
    if variable is not None:
        ax.set_title(literal(variable))
    if sites is not None and has_coordinates(margins.sites):
        x, y = _plane(_of_variable(margins.sites, variable)[1]).T
        ax.scatter(x, y, s=12, color="white", edgecolors="black", linewidths=0.6)
    return ax


def as_margins(margins: Margins | Fit) -> Margins:
    """The margins, for which a fit that has some may stand."""
    return margins_on(surfaces_of(margins.margins if isinstance(margins, Fit) else margins))


def _of_variable(table: pd.DataFrame, variable: Hashable) -> tuple[np.ndarray, Sites]:
    """The positions of one variable's sites, or of all for None, and those sites."""
    points, own = as_sites(table), np.arange(len(table))
    if variable is not None:
        own = own[points.variable == variable_number(variable, points.variables)]
    return own, points.take(own)


def _plane(points: Sites) -> np.ndarray:
    xy = np.asarray(points.positions)
    return np.column_stack([xy[:, 0], xy[:, 1] if xy.shape[1] > 1 else np.zeros(len(xy))])


def _frame(points: Sites, units: str | None, ax: AxesOrNew) -> tuple[Axes, np.ndarray]:
    """Labelled axes on which a kilometre is as long in both directions, and the sites on them."""
    ax, xy = axes(ax), _plane(points)
    if points.lonlat:
        stretch = 1 / max(np.cos(np.radians(xy[:, 1].mean())), 0.1)
        ax.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)", aspect=stretch)
        wide = np.ptp(xy[:, 0]) > 0.8 * stretch * np.ptp(xy[:, 1])
        ax.locator_params(axis="x", nbins=5 if wide else 3, steps=[1, 2, 5, 10])
        # Labels such as −105.5 would run together under a narrow map.
        if not wide and len(f"{xy[:, 0].min():.1f}") > 4:
            ax.tick_params(axis="x", labelrotation=45)
    else:
        aspect = "equal" if np.ptp(xy, axis=0).all() else "auto"
        ax.set(xlabel=with_units("x", units), ylabel=with_units("y", units), aspect=aspect)
    return ax, xy


def _even(axis: np.ndarray) -> bool:
    """Whether the values are whole numbers of one step apart, with few steps left out."""
    steps = np.diff(axis) / np.diff(axis).min()
    return bool(abs(steps - steps.round()).max() < 0.05 and steps.sum() < 4 * len(axis))


def _fill_gaps(axis: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axis with the rows that a mask removed whole, and the sites' places along it."""
    counts = np.concatenate([[0], np.cumsum((np.diff(axis) / np.diff(axis).min()).round())])
    return np.interp(np.arange(counts[-1] + 1), counts, axis), counts.astype(int)[place]
