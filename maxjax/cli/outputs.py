"""The files that the command writes."""

import csv
from argparse import Namespace
from pathlib import Path

import pandas as pd

import maxjax as mj
from maxjax.cli import page
from maxjax.cli.figures import figures
from maxjax.margins import frechet_level, latest, surfaces_of


def prepare(options: Namespace, inputs: list[str | None]) -> None:
    """Refuse, before a long fit, what could not be written after it."""
    frechet_level(options.period)
    if options.plots:
        Path(options.plots).mkdir(parents=True, exist_ok=True)
    taken = [Path(name).resolve() for name in inputs if name]
    for name in filter(None, (options.out, options.table, options.report)):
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
    told: page.Told,
) -> None:
    """The saved fit, the table of sites, the plots and the page, as far as they were asked for."""
    margins = fit.margins
    if options.out:
        fit.save(options.out)
    if options.table and margins is not None:
        write_table(margins, options.period, options.table)
    drawn = (
        dict(figures(options, fit, design, z, maxima)) if options.plots or options.report else {}
    )
    if options.plots:
        for name, image in drawn.items():
            (Path(options.plots) / f"{name}.png").write_bytes(image)
    if options.report:
        page.write(options, fit, maxima, drawn, told)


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
