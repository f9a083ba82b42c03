"""Times of whole fits with standard errors, from cold and once compiled.

    python -m benchmarks.fits [CASE ...]

The Swiss cases stand beside the seconds that SpatialExtremes 2.1-0 took for the same fit, with
the same sensitivity. Cases in one run share some compiled code: for a cold time, run one alone.
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import maxjax as mj

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


class Case(NamedTuple):
    prepare: Callable[[], Callable[[], mj.Fit]]
    spatial_extremes: float | None = None


def grid(order: int) -> Callable[[], mj.Fit]:
    sites = pd.read_csv(REFERENCE / "grid_sites.csv", index_col=0)
    z = pd.read_csv(REFERENCE / "grid_frechet.csv", index_col=0)
    model = mj.GeometricGaussian(mj.Exponential(1.0), 1.0)
    design = mj.vecchia(sites, order, ordering="coordinate")
    return functools.partial(mj.fit, model, z, design, progress=False)


def swiss(model, *, joint=False, sensitivity="outer", **options) -> Callable[[], mj.Fit]:
    maxima, sites = mj.datasets.swiss_rain()
    margins = mj.fit_gev(maxima, sites, loc="x + y", scale="x + y", shape="1")
    data = maxima if joint else margins.to_frechet(maxima)
    options |= {"margins": margins if joint else None, "sensitivity": sensitivity}
    return functools.partial(mj.fit, model, data, mj.pairwise(sites), progress=False, **options)


def brown_resnick():
    return mj.BrownResnick(mj.PowerVariogram(10.0, 1.0))


CASES = {
    "brown-resnick": Case(lambda: swiss(brown_resnick()), 1.1),
    "brown-resnick-hessian": Case(lambda: swiss(brown_resnick(), sensitivity="hessian")),
    "extremal-t": Case(lambda: swiss(mj.ExtremalT(mj.PoweredExponential(10.0, 1.0), 2.0)), 24),
    "extremal-t-matern": Case(
        lambda: swiss(mj.ExtremalT(mj.Matern(700.0, 1.0), 2.0), fixed="range"), 11
    ),
    "schlather": Case(lambda: swiss(mj.Schlather(mj.PoweredExponential(10.0, 1.0))), 0.3),
    "smith": Case(lambda: swiss(mj.Smith(100 * np.eye(2))), 4),
    "tukey-one-start": Case(
        lambda: swiss(mj.Tukey(mj.Matern(700.0, 0.5), 0.2, 1.0), fixed="range", starts=1)
    ),
    "joint": Case(lambda: swiss(brown_resnick(), joint=True), 22),
    **{f"vecchia-{order}": Case(functools.partial(grid, order)) for order in (3, 4, 5)},
}


def measure(case: Case, repeats: int) -> dict[str, object]:
    run, seconds = case.prepare(), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        fit = run()
        seconds.append(time.perf_counter() - start)
    compiled = statistics.median(seconds[1:])
    return {
        "first call (s)": round(seconds[0], 1),
        "compiled (s)": round(compiled, 3),
        "SpatialExtremes (s)": case.spatial_extremes,
        "times faster": case.spatial_extremes and round(case.spatial_extremes / compiled, 1),
        "steps": int(fit.n_steps),
        "log-likelihood": round(float(fit.log_likelihood), 3),
        "status": fit.status.label,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Time whole fits, with standard errors.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"unknown case {unknown[0]}; choose from {', '.join(CASES)}")
    jax.config.update("jax_enable_x64", True)
    for name in arguments.cases or CASES:
        row = measure(CASES[name], max(arguments.repeats, 1))
        cells = (f"{key} {value}" for key, value in row.items() if value is not None)
        print(f"{name}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
