"""How often 95% intervals hold the truth, by every route from maxima to a fit.

    python -m benchmarks.coverage [routes | bootstrap | noise] [--repeats 300]

Each repeat draws 25 sites on a 100 × 100 square, and 50 years of Brown–Resnick maxima with range
30 and smoothness 1, whose GEV margins have loc 25 + 0.1 x, scale 7 + 0.02 y and shape 0.1.
`routes` uses the fit's own errors, `bootstrap` the studentised bootstrap, and `noise` adds
measurement error or rounding. Finished repeats are kept, several processes can share the work
with --part, and --report prints what there is so far.
"""

import argparse
import functools
import itertools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import maxjax as mj
from benchmarks.running import OUT, show

TRUTH = mj.BrownResnick(mj.PowerVariogram(30.0, 1.0))
TREND = {"loc": "x", "scale": "y", "shape": "1"}
DESIGNS = "pairs", "Vecchia"
EVENT = {"among": [0, 1, 2]}
"""The first three sites pass their 50-year levels: by period, and at the true levels."""

Row = dict[str, object]


class Sample:
    """One repeat's data."""

    def __init__(self, repeat: int) -> None:
        self.random, self.key = np.random.default_rng(repeat), jax.random.key(repeat)
        self.sites = pd.DataFrame(self.random.uniform(0, 100, (25, 2)), columns=["x", "y"]).rename(
            "s{}".format
        )
        loc, scale = 25 + 0.1 * self.sites["x"], 7 + 0.02 * self.sites["y"]
        self.margins = mj.Margins(loc, scale, 0.1, self.sites)
        self.z = np.asarray(mj.simulate(self.key, TRUTH, self.sites, 50))
        self.maxima = self.margins.from_frechet(self.z)
        self.designs = {"pairs": mj.pairwise(self.sites), "Vecchia": mj.vecchia(self.sites, 3)}

    def routes(self) -> dict[str, dict[str, object]]:
        """The arguments of `fit`, by route."""
        each, trend = (
            mj.fit_gev(self.maxima, self.sites),
            mj.fit_gev(self.maxima, self.sites, **TREND),
        )
        return {
            "A GEV per site": {"margins": each, "joint": False},
            "Trend surfaces": {"margins": trend, "joint": False},
            "Ranks": {"margins": "ranks"},
            "Joint, trend surfaces": {"margins": trend, "joint": True},
        }


def figures(fit: mj.Fit, intervals: dict, **labels: str) -> Iterator[Row]:
    """A fit with no interval counts as a miss."""
    for name, truth in mj.parameters(TRUTH).items():
        lower, upper = intervals[name]
        found = {"estimate": fit.params[name], "lower": lower, "upper": upper, "truth": truth}
        yield labels | {"of": name} | {key: float(value) for key, value in found.items()}


def risks(fit: mj.Fit, sample: Sample, **labels: str) -> Iterator[Row]:
    thresholds = {"risk by period": {"period": 50}}
    if fit.margins is not None:
        thresholds["risk at levels"] = {"levels": sample.margins.return_level(50)[:3].tolist()}
    truth = mj.joint_exceedance(TRUTH, sample.sites, period=50, **EVENT)
    for name, given in thresholds.items():

        def risk(model: object, margins: mj.Margins | None, given: dict = given) -> float:
            return mj.joint_exceedance(model, fit.sites, margins, **EVENT, **given)

        found = mj.delta_method(fit, risk).iloc[0].to_dict() if fit.converged else {}
        yield labels | {"of": name, "truth": truth} | found


def routes(sample: Sample, _: argparse.Namespace) -> Iterator[Row]:
    options = sample.routes()
    estimated = options["Trend surfaces"]["margins"].to_frechet(sample.maxima)
    for name, design in sample.designs.items():
        for route, z in {
            "Truly known": sample.z,
            "Trend surfaces, taken as known": estimated,
        }.items():
            fit = mj.fit(TRUTH, z, design)
            yield from figures(fit, fit.conf_int(), route=route, design=name)
        for route, given in options.items():
            fit = mj.fit(TRUTH, sample.maxima, design, **given)
            yield from figures(fit, fit.conf_int(), route=route, design=name)
            yield from risks(fit, sample, route=route, design=name)


