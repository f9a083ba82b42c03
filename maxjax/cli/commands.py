"""`maxjax fit` and `maxjax demo`: data, margins, design, fit."""

import dataclasses
import json
import os
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import pandas as pd

import maxjax as mj
from maxjax.checks import listing
from maxjax.cli import outputs
from maxjax.cli.choices import build_design, build_model, given, refuse
from maxjax.data.cells import Options
from maxjax.data.files import note
from maxjax.data.reading import as_blocks, file_stem, is_series, naming, read_each
from maxjax.data.variables import stack_variables
from maxjax.margins import gev
from maxjax.margins.tables import joined, plain
from maxjax.parameters import entries
from maxjax.space.sites import coordinate_columns

_FORMULAS = ("loc", "scale", "shape")
_DEMO_SITES, _DEMO_YEARS = 50, 60
_DEMO_MARGINS = {
    "loc[Intercept]": 30.0,
    "loc[x]": 0.1,
    "loc[y]": -0.05,
    "scale[Intercept]": 8.0,
    "shape[Intercept]": 0.1,
}


def run_fit(options: Namespace) -> int:
    """Fit the user's data."""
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
    return _analyse(options, *stack_variables(records), {"Input": ". ".join(sources)})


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


def run_demo(options: Namespace) -> int:
    """Fit data that are simulated from the model that the options name, at its starting values."""
    outputs.prepare(options, [])
    coords = np.random.default_rng(abs(options.seed)).uniform(0, 100, (_DEMO_SITES, 2)).round(1)
    names = pd.Index([f"s{number + 1:02}" for number in range(_DEMO_SITES)], name="site")
    sites = pd.DataFrame(coords, names, ["x", "y"])
    truth = build_model(options, mj.Sites(sites))
    if "range" in mj.parameters(truth) and "range" not in dict(options.start + options.fix):
        truth = mj.replace(truth, range=25.0)
    values = np.asarray(mj.simulate(jax.random.key(options.seed), truth, sites, _DEMO_YEARS))
    if options.margins != "frechet":
        level, *slopes, scale, shape = _DEMO_MARGINS.values()
        values = gev.from_frechet(values, level + coords @ slopes, scale, shape)
    true = {entry.name: float(entry.get(truth)) for entry in entries(truth)}
    if options.margins == "joint" and not given(options, (*_FORMULAS, "minima")):
        options.scale = "1"
        true |= _DEMO_MARGINS
    years = pd.Index(np.arange(1, _DEMO_YEARS + 1), name="year")
    maxima = pd.DataFrame(-values if options.minima else values, years, names)
    source = f"simulated, not real: {_DEMO_YEARS} years of maxima, seed {options.seed}"
    return _analyse(options, maxima, sites, {"Input": source}, true)


def _analyse(
    options: Namespace,
    maxima: pd.DataFrame,
    sites: pd.DataFrame,
    facts: dict[str, str],
    true: dict[str, float] | None = None,
) -> int:
    if len(sites) < 2:
        raise ValueError("A model of dependence needs two sites or more.")
    model = build_model(options, mj.Sites(sites))
    margins, z, facts["Margins"] = _standardise(options, maxima, sites)
    if (empty := z.isna().all()).any():
        note(f"Sites with no usable values are not in the design: {listing(z.columns[empty])}.")
    z, used = z.loc[:, ~empty], sites[~empty.to_numpy()]
    if lost := set(sites.get("variable", ())) - set(used.get("variable", ())):
        raise ValueError(f"The variable {listing(map(repr, lost))} has no usable values.")
    design, joint = build_design(options, mj.Sites(used)), options.margins == "joint"
    fit = mj.fit(
        model,
        maxima[z.columns] if joint else z,
        design,
        fixed=list(dict(options.fix)),
        bounds=dict(options.bound) or None,
        margins=margins if joint else None,
        **given(options, ("sensitivity", "starts", "max_steps")),
    )
    if joint:
        margins, z = fit.margins, fit.margins.to_frechet(maxima[z.columns])
    _print(options, fit, margins, facts, true)
    outputs.write(options, fit, design, z, maxima, margins)
    return 0 if fit.converged else 3


def _standardise(options: Namespace, maxima: pd.DataFrame, sites: pd.DataFrame) -> tuple[Any, ...]:
    """The margins if there are any, the data on the unit Fréchet scale, and a description."""
    if options.margins in ("rank", "frechet"):
        options.shape_penalty = options.shape_penalty or None
        refuse(options, (*_FORMULAS, "shape_penalty", "table"), f"--margins {options.margins}")
        if options.margins == "rank":
            return None, mj.rank_frechet(maxima, minima=options.minima), "ranks, taken as known"
        refuse(options, ["minima"], "--margins frechet")
        return None, maxima, "unit Fréchet, as given"
    formulas = given(options, _FORMULAS)
    if options.margins == "joint":
        plane = " + ".join(coordinate_columns(sites)[0])
        formulas = {"loc": plane, "scale": plane, "shape": "1"} | formulas
    settings = {"minima": options.minima, "shape_penalty": options.shape_penalty}
    margins = mj.fit_gev(maxima, sites, **formulas, **settings)
    forms = [f"{name} ~ {formulas[name]}" for name in _FORMULAS if name in formulas]
    if rest := [name for name in _FORMULAS if name not in formulas]:
        forms.append(f"{', '.join(rest)} per site")
    how = "fitted jointly" if options.margins == "joint" else "fitted first, taken as known"
    return margins, margins.to_frechet(maxima), f"GEV ({'; '.join(forms)}), {how}"


def _print(options: Namespace, fit: mj.Fit, margins: Any, facts: dict[str, str], true: Any) -> None:
    if options.json:
        report: dict[str, Any] = fit.to_dict()
        if len(fit.sites.variables) > 1:
            report["variables"] = list(fit.sites.variables)
        report |= {"input": facts["Input"], "margins": {"method": facts["Margins"]}}
        if margins is not None:
            flags = margins.flags[margins.flags != "ok"]
            report["margins"]["log_likelihood"] = plain(margins.log_likelihood)
            report["margins"]["flags"] = {joined(site): flag for site, flag in flags.items()}
        print(json.dumps(report | ({"simulated": True, "truth": true} if true else {}), indent=2))
        return
    print(*(f"{key:<16}{value}" for key, value in facts.items()), fit.summary(), sep="\n")
    if true:
        table = pd.DataFrame({"truth": true, "estimate": fit.params, "std. error": fit.stderr})
        print(f"\n{table.dropna(subset='truth').astype(float).to_string(float_format='%.4g')}")
