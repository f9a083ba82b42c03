"""Dependence that changes across the map: whether it does, and how a model has deformed it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maxjax.compute import compiled
from maxjax.core import HasModel, Parametrised, modules, unwrapped, whole_number, with_fields
from maxjax.fitting import Fit
from maxjax.kernels import Warped
from maxjax.margins import rank_frechet
from maxjax.models import Inverted, Model, Pareto
from maxjax.numerics import f_madograms
from maxjax.plot import maps
from maxjax.plot.style import BLUE, GREY, Axes, AxesOrNew
from maxjax.risk import pair_exponents, region
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    as_replicates,
    as_sites,
    located,
    nearest,
    unlabelled,
)

_LINES, _ALONG = 13, 61
"""The lines of a grid across the longer side of the map, and the points along each."""

_exponents = compiled(pair_exponents)


def local_dependence(
    z: DataLike,
    sites: SitesLike,
    model: Model | Fit | None = None,
    *,
    threshold: float | None = None,
    neighbours: int = 10,
    units: str | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> np.ndarray:
    """Maps of each site's mean dependence on its neighbours: in the data, and in a model.

    The model's map averages the same pairs, so it varies with the spacing of the sites as the
    data's does. A third map shows the difference. Broad patches of one sign there call for
    `VaryingRange` or `Warped`.

    Args:
        z: maxima, or with a `threshold` whole series, on any scale: only their ranks count.
        sites: those of one variable.
        model: a model or a `Fit`. Without one there is one map.
        threshold: a probability. The maps are then of χ, the chance that a neighbour is above
            that quantile when the site is. By default they are of the extremal coefficient θ.
        neighbours: how many of the nearest sites count.
        units: those of x and y.
        ax: axes for each map, or None for new ones.

    Returns:
        An array of the axes. Dark is strong dependence, and red is stronger than the model's.

    Examples:
        >>> sites = np.indices((3, 3)).reshape(2, -1).T
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 50)
        >>> [ax.get_title() for ax in mj.plot.local_dependence(z, sites, mj.Logistic(0.5))]
        ['Data', 'Model', 'Data − model']
    """
    sites, points = located(sites)
    if len(np.unique(sites.variable)) > 1 or len(sites) < 2:
        raise ValueError("A map shows one variable, at two sites or more: choose those of one.")
    if threshold is not None and not (isinstance(threshold, float) and 0 < threshold < 1):
        raise ValueError(f"threshold must be a probability, such as 0.98, not {threshold!r}.")
    count = min(whole_number(neighbours, "neighbours", least=1), len(sites) - 1)
    others = nearest(points, points, count + 1)[:, 1:]
    pairs = np.column_stack([np.arange(len(sites)).repeat(count), others.ravel()])
    ranked = np.asarray(rank_frechet(np.asarray(as_replicates(z, sites, positive=False))))
    table = pd.DataFrame({"Data": _observed(ranked, pairs, threshold)})
    if model is not None:
        table["Model"] = _expected(unwrapped(model), sites, pairs, threshold)
        table["Data − model"] = table["Data"] - table["Model"]
    if table["Data"].isna().all():
        raise ValueError("No two neighbours have values, above any threshold, in one replicate.")
    means = table[table["Data"].notna()].groupby(pd.Series(pairs[:, 0])).mean()
    means = means.reindex(range(len(sites)))

    name, turned = ("θ", "") if threshold is None else (f"χ({threshold:g})", "_r")
    levels, panels = means.iloc[:, :2].stack(), _panels(ax, means.shape[1])
    for (title, values), panel in zip(means.items(), panels, strict=True):
        style = {"cmap": f"viridis{turned}", "vmin": levels.min(), "vmax": levels.max()}
        label = f"Mean {name} with {count} neighbours"
        if title not in ("Data", "Model"):
            most = max(values.abs().max(), np.ptp(levels) / 2)
            style = {"cmap": f"RdBu{turned}", "vmin": -most, "vmax": most}
            label = f"Difference in {name}"
            panel.set_facecolor("0.85")
        maps.field(values.to_numpy(), sites, label=label, units=units, ax=panel, **style)
        panel.set_title(title)
    return panels


def deformation(
    model: Parametrised | HasModel,
    sites: SitesLike | None = None,
    *,
    units: str | None = None,
    ax: AxesOrNew = None,
) -> Axes:
    """The map as a `Warped` kernel sees it: a regular grid and the sites, after the deformation.

    Where the cells are large, dependence is short. A line joins each site to where it was.

    Args:
        model: a `Fit`, a model or a kernel, with one `Warped` in it.
        sites: the sites; by default those of the fit.
        units: those of x and y.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> sites = np.indices((4, 4)).reshape(2, -1).T
        >>> kernel = mj.replace(mj.Warped(mj.Exponential(1), sites), **{"warp[0,0]": 0.3})
        >>> ax = mj.plot.deformation(kernel, sites)
    """
    from matplotlib.collections import LineCollection

    module = unwrapped(model)
    parts = modules(module) if isinstance(module, Parametrised) else ()
    if len(found := [part for _, part in parts if isinstance(part, Warped)]) != 1:
        raise ValueError(f"model must hold one Warped kernel, and {module!r} has {len(found)}.")
    if sites is None and not isinstance(model, Fit):
        raise ValueError("Give the sites, or a Fit, which has its own.")
    sites = as_sites(model.sites if sites is None else sites)  # type: ignore[union-attr]
    moved, before = found[0].deform(sites), np.asarray(sites.positions)
    if before.shape[1] == 1:
        raise ValueError("These sites are on a line. Plot kernel.deform(sites).positions instead.")
    lines = _grid(before.min(axis=0), before.max(axis=0))
    grid = with_fields(Sites(lines.reshape(-1, 2), lonlat=sites.lonlat), frame=sites.frame)
    bent = np.asarray(found[0].deform(grid).positions).reshape(lines.shape)
    ax = maps.sites(moved, units=units, ax=ax)
    ax.add_collection(LineCollection(list(bent), colors=BLUE, linewidths=0.7, alpha=0.7))
    tails = np.stack([before, np.asarray(moved.positions)], axis=1)
    ax.add_collection(LineCollection(list(tails), colors=GREY, linewidths=0.8))
    ax.autoscale_view()
    ax.set_title("The deformed map")
    return ax


def _grid(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The points of lines that cut a rectangle into cells that are nearly square."""
    counts = 1 + np.maximum(np.round((_LINES - 1) * (high - low) / (high - low).max()), 1)
    x, y = (np.linspace(a, b, int(n)) for a, b, n in zip(low, high, counts, strict=True))
    ends = [[(at, low[1]), (at, high[1])] for at in x] + [[(low[0], at), (high[0], at)] for at in y]
    return np.array([np.linspace(start, stop, _ALONG) for start, stop in ends])


