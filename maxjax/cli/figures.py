"""The plots that suit a fit from the command line."""

import functools
import io
import re
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import maxjax as mj
from maxjax import plot
from maxjax.margins import latest, surfaces_of

_PANELS = {"tail_dependence": ((2, 2), (9, 6.5)), "local_dependence": ((1, 3), (15, 4))}
"""The rows and columns of the plots that have several axes, and their size in inches."""


def figures(
    options: Namespace, fit: mj.Fit, design: mj.Design, z: pd.DataFrame, maxima: pd.DataFrame
) -> Iterator[tuple[str, bytes]]:
    """The name of each, and its PNG."""
    from matplotlib.figure import Figure

    key, threshold, margins = jax.random.key(options.seed), options.threshold, fit.margins
    layouts = dict(_PANELS)
    if margins is not None and surfaces_of(margins).has_errors:
        layouts["return_levels"] = (1, 2), (11, 4.8)
    plots: dict[str, Callable[..., object]] = {"design": functools.partial(plot.design, design)}
    if threshold is None:
        data = z, design.sites, fit.model
        plots["coefficients"] = functools.partial(plot.extremal_coefficients, *data)
        plots["group_maxima"] = functools.partial(plot.qq_group_maxima, key, fit.model, *data[:2])
        if options.anisotropic:
            plots["anisotropic"] = functools.partial(plots["coefficients"], anisotropic=True)
    if options.warp is not None and not options.separate and design.sites.coords.shape[1] > 1:
        plots["deformation"] = functools.partial(plot.deformation, fit)
    if margins is not None:
        plots["margins"] = functools.partial(plot.qq_margins, margins, maxima.where(z.notna()))
    for number, variable in enumerate(variables := design.sites.variables):
        several, own = len(variables) > 1, design.sites.variable == number
        # A name is part of a file's only if it is plain.
        plain = all(re.fullmatch(r"[a-z][a-z0-9_-]*", str(name)) for name in variables)
        suffix = f"_{variable if plain else number}" if several else ""
        data = z.loc[:, own], design.sites.take(own), fit.model
        if (options.warp or options.varying_range) and own.sum() > 1:
            local = functools.partial(plot.local_dependence, *data, threshold=threshold)
            plots[f"local_dependence{suffix}"] = local
        if threshold is not None and own.sum() > 1:
            tails = functools.partial(plot.tail_dependence, *data, threshold=threshold)
            plots[f"tail_dependence{suffix}"] = tails
        if options.margins == "gpd":
            for draw in plot.mean_excess, plot.shape_stability:
                plots[draw.__name__ + suffix] = functools.partial(draw, maxima[data[0].columns])
        if threshold is None and design.sites.coords.shape[1] > 1 and own.sum() > 1:
            plots[f"directions{suffix}"] = functools.partial(
                plot.extremal_coefficients, *data, directions=4, bins=8
            )
            plots[f"contours{suffix}"] = functools.partial(plot.coefficient_contours, *data)
        if margins is not None:
            shown = margins, options.period, variable if several else None
            plots[f"return_levels{suffix}"] = functools.partial(_map, *shown)
    for name, chosen in plots.items():
        panels, size = next((v for k, v in layouts.items() if name.startswith(k)), ((1, 1), None))
        figure = Figure(size, layout="compressed" if name.startswith("return") else "constrained")
        chosen(ax=figure.subplots(*panels))
        figure.savefig(image := io.BytesIO(), format="png", dpi=150, bbox_inches="tight")
        yield name, image.getvalue()


def _map(margins: mj.Margins, period: float, variable: Hashable, ax: Any) -> None:
    plot.return_levels(last := latest(margins), period, variable=variable, ax=ax)
    if last is not margins:
        for own in np.ravel(ax):
            own.set_title(f"In {surfaces_of(margins).times.index[-1]} {own.get_title()}".strip())