def bootstrap(
    route: str, name: str, sample: Sample, arguments: argparse.Namespace
) -> Iterator[Row]:
    key, design = jax.random.fold_in(sample.key, 1), sample.designs[name]
    fit = mj.fit(TRUTH, sample.maxima, design, **sample.routes()[route])
    intervals, options = fit.conf_int(), {"resamples": arguments.resamples, "progress": False}
    if fit.converged:
        refits = mj.bootstrap(key, fit, sample.maxima, design, **options)
        intervals = refits.conf_int(method="studentised")
    yield from figures(fit, intervals, route=route, design=name)


def noise(sample: Sample, _: argparse.Namespace) -> Iterator[Row]:
    scale = sample.margins.scale.to_numpy()
    spoilt = {
        "Noise": sample.maxima + scale / 5 * sample.random.normal(size=sample.z.shape),
        "Rounding": 4 * np.round(sample.maxima / 4),
    }
    models = {"": TRUTH, ", with a nugget": mj.BrownResnick(mj.Nugget(TRUTH.variogram, 0.05))}
    for kind, maxima in spoilt.items():
        margins = mj.fit_gev(maxima, sample.sites, **TREND)
        for suffix, model in models.items():
            for name, design in sample.designs.items():
                fit = mj.fit(model, maxima, design, margins=margins, joint=False)
                yield from figures(fit, fit.conf_int(), route=kind + suffix, design=name)


def report(table: pd.DataFrame) -> None:
    """A row for each route, with figures for pairs / Vecchia."""
    table["cover"] = 100 * ((table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"]))
    rows = []
    for route, own in table.groupby("route", sort=False):
        cells = (
            own.groupby(["of", "design"])[["cover", "estimate"]].mean().sort_index(ascending=False)
        )
        row = {"Margins": route}
        for name in table["of"].unique():
            row[f"Covers {name}"] = " / ".join(f"{v:.1f}" for v in cells["cover"].get(name, []))
        for name, style in (("range", ".1f"), ("smoothness", ".2f")):
            row[f"Mean {name}"] = " / ".join(f"{v:{style}}" for v in cells["estimate"][name])
        counts = own[own["of"] == "range"].groupby("design").size()[list(DESIGNS)]
        rows.append(row | {"Repeats": " / ".join(map(str, counts))})
    show(rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "table", nargs="?", choices=["routes", "bootstrap", "noise"], default="routes"
    )
    parser.add_argument("--repeats", type=int, default=300)
    parser.add_argument("--resamples", type=int, default=39)
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), metavar=("K", "OF"))
    parser.add_argument("--out", type=Path, default=OUT, help="where finished repeats are kept")
    parser.add_argument("--report", action="store_true", help="run nothing")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.MaxjaxWarning)
    jobs = {arguments.table: noise if arguments.table == "noise" else routes}
    if arguments.table == "bootstrap":
        # The joint fit of all pairs takes half of the time, and comes last.
        cells = enumerate(itertools.product(Sample(0).routes(), DESIGNS[::-1]))
        jobs = {
            f"bootstrap-{arguments.resamples}-{i}": functools.partial(bootstrap, *cell)
            for i, cell in cells
        }
    rows, (own, parts) = [], arguments.part
    for (name, job), repeat in itertools.product(jobs.items(), range(arguments.repeats)):
        file = arguments.out / "coverage" / name / f"{repeat}.json"
        if not (file.exists() or arguments.report) and repeat % parts == own:
            file.parent.mkdir(parents=True, exist_ok=True)
            found = json.dumps(list(job(Sample(repeat), arguments)))
            (draft := file.with_suffix(".tmp")).write_text(found)
            draft.replace(file)
        rows += json.loads(file.read_text()) if file.exists() else []
    print("Coverage is in per cent, for pairs / Vecchia of order 3.")
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