def _observed(z: Any, pairs: np.ndarray, threshold: float | None) -> np.ndarray:
    """θ by the F-madogram, or χ, from the replicates in which both sites have a value."""
    if threshold is None:
        madogram = np.asarray(f_madograms(z, pairs))
        return (1 + 2 * madogram) / (1 - 2 * madogram)
    above, seen = (z > -1 / np.log(threshold)).T, ~np.isnan(z).T
    counts = [
        [(above[i] & above[j]).sum(), (above[i] & seen[j]).sum() + (seen[i] & above[j]).sum()]
        for i, j in pairs
    ]
    both, either = np.transpose(counts)
    return 2 * both / np.where(either > 0, either, np.nan)


def _expected(model: Any, sites: Sites, pairs: Any, threshold: float | None) -> np.ndarray:
    derived = isinstance(model, Inverted | Pareto)
    if derived and threshold is None:
        raise ValueError(f"{type(model).__name__} is no model for maxima: give a threshold.")
    area = region(model, sites, inverse=True)
    ones: Any = np.ones(pairs.shape)
    theta = np.asarray(_exponents(area.model, unlabelled(area.sites), pairs, ones))
    if threshold is None:
        return theta
    if derived:
        return (1 - threshold) ** (theta - 1) if isinstance(model, Inverted) else 2 - theta
    return 2 - (1 - threshold**theta) / (1 - threshold)


def _panels(ax: "Sequence[Axes] | None", count: int) -> np.ndarray:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, count, figsize=(5 * count, 4), layout="constrained")[1]
    if len(panels := np.ravel(np.array(ax, dtype=object))) != count:
        raise ValueError(f"ax must hold {count} axes, one for each map, not {len(panels)}.")
    return panels
