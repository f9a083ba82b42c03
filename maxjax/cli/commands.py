"""`maxjax fit` and `maxjax demo`: data, margins, design, fit."""

import warnings
from argparse import Namespace

import jax
import numpy as np
import pandas as pd

import maxjax as mj
from maxjax.cli import outputs, page, report
from maxjax.cli.choices import build_design, build_model, build_process, given, refuse
from maxjax.cli.inputs import read_inputs
from maxjax.core import entries, listing
from maxjax.margins import gev
from maxjax.reading import note
from maxjax.space import coordinate_columns

_FORMULAS, _LINKS = ("loc", "scale", "shape"), ("scale_link", "scaling")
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
    _settle_margins(options)
    maxima, sites, source = read_inputs(options)
    return _analyse(options, maxima, sites, source)


def run_demo(options: Namespace) -> int:
    """Fit data that are simulated from the model that the options name, at its starting values."""
    _settle_margins(options)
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
    if options.margins == "joint" and not given(options, (*_FORMULAS, *_LINKS, "minima")):
        options.scale = "1"
        true |= _DEMO_MARGINS
    years = pd.Index(np.arange(1, _DEMO_YEARS + 1), name="year")
    maxima = pd.DataFrame(-values if options.minima else values, years, names)
    source = f"simulated, not real: {_DEMO_YEARS} years of maxima, seed {options.seed}"
    return _analyse(options, maxima, sites, source, true)


def _settle_margins(options: Namespace) -> None:
    """Their default, and whether they suit maxima or exceedances, before anything is read."""
    if options.threshold is None:
        refuse(options, ["run", "inverted", "pareto"], "block maxima: give --threshold")
        if options.margins == "gpd":
            raise ValueError("--margins gpd needs fit --threshold, such as 0.98.")
    elif not 0 < options.threshold < 1:
        raise ValueError(
            f"--threshold is a probability, such as 0.98, not {options.threshold:g}. Each site's "
            "level is that quantile of its values."
        )
    elif options.margins in ("gev", "joint"):
        raise ValueError(f"--margins {options.margins} is for block maxima, not for --threshold.")
    options.margins = options.margins or ("gev" if options.threshold is None else "gpd")


def _analyse(
    options: Namespace,
    maxima: pd.DataFrame,
    sites: pd.DataFrame,
    source: str,
    true: dict[str, float] | None = None,
) -> int:
    if len(sites) < 2:
        raise ValueError("A model of dependence needs two sites or more.")
    model = build_process(options, build_model(options, mj.Sites(sites)))
    margins, z = _standardise(options, maxima, sites)
    if (empty := z.isna().all()).any():
        note(f"Sites with no usable values are not in the design: {listing(z.columns[empty])}.")
    z, used = z.loc[:, ~empty], sites[~empty.to_numpy()]
    if lost := set(sites.get("variable", ())) - set(used.get("variable", ())):
        raise ValueError(f"The variable {listing(map(repr, lost))} has no usable values.")
    event = report.asked_event(options, used)
    if event is not None:
        # An event that cannot be computed is refused before the fit.
        mj.joint_exceedance(model, used, period=2, among=event["among"], at_least=event["at_least"])
    ranked = options.margins == "rank"
    held: dict = {"fixed": list(dict(options.fix)), "bounds": dict(options.bound) or None}

    def pilot(design: mj.Design) -> mj.Fit:
        """Only its estimates are used, and the fit proper warns of whatever is wrong."""
        with warnings.catch_warnings(action="ignore", category=mj.MaxjaxWarning):
            return mj.fit(model, z, design, **held, sensitivity="outer")  # type: ignore[arg-type]

    design = build_design(options, mj.Sites(used), pilot)
    fit = mj.fit(
        model,
        (-maxima if ranked and options.minima else maxima)[z.columns],
        design,
        margins="ranks" if ranked else margins,
        joint=options.margins == "joint",
        **held | given(options, ("sensitivity", "starts", "max_steps")),
    )
    if options.margins == "joint" and fit.margins is not None:
        z = fit.margins.to_frechet(maxima[z.columns])
    sections = report.show(options, fit, source, event, true or {})
    outputs.write(options, fit, design, z, maxima, page.Told(source, options.warnings, sections))
    return 0 if fit.converged else 3


def _standardise(
    options: Namespace, maxima: pd.DataFrame, sites: pd.DataFrame
) -> tuple[mj.Margins | None, pd.DataFrame]:
    """The fitted margins if there are any, and the data on the unit Fréchet scale."""
    if options.margins in ("rank", "frechet"):
        options.shape_penalty = options.shape_penalty or None
        unused = *_FORMULAS, *_LINKS, "shape_penalty", "run", "table"
        refuse(options, unused, f"--margins {options.margins}")
        if options.margins == "rank":
            return None, mj.rank_frechet(maxima, minima=options.minima)
        refuse(options, ["minima"], "--margins frechet")
        return None, maxima
    formulas = given(options, (*_FORMULAS, *_LINKS))
    if options.margins == "gpd":
        options.shape_penalty = options.shape_penalty or None
        refuse(options, ("loc", *_LINKS, "shape_penalty"), "--margins gpd")
        refuse(options, ["minima"], "--margins gpd: negate the values, or give --margins rank")
        margins = mj.fit_gpd(maxima, sites, **formulas, **given(options, ["threshold", "run"]))
        # A period that these tails cannot serve is refused before the fit.
        margins.return_level(options.period)
        return margins, margins.to_frechet(maxima)
    if options.margins == "joint":
        plane = " + ".join(coordinate_columns(sites)[0])
        formulas = {"loc": plane, "scale": plane, "shape": "1"} | formulas
    settings = {"minima": options.minima, "shape_penalty": options.shape_penalty}
    margins = mj.fit_gev(maxima, sites, **formulas, **settings)
    return margins, margins.to_frechet(maxima)
