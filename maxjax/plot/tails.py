"""χ and η of the data beside those of models, against distance and against the threshold."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax import assess
from maxjax.core import whole_number
from maxjax.likelihood import Labels
from maxjax.plot.style import GREY, SERIES, Axes, literal, probability_axis, with_units
from maxjax.space import DataLike, SitesLike, as_replicates, as_sites, check_threshold, widths

_MOST_SITES = 150
_LINES = ["-", "--", "-.", ":"]


def tail_dependence(
    z: DataLike,
    sites: SitesLike,
    models: assess.Models = None,
    *,
    threshold: float = 0.95,
    thresholds: ArrayLike | None = None,
    distances: tuple[float, float] | None = None,
    bins: int = 12,
    groups: Labels = None,
    units: str | None = None,
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """χ and η with 95% bands, against distance and against the threshold, beside models' curves.

    Each curve pools the same pairs as the data do, at the same finite threshold. If χ keeps falling
    with the threshold while η stays level, the data favour `Inverted` over a max-stable model.

    Args:
        z: data on any scale, as for `tail_dependence`.
        sites: those of one variable. Beyond 150, a fixed random sample of 150 stands for them all.
        models: a model or a `Fit`, a list of them, or a dict by name.
        threshold: the probability at which distance varies.
        thresholds: those for the other panels. By default they run from four times the tail of
            `threshold` to ten values a site.
        distances: the least and greatest of the pairs that those pool. By default the nearest fifth
            are pooled.
        bins: the number of distance bins, which hold equal numbers of pairs.
        groups: as in `tail_dependence`.
        units: those of x and y.
        ax: four axes, or None for a new figure.

    Returns:
        The axes in a list: χ against distance and threshold, and then η.

    Examples:
        >>> sites = np.indices((3, 3)).reshape(2, -1).T
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 1000)
        >>> panels = mj.plot.tail_dependence(z, sites, mj.Logistic(0.5), bins=3)
    """
    sites, tail = as_sites(sites), 1 - check_threshold(threshold)
    if len(np.unique(sites.variable)) > 1 or len(sites) < 2:
        raise ValueError("The plot needs two sites or more, of one variable: choose those of one.")
    chosen = np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_SITES])
    values = np.asarray(as_replicates(z, sites, positive=False))[:, chosen]
    data, sites = (
        pd.DataFrame(values, z.index if isinstance(z, pd.DataFrame) else None),
        sites.take(chosen),
    )
    apart = widths(np.asarray(sites.coords), np.transpose(np.triu_indices(len(sites), 1)))
    steps = np.linspace(0, 1, whole_number(bins, "bins", least=1) + 1)[1:]
    edges = np.unique([0, *np.quantile(apart, steps, method="higher")])
    if thresholds is None:
        rarest = min(10 / max(data.count().median(), 1), tail)
        thresholds = 1 - np.geomspace(max(min(4 * tail, 0.5), tail), rarest, 8)
    if distances is None:
        distances = 0.0, np.quantile(apart, 0.2, method="higher")
    elif np.shape(distances) != (2,) or not distances[0] < distances[1]:
        raise ValueError(f"distances must be a least and a greater one, not {distances!r}.")
    named = assess.named_models(models)
    estimate = functools.partial(assess.tail_dependence, data, sites, groups=groups, models=named)
    by_distance = estimate(threshold, bins=edges)
    by_threshold = estimate(np.unique(thresholds), bins=distances)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")[1]
    if len(panels := list(np.ravel(ax))) != 4:  # type: ignore[arg-type]
        raise ValueError("ax must list four axes.")
    units = "km" if sites.lonlat else units
    views = [(by_distance, "distance"), (by_threshold, "threshold")]
    shown = itertools.product([("chi", "χ"), ("eta", "η")], views)
    for panel, ((name, symbol), (table, along)) in zip(panels, shown, strict=True):
        band = table[f"{name}_lower"], table[f"{name}_upper"]
        panel.fill_between(table[along], *band, color=GREY, alpha=0.3, linewidth=0)
        panel.plot(table[along], table[name], "o", color="black", ms=4, label="Data, 95% band")
        styles = zip(named, itertools.cycle(SERIES), itertools.cycle(_LINES))
        for model, (colour, _), dashes in styles:
            curve = table[f"{name}[{model}]"]
            panel.plot(table[along], curve, dashes, color=colour, label=literal(model))
        panel.set(xlabel=with_units("Distance", units), ylabel=symbol)
        if along == "threshold":
            probability_axis(panel)
    panels[0].set_title(f"At the threshold {threshold:g}")
    panels[1].set_title(with_units("Pairs {:.4g} to {:.4g} apart".format(*distances), units))
    panels[0].legend()
    return panels
