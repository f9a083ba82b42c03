"""Coastlines and borders, from the GSHHG data (Wessel and Smith, 1996) in basemap-data."""

import functools
import importlib.util
from pathlib import Path

import numpy as np
from jaxtyping import Float

from maxjax.plot.style import Axes

Line = Float[np.ndarray, "points 2"]

_LAYERS = {"gshhs": ("0.15", 0.7), "countries": ("0.3", 0.6), "states": ("0.5", 0.35)}
"""The colour and width of shores, of countries' borders, and of those of states within some."""
_CONTINENT = 40.0
"""Degrees beyond which a map takes the coarser outlines."""
_NAME = "outlines"


def draw_outlines(ax: Axes, lonlat: Line) -> None:
    """Those around these places, once for any axes. Without the `maps` extra there are none."""
    from matplotlib.collections import LineCollection

    if _folder() is None or any(drawn.get_gid() == _NAME for drawn in ax.collections):
        return
    span = max(np.ptp(lonlat, axis=0).max(), 1.0)
    low, high = lonlat.min(axis=0) - span, lonlat.max(axis=0) + span
    for layer, (colour, width) in _LAYERS.items():
        lines, least, most = _read(layer, "l" if span > _CONTINENT else "i")
        seen = []
        for turn in np.array([[-360, 0], [0, 0], [360, 0]]):
            meets = ((least + turn <= high) & (most + turn >= low)).all(axis=1)
            large = (most - least).max(axis=1) > span / (
                30 if layer == "gshhs" and span > _CONTINENT else 150
            )
            seen += [lines[i] + turn for i in np.flatnonzero(meets & large)]
        outlines = LineCollection(seen, colors=colour, linewidths=width, gid=_NAME, zorder=1.5)
        ax.add_collection(outlines, autolim=False)


@functools.cache
def _folder() -> Path | None:
    found = importlib.util.find_spec("mpl_toolkits.basemap_data")
    return Path(next(iter(found.submodule_search_locations or ()))) if found else None


@functools.cache
def _read(layer: str, resolution: str) -> tuple[list[Line], Line, Line]:
    """The lines, and the corners of each one's box.

    One file holds longitudes and latitudes in single precision. In the other, a line's third and
    sixth fields are its number of points and its first byte.
    """
    folder = _folder()
    assert folder is not None
    points = np.fromfile(folder / f"{layer}_{resolution}.dat", "<f4").reshape(-1, 2)
    index = np.loadtxt(folder / f"{layer}meta_{resolution}.dat", usecols=(2, 5), dtype=int)
    # Land is cut along the date line and closed at the South Pole, and those edges are no shores.
    edge = (abs(points[:, 0]) == 180) | (points[:, 1] == -90)
    points[edge] = np.nan
    starts = index[:, 1] // 8
    lines = [
        points[start : start + count] for start, count in zip(starts, index[:, 0], strict=True)
    ]
    return lines, np.fmin.reduceat(points, starts), np.fmax.reduceat(points, starts)
