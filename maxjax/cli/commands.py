"""`maxjax fit` and `maxjax demo`: data, margins, design, fit."""

import json
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import pandas as pd

import maxjax as mj
from maxjax.cli import outputs
from maxjax.cli.choices import build_design, build_model, given, refuse
from maxjax.cli.inputs import read_inputs
from maxjax.core import entries, listing
from maxjax.margins import gev, joined, plain
from maxjax.reading import (
    note,
)
from maxjax.space import coordinate_columns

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
    maxima, sites, source = read_inputs(options)
    return _analyse(options, maxima, sites, {"Input": source})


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
