"""The same work under this JAX and another. Set OTHER_PYTHON to a Python that has the other."""

import json
import os
import statistics
import subprocess
import sys

import jax

import maxjax as mj
from benchmarks.fits import BROWN_RESNICK, swiss_data
from benchmarks.timing import Timing, grid_data, report, timed


def measure() -> dict[str, float]:
    (z, grid), (maxima, sites, margins) = grid_data(), swiss_data()
    frechet, pairs = margins.to_frechet(maxima).to_numpy(), mj.pairwise(sites)
    model, design = mj.GeometricGaussian(mj.Exponential(5), 10), mj.vecchia(grid, 4)
    works = {
        "Swiss pairwise fit": lambda: mj.fit(BROWN_RESNICK, frechet, pairs, progress=False),
        "Likelihood of order 4": lambda: mj.log_likelihood(model, z.to_numpy(), design),
        "Fit of order 4": lambda: mj.fit(model, z, design, progress=False),
        "Simulation, 100 sites × 100": lambda: mj.simulate(jax.random.key(0), model, grid, 100),
    }
    return {name: timed(work, 15).seconds for name, work in works.items()}


def compare() -> None:
    """Three processes of each, in turn."""
    pythons = [sys.executable, *filter(None, [os.environ.get("OTHER_PYTHON")])]
    runs = [
        json.loads(subprocess.check_output([python, "-m", "benchmarks.versions"]))
        for python in pythons * 3
    ]
    ours, theirs = runs[:: len(pythons)], runs[1::2] * (len(pythons) - 1)
    for work in ours[0][1]:
        mine, other = ([run[1][work] for run in side] for side in (ours, theirs))
        peer = (f"JAX {theirs[0][0]}", statistics.median(other)) if other else ("another JAX",)
        report(work, Timing(None, statistics.median(mine)), *peer)


CASES = {"versions": compare}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps([jax.__version__, measure()]))
