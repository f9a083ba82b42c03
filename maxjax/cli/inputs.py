"""The files that the command reads."""

import os
from argparse import Namespace
from typing import Any

import pandas as pd

import maxjax as mj
from maxjax.cli import outputs
from maxjax.cli.choices import given, refuse
from maxjax.core import Message
from maxjax.reading import as_blocks, file_stem, is_series, read

Files = dict[str | None, str]


def read_inputs(options: Namespace) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The maxima, their sites, and where they come from."""
    files = _named_files(options.data)
    outputs.prepare(options, [*files.values(), *(options.sites or ())])
    reading, sources = dict(vars(options)), {}
    if None not in files or len(options.variable or ()) < 2:
        reading["variable"] = _for_each(files, options.variable, "variable")
    tables = _for_each(files, options.sites, "sites")

    def convert(name: str | None, records: tuple[pd.DataFrame, pd.DataFrame]) -> pd.DataFrame:
        sources[name] = "" if name is None else f"{name}: "
        if records[1] is None:
            file = files.get(name) or files[None]
            raise ValueError(f"{file} has no coordinates: give a table of them with --sites.")
        maxima, source = _blocks(options, *records)
        sources[name] += source
        return maxima

    try:
        return *read(files.get(None, files), tables, reading, convert), ". ".join(sources.values())
    except ValueError as error:
        # Once there is a source, every file has been read as data, so none was meant as sites.
        if len(files) == 1 or options.sites or sources:
            raise
        hint = " Each DATA is a variable: sites go after --sites."
        raise ValueError(Message(error, hint)) from error


def _named_files(arguments: list[str]) -> Files:
    """The files by variable, or under None if there is one."""
    if len(arguments) == 1:
        return {None: arguments[0]}
    files: Files = {}
    for argument in arguments:
        name, sign, file = argument.partition("=")
        if not sign or os.path.exists(argument):
            name, file = file_stem(argument), argument
        if name in files:
            raise ValueError(f"Two variables are named {name}: give each as NAME=FILE.")
        files[name] = file
    return files


def _for_each(files: Files, values: list[str] | None, option: str) -> Any:
    """An option that is given once, or once for each file."""
    if values is None or len(values) == 1:
        return values and values[0]
    if len(values) != len(files):
        raise ValueError(f"Give --{option} once, or once for each DATA; not {len(values)} times.")
    return dict(zip(files, values, strict=True))


def _blocks(
    options: Namespace, table: pd.DataFrame, sites: pd.DataFrame
) -> tuple[pd.DataFrame, str]:
    """One variable's maxima, and where they come from."""
    table.attrs |= given(options, ["units"])
    if not isinstance(table.index, pd.DatetimeIndex):
        blocks = ("block", "months", "days", "min_coverage", "anomalies")
        refuse(options, blocks, "data that have no dates")
    settings = given(options, ("block", "months", "days", "min_coverage"))
    if options.anomalies is not None:
        table = mj.anomalies(table, sites, radius=options.anomalies)
    if settings or is_series(table):
        maxima = mj.block_maxima(table, minima=options.minima, **settings)
        source = f"{len(maxima)} block {'minima' if options.minima else 'maxima'}, taken from "
        source += f"{len(table)} dates"
    else:
        maxima = as_blocks(table)
        source = f"{len(maxima)} blocks"
    return maxima, f"{source}; {maxima.isna().to_numpy().mean():.1%} missing"
