"""Maps of return levels, and of the widths of their intervals."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from maxjax.core import listing
from maxjax.fitting import Fit
from maxjax.margins import Margins, has_coordinates, margins_on, site_table, surfaces_of
from maxjax.plot.maps import cells_of, field, on_plane, write_names
from maxjax.plot.style import Axes, literal, with_units
from maxjax.space import Sites, SitesLike, as_sites, coordinate_columns, positions, variable_number

_CELLS = 90
"""Along the longer side of a filled surface."""
_FRINGE = 0.04
"""How far a surface reaches beyond the outermost sites, as a share of that side."""
_NAMED = 5


def return_levels(
    margins: Margins | Fit,
    period: float,
    sites: SitesLike | None = None,
    *,
    variable: Hashable = None,
    fill: bool | None = None,
    names: bool | Sequence[Hashable] = True,
    units: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    **style: Any,
) -> Axes:
    """A map of return levels, and beside it one of the widths of their 95% intervals.

    Margins that are formulas in the coordinates alone fill the area that their sites enclose.
    Others are shown at their sites.

    Args:
        margins: fitted margins, or a `Fit` that has some.
        period: the return period: in blocks, or in years for margins from `fit_gpd`.
        sites: where to show the levels, such as a fine grid.
        variable: the one to show, for margins of several variables.
        fill: True fills that area by kriging too, and False never fills it.
        names: the fitted sites to name. True takes the highest, the lowest and three far from them.
        units: those of x and y.
        style: as in `field`, for the levels.
        ax: one axes for the levels alone, two for the widths too, or None for new ones.

    Returns:
        The axes of the levels.

    Examples:
        >>> maxima = pd.DataFrame(np.random.default_rng(0).gumbel(30, 5, (50, 3)))
        >>> margins = mj.fit_gev(maxima, [0.0, 1.0, 3.0])
        >>> ax = mj.plot.return_levels(margins, 100)
    """
    own = surfaces_of(margins := as_margins(margins))
    own.require_stationary("Maps")
    gauges = _of_variable(margins.sites, variable) if has_coordinates(margins.sites) else None
    if sites is None and fill is not False and gauges and len(set(gauges[1].variable)) == 1:
        sites = _surface(margins, gauges[1], bool(fill))
    if variable is not None and sites is not None:
        sites = site_table(sites).assign(variable=variable)
    shown = margins if sites is None else margins.at(sites)
    rows, points = _of_variable(shown.sites, variable)
    panels = _panels(ax, surfaces_of(shown).has_errors)
    style.setdefault("label", with_units(f"{period:g}-{own.unit} return level", margins.units))
    maps = [(shown.return_level(period), style)]
    if len(panels) == 2:
        ends = shown.return_level_interval(period)
        label = with_units("Width of its 95% interval", margins.units)
        maps.append((ends["upper"] - ends["lower"], {"label": label, "cmap": "YlOrBr"}))
    for panel, (values, look) in zip(panels, maps, strict=True):
        field(values.to_numpy()[rows], points, units=units, ax=panel, **look)
        if variable is not None:
            panel.set_title(literal(variable))
        if sites is not None and gauges is not None:
            dots: dict = {"s": 12, "color": "white", "edgecolors": "black", "linewidths": 0.6}
            panel.scatter(*on_plane(gauges[1]).T, zorder=2, **dots)
    if gauges is not None and names is not False:
        _name(panels[0], margins, period, *gauges, names)
    return panels[0]


def as_margins(margins: Margins | Fit) -> Margins:
    """The margins, for which a fit that has some may stand."""
    return margins_on(surfaces_of(margins.margins if isinstance(margins, Fit) else margins))


def _panels(ax: Any, has_errors: bool) -> list[Axes]:
    if ax is None:
        import matplotlib.pyplot as plt

        size = (11, 4.8) if has_errors else None
        ax = plt.subplots(1, 1 + has_errors, figsize=size, layout="compressed")[1]
    if np.size(ax) > 1 + has_errors:
        raise ValueError("ax must be one axes, or two for margins that have intervals.")
    return list(np.ravel(ax))


def _of_variable(table: pd.DataFrame, variable: Hashable) -> tuple[np.ndarray, Sites]:
    """The positions of one variable's sites, or of all for None, and those sites."""
    points, own = as_sites(table), np.arange(len(table))
    if variable is not None:
        own = own[points.variable == variable_number(variable, points.variables)]
    return own, points.take(own)


def _surface(margins: Margins, gauges: Sites, krige: bool) -> pd.DataFrame | None:
    """A grid over the sites' convex hull, if the margins are known everywhere in it."""
    from scipy.spatial import ConvexHull, QhullError

    columns, xy = coordinate_columns(margins.sites)[0], on_plane(gauges)
    formulas = surfaces_of(margins).formulas
    if needed := {name for f in formulas for name in f.variables} - {*columns, "variable"}:
        if krige:
            raise ValueError(
                f"fill needs {listing(sorted(needed))} everywhere: give a grid as sites."
            )
        return None
    kriged = any(formula.by_site for formula in formulas)
    if (kriged and not krige) or len(columns) != 2 or cells_of(xy) is not None:
        return None
    side = np.ptp(xy, axis=0).max()
    try:
        edges = ConvexHull(xy).equations
    except QhullError:
        return None
    ends = zip(xy.min(axis=0) - _FRINGE * side, xy.max(axis=0) + _FRINGE * side, strict=True)
    grid = np.stack(np.meshgrid(*(np.arange(*pair, side / _CELLS) for pair in ends)), axis=-1)
    inside = (grid @ edges[:, :2].T + edges[:, 2]).max(axis=-1) < _FRINGE * side
    table = pd.DataFrame(grid[inside], columns=list(columns))
    try:
        margins.at(table.assign(**margins.sites.filter(["variable"]).iloc[0].to_dict()))
    except ValueError:
        if krige:
            raise
        # A spline may end at the outermost sites, and a scale may not stay positive beyond them.
        return None
    return table


def _name(
    ax: Axes, margins: Margins, period: float, rows: np.ndarray, gauges: Sites, names: Any
) -> None:
    table, xy = margins.sites.iloc[rows], on_plane(gauges)
    index = table.index.get_level_values(-1)
    if names is not True:
        chosen = list(positions(names, index, "The margins have no site"))
    elif gauges.names is None or (cells_of(xy) is not None and "name" not in table):
        return
    else:
        levels = pd.Series(margins.return_level(period).to_numpy()[rows]).dropna()
        chosen = list({levels.idxmax(), levels.idxmin()}) if len(levels) else [0]
        while len(chosen) < min(_NAMED, len(xy)):
            # Names run sideways, so room above and below counts for more.
            lags = (xy[:, None] - xy[chosen]) / (np.ptp(xy, axis=0) + 1e-9) * [0.15, 1.0]
            chosen.append(np.linalg.norm(lags, axis=-1).min(axis=1).argmax())
    ax.plot(*xy[chosen].T, "o", color="black", markersize=3.5, markeredgecolor="white", zorder=3)
    write_names(ax, np.asarray(table.get("name", index))[chosen], xy[chosen], xy)
