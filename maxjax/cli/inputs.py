"""The files that the command reads."""

import dataclasses
import os
from argparse import Namespace
from typing import Any

import pandas as pd

import maxjax as mj
from maxjax.cli import outputs
from maxjax.cli.choices import given, refuse
from maxjax.reading import (
    Options,
    as_blocks,
    file_stem,
    is_series,
    naming,
    read_each,
    stack_variables,
)


def read_inputs(options: Namespace) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The maxima, their sites, and where they come from."""
    files = _named_files(options.data)
    outputs.prepare(options, [*files.values(), *(options.sites or ())])
    reading = {field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    if None not in files or len(options.variable or ()) < 2:
        reading["variable"] = _for_each(files, options.variable, "variable")
    tables = _for_each(files, options.sites, "sites")
    try:
        records, sources = read_each(files.get(None, files), tables, reading), []
    except ValueError as error:
        if len(files) == 1 or options.sites:
            raise
        raise ValueError(f"{error} Each DATA is a variable: sites go after --sites.") from error
    for name, (table, sites) in records.items():
        if sites is None:
            file = files.get(name) or files[None]
            raise ValueError(f"{file} has no coordinates: give a table of them with --sites.")
        with naming(name):
            maxima, source = _blocks(options, table, sites)
        records[name] = maxima, sites
        sources.append(source if name is None else f"{name}: {source}")
    return *stack_variables(records), ". ".join(sources)


def _named_files(arguments: list[str]) -> dict[Any, str]:
    """The files by variable, or under None if there is one."""
    if len(arguments) == 1:
        return {None: arguments[0]}
    files = {}
    for argument in arguments:
        name, sign, file = argument.partition("=")
        if not sign or os.path.exists(argument):
            name, file = file_stem(argument), argument
        if name in files:
            raise ValueError(f"Two variables are named {name}: give each as NAME=FILE.")
        files[name] = file
    return files


def _for_each(files: dict[Any, str], values: list[str] | None, option: str) -> Any:
    """An option that is given once, or once for each file."""
    if values is None or len(values) == 1:
        return values and values[0]
    if len(values) != len(files):
        raise ValueError(f"Give --{option} once, or once for each DATA; not {len(values)} times.")
    return dict(zip(files, values, strict=True))


def _blocks(options: Namespace, table: pd.DataFrame, sites: pd.DataFrame) -> tuple[Any, str]:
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
