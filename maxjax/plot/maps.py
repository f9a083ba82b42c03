"""Maps: of sites, designs and fields."""

import itertools
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from maxjax.plot.outlines import draw_outlines
from maxjax.plot.style import BLUE, GREY, SCALE, Axes, AxesOrNew, axes, literal, with_units
from maxjax.space import DataLike, Design, Sites, SitesLike, as_observations, as_sites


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

    Examples:
        >>> mj.plot.sites([[0, 0], [1, 2]], names=True, units="km").get_xlabel()
        'x (km)'
    """
    points = as_sites(sites)
    ax, xy = _frame(points, units, ax)
    ax.scatter(xy[:, 0], xy[:, 1], s=min(18, 4000 / len(xy)), color="black", linewidths=0, zorder=3)
    if names:
        write_names(ax, points.names or range(len(xy)), xy, xy)
    return ax


def design(design: Design, *, units: str | None = None, ax: AxesOrNew = None) -> Axes:
    """The sites, with a line between any two that share a term.

    Args:
        design: the sites and the terms.
        units: those of x and y.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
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

    Examples:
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
    if (grid := cells_of(xy)) is not None:
        (x, column), (y, row) = grid
        cells = np.full((len(y), len(x)), np.nan)
        cells[row, column] = values
        image: Any = ax.pcolormesh(x, y, cells, shading="nearest", rasterized=True, **style)
        ax.use_sticky_edges = not (points.lonlat or np.isnan(cells).any())
        ax.autoscale_view()
    else:
        (x, y), size, gaps = xy.T, float(np.clip(8000 / len(xy), 4, 90)), np.isnan(values)
        ax.scatter(x[gaps], y[gaps], s=size / 2, color=GREY, marker="x")
        dots: dict = {"s": size, "linewidths": 0.3 * (size > 20), "edgecolors": "0.2", "zorder": 2}
        image = ax.scatter(x, y, c=values, **dots | style)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    return ax


def write_names(
    ax: Axes, names: Iterable[object], places: np.ndarray, everywhere: np.ndarray
) -> None:
    """Each beside its place, towards the middle of the map, with a halo that suits any ground."""
    from matplotlib.patheffects import withStroke

    middle = (everywhere.min(axis=0) + everywhere.max(axis=0)) / 2
    look: dict = {
        "fontsize": "small",
        "path_effects": [withStroke(linewidth=2.2, foreground="white")],
    }
    for name, place in zip(names, places, strict=True):
        right, top = place > middle
        align: dict = {"ha": "right" if right else "left", "va": "top" if top else "bottom"}
        offset = -4 if right else 4, -3 if top else 3
        text = textwrap.fill(literal(name), 16, break_long_words=False)
        ax.annotate(text, place, offset, textcoords="offset points", **align, **look)


def cells_of(xy: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """If the places lie on a grid, each of its axes, and their positions along it."""
    (x, column), (y, row) = (np.unique(axis.round(8), return_inverse=True) for axis in xy.T)
    if min(len(x), len(y)) > 2 and len(x) * len(y) <= len(xy) ** 1.5 and _even(x) and _even(y):
        return [_fill_gaps(x, column), _fill_gaps(y, row)]
    return None


def on_plane(points: Sites) -> np.ndarray:
    xy = np.asarray(points.positions)
    return np.column_stack([xy[:, 0], xy[:, 1] if xy.shape[1] > 1 else np.zeros(len(xy))])


def _frame(points: Sites, units: str | None, ax: AxesOrNew) -> tuple[Axes, np.ndarray]:
    """Labelled axes on which a kilometre is as long in both directions, and the sites on them."""
    ax, xy = axes(ax), on_plane(points)
    if points.lonlat:
        stretch = 1 / max(np.cos(np.radians(xy[:, 1].mean())), 0.1)
        ax.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)", aspect=stretch)
        draw_outlines(ax, xy)
        # A narrow region gets room on each side, so that its longitudes can be read.
        if (spare := 0.6 * stretch * np.ptp(xy[:, 1]) - np.ptp(xy[:, 0])) > 0:
            sides = xy[:, 0].min() - spare / 2, xy[:, 0].max() + spare / 2
            ax.update_datalim([(side, xy[0, 1]) for side in sides])
        ax.locator_params(nbins="auto", steps=[1, 2, 5, 10], min_n_ticks=3)
    else:
        aspect = "equal" if np.ptp(xy, axis=0).all() else "auto"
        ax.set(xlabel=with_units("x", units), ylabel=with_units("y", units), aspect=aspect)
    ax.margins(0.07)
    return ax, xy


def _even(axis: np.ndarray) -> bool:
    """Whether the values are whole numbers of one step apart, with few steps left out."""
    steps = np.diff(axis) / np.diff(axis).min()
    return bool(abs(steps - steps.round()).max() < 0.05 and steps.sum() < 4 * len(axis))


def _fill_gaps(axis: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axis with the rows that a mask removed whole, and the sites' places along it."""
    counts = np.concatenate([[0], np.cumsum((np.diff(axis) / np.diff(axis).min()).round())])
    return np.interp(np.arange(counts[-1] + 1), counts, axis), counts.astype(int)[place]
