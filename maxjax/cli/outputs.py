"""The files that the command writes."""

import csv
import functools
import re
from argparse import Namespace
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import pandas as pd

import maxjax as mj
from maxjax import plot
from maxjax.margins import frechet_level, latest, surfaces_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS = {"tail_dependence": ((2, 2), (9, 6.5)), "local_dependence": ((1, 3), (15, 4))}
"""The rows and columns of the plots that have several axes, and their size in inches."""


def prepare(options: Namespace, inputs: list[str | None]) -> None:
    """Refuse, before a long fit, what could not be written after it."""
    frechet_level(options.period)
    if options.plots:
        Path(options.plots).mkdir(parents=True, exist_ok=True)
    taken = [Path(name).resolve() for name in inputs if name]
    for name in filter(None, (options.out, options.table)):
        path = Path(name).resolve()
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"Cannot write {name}: give a file in a folder that exists.")
        if path in taken:
            raise ValueError(f"{name} is named twice, and would be overwritten. Choose another.")
        taken.append(path)


def write(
    options: Namespace,
    fit: mj.Fit,
    design: mj.Design,
    z: pd.DataFrame,
    maxima: pd.DataFrame,
) -> None:
    """The saved fit, the table of sites and the plots, as far as they were asked for."""
    margins = fit.margins
    if options.out:
        fit.save(options.out)
    if options.table and margins is not None:
        write_table(margins, options.period, options.table)
    if not options.plots:
        return
    from matplotlib.figure import Figure

    key, threshold = jax.random.key(options.seed), options.threshold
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
        panels, size = next((v for k, v in _PANELS.items() if name.startswith(k)), ((1, 1), None))
        figure = Figure(size, layout="constrained")
        chosen(ax=figure.subplots(*panels))
        figure.savefig(Path(options.plots) / f"{name}.png", dpi=150, bbox_inches="tight")


def write_table(margins: mj.Margins, period: float, path: str) -> None:
    """A row per site. Text is quoted, and kept from being run as a spreadsheet's formula."""
    levels = latest(margins).return_level_interval(period).add_prefix("return_level_")
    levels = levels.rename(columns={"return_level_return_level": "return_level"})
    fitted = margins.to_frame().assign(period=period, block=surfaces_of(margins).unit)
    table = pd.concat([margins.sites, fitted, levels], axis=1)
    table = table.drop(columns=["variable"] if "variable" in table.index.names else [])
    table = table.reset_index(allow_duplicates=True).rename(columns=_as_text).map(_as_text)
    table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _map(margins: mj.Margins, period: float, variable: Hashable, ax: "Axes") -> None:
    plot.return_levels(last := latest(margins), period, variable=variable, ax=ax)
    if last is not margins:
        ax.set_title(f"In {surfaces_of(margins).times.index[-1]} {ax.get_title()}".strip())
