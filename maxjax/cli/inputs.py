"""The files that the command reads."""

import os
from argparse import Namespace
from typing import Any

import pandas as pd

import maxjax as mj
from maxjax.cli import outputs
from maxjax.cli.choices import given, refuse
from maxjax.core import Message
from maxjax.reading import as_blocks, by_variable, file_stem, is_series, read

Files = dict[str | None, Any]

_MOST_LOADED = 2**24
"""A grid with more values than this stays in its files, unless all of them are needed."""


def read_inputs(options: Namespace) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The maxima, their sites, and where they come from."""
    named = [_name_and_file(argument) for argument in options.data]
    outputs.prepare(options, [*(file for _, file in named), *(options.sites or ())])
    reading, sources = dict(vars(options)), {}
    reading |= {name: _mapping(reading[name], name) for name in ("columns", "where", "replace")}
    files = _by_name(named, reading)
    if None not in files or len(options.variable or ()) < 2:
        reading["variable"] = _for_each(files, options.variable, "variable")
    tables = _for_each(files, options.sites, "sites")

    def convert(name: str | None, records: tuple[pd.DataFrame, pd.DataFrame]) -> pd.DataFrame:
        sources[name] = "" if name is None else f"{name}: "
        if records[1] is None:
            file = files.get(name) or files[None]
            file = file if isinstance(file, str) else file[0]
            raise ValueError(f"{file} has no coordinates: give a table of them with --sites.")
        maxima, source = (_blocks if options.threshold is None else _series)(options, *records)
        sources[name] += source
        return maxima

    def lazy(grid: Any) -> bool:
        whole = options.anomalies is not None or options.threshold is not None
        return grid.size > _MOST_LOADED and grid.is_series and not whole

    try:
        records = read(files.get(None, files), tables, reading, convert, lazy)
        return *records, ". ".join(sources.values())
    except ValueError as error:
        # Once there is a source, every file has been read as data, so none was meant as sites.
        if len(files) == 1 or options.sites or sources:
            raise
        hint = " Each DATA is a variable: sites go after --sites."
        raise ValueError(Message(error, hint)) from error


def _name_and_file(argument: str) -> tuple[str | None, str]:
    name, sign, file = argument.partition("=")
    return (name, file) if sign and not os.path.exists(argument) else (None, argument)


def _by_name(named: list[tuple[str | None, str]], reading: dict[str, Any]) -> Files:
    """The file or files of each variable, under None if there is one."""
    if len(named) == 1:
        return {None: named[0][1]}
    variables = reading["variable"] or [None]
    if len(variables) == 1 and not any(name for name, _ in named):
        try:
            return by_variable([file for _, file in named], reading | {"variable": variables[0]})
        except ValueError:
            # What is wrong with a file is said when it is read, and a repeated name below.
            pass
    files: Files = {}
    for name, file in named:
        if (name := name or file_stem(file)) in files:
            raise ValueError(f"Two variables are named {name}: give each as NAME=FILE.")
        files[name] = file
    return files


def _mapping(pairs: list[tuple[str, Any]] | None, option: str) -> dict[str, Any] | None:
    """A repeated flag as a dict. With --where, a repeated name keeps each of its values."""
    found: dict[str, list[Any]] = {}
    for name, value in pairs or ():
        found.setdefault(name, []).append(value)
        if len(found[name]) > 1 and option != "where":
            raise ValueError(f"--{option} names {name} twice. Give it once.")
    return {name: own if len(own) > 1 else own[0] for name, own in found.items()} or None


def _for_each(files: Files, values: list[str] | None, option: str) -> Any:
    """An option that is given once, or once for each file."""
    if values is None or len(values) == 1:
        return values and values[0]
    if len(values) != len(files):
        raise ValueError(f"Give --{option} once, or once for each DATA; not {len(values)} times.")
    return dict(zip(files, values, strict=True))


def _series(
    options: Namespace, table: pd.DataFrame, sites: pd.DataFrame
) -> tuple[pd.DataFrame, str]:
    """One variable's values for a threshold, and where they come from."""
    table.attrs |= given(options, ["units"])
    refuse(options, ("block", "days", "min_coverage"), "--threshold, which takes every row")
    if not isinstance(table.index, pd.DatetimeIndex):
        refuse(options, ("months", "anomalies"), "data that have no dates")
        if options.margins == "gpd":
            raise ValueError(
                "--threshold needs daily or other dated values, for return periods in years, and "
                "these rows have no dates. For the dependence alone, give --margins rank."
            )
    if options.anomalies is not None:
        table = mj.anomalies(table, sites, radius=options.anomalies)
    if options.months and (table := table[table.index.month.isin(options.months)]).empty:
        raise ValueError("No date falls in --months.")
    table = table.dropna(how="all")
    return table, f"{len(table)} rows; {table.isna().to_numpy().mean():.1%} missing"


def _blocks(
    options: Namespace, table: pd.DataFrame, sites: pd.DataFrame
) -> tuple[pd.DataFrame, str]:
    """One variable's maxima, and where they come from."""
    table.attrs |= given(options, ["units"])
    lazy = not isinstance(table, pd.DataFrame)
    if not lazy and not isinstance(table.index, pd.DatetimeIndex):
        blocks = ("block", "months", "days", "min_coverage", "anomalies")
        refuse(options, blocks, "data that have no dates")
    settings = given(options, ("block", "months", "days", "min_coverage"))
    if options.anomalies is not None:
        table = mj.anomalies(table, sites, radius=options.anomalies)
    if settings or lazy or is_series(table):
        maxima = mj.block_maxima(table, minima=options.minima, **settings)
        source = f"{len(maxima)} block {'minima' if options.minima else 'maxima'}, taken from "
        source += f"{len(table)} dates"
    else:
        maxima = as_blocks(table)
        source = f"{len(maxima)} blocks"
    return maxima, f"{source}; {maxima.isna().to_numpy().mean():.1%} missing"
