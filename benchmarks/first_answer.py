"""What a user waits for: whole processes, first fits and refits, beside SpatialExtremes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import maxjax as mj
from benchmarks import peers
from benchmarks.fits import BROWN_RESNICK
from benchmarks.timing import Timing, report

RUNS = 7
ANALYSIS = """
import sys, time, jax, maxjax as mj
jax.config.update("jax_enable_x64", True)
maxima, sites = mj.read_maxima("maxima.csv", "sites.csv")
margins, order = mj.fit_gev(maxima, sites), int(sys.argv[1])
design = mj.pairwise(sites) if order == 2 else mj.vecchia(sites, order)
model, fit, start = mj.BrownResnick(mj.PowerVariogram(10.0, 1.0)), mj.fit, time.perf_counter()
result = fit(model, maxima, design, margins=margins, joint=False)
seconds = time.perf_counter() - start
print(result.summary(), seconds, sep="\\n")
"""
IN_R = """
maxima <- as.matrix(read.csv("maxima.csv", row.names = 1))
coord <- as.matrix(read.csv("sites.csv", row.names = 1)[, c("x", "y")])
z <- apply(maxima, 2, function(y) do.call(gev2frech, c(list(y), as.list(gevmle(y)))))
print(fitmaxstab(z, coord, "brown"))
"""
DESIGNS = {2: "pairs", 4: "Vecchia of order 4"}


def python(folder: str, *arguments: str) -> Timing:
    """A process that has its store in `folder`, and what it prints."""
    # An installed package has its bytecode, and a checkout must be allowed to write its own.
    unwanted = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"
    env = {name: value for name, value in os.environ.items() if name not in unwanted}
    env["MAXJAX_CACHE"], start = str(Path(folder, "store")), time.perf_counter()
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True, text=True)
    return Timing(None, time.perf_counter() - start, done.stdout)


def write_swiss(folder: str) -> None:
    for name, table in zip(("maxima", "sites"), mj.datasets.swiss_rain(), strict=True):
        table.to_csv(Path(folder, f"{name}.csv"))


def middle(seconds: list[float]) -> Timing:
    return Timing(None, statistics.median(seconds))


def filled_store() -> None:
    """The store is filled by `maxjax compile`, which has never seen data of this shape."""
    with tempfile.TemporaryDirectory() as folder:
        write_swiss(folder)
        filling = python(folder, "-m", "maxjax", "compile", "--model", "brown_resnick")
        report("`maxjax compile --model brown_resnick`", filling)
        ours, theirs = {order: [] for order in DESIGNS}, []
        for _ in range(RUNS):
            theirs.append(peers.spatial_extremes_process(IN_R, folder))
            for order, seconds in ours.items():
                seconds.append(python(folder, "-c", ANALYSIS, str(order)).seconds)
        peer = "SpatialExtremes, pairs", None if None in theirs else statistics.median(theirs)
        for order, name in DESIGNS.items():
            report(f"A new process, from files to summary: {name}", middle(ours[order]), *peer)


def empty_store() -> None:
    for order, name in DESIGNS.items():
        runs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                write_swiss(folder)
                runs.append(python(folder, "-c", ANALYSIS, str(order)))
        note = f"{middle([run.seconds for run in runs]).seconds:.1f} s for the whole process"
        fit = middle([float(run.result.split()[-1]) for run in runs])
        report(f"The first fit ever: {name}", fit, note=note)


def refits() -> None:
    """The slowest of five changes to a fit, each timed once."""
    maxima, sites = mj.datasets.swiss_rain()
    gaps = maxima.mask(np.random.default_rng(0).random(maxima.shape) < 0.1)
    changes = {
        "a site fewer": (maxima.iloc[:, 1:], {}),
        "a year fewer": (maxima.iloc[1:], {}),
        "gaps": (gaps, {}),
        "`fixed`": (maxima, {"fixed": "smoothness"}),
        "`bounds`": (maxima, {"bounds": {"range": (1, 500)}}),
    }
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def seconds(order, data, options):
        used = sites.loc[data.columns]
        margins, start = mj.fit_gev(data, used), time.perf_counter()
        design = mj.pairwise(used) if order == 2 else mj.vecchia(used, order)
        mj.fit(BROWN_RESNICK, data, design, margins=margins, joint=False, progress=False, **options)
        return time.perf_counter() - start

    for order, name in DESIGNS.items():
        seconds(order, maxima, {})
        events.clear()
        times = {change: seconds(order, *given) for change, given in changes.items()}
        slowest, compiles = max(times, key=times.get), sum("backend_compile" in e for e in events)
        note = f"with {slowest}; {compiles} compiles in all five"
        report(f"The slowest refit: {name}", Timing(None, times[slowest]), note=note)


def imports() -> None:
    timed = "import jax, time; t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    with tempfile.TemporaryDirectory() as folder:
        alone = [python(folder, "-c", "import jax").seconds for _ in range(RUNS)]
        report("A process that imports JAX alone", middle(alone))
        for code in ("import maxjax", "from maxjax import fit, read_maxima"):
            runs = [python(folder, "-c", timed.format(code)) for _ in range(RUNS)]
            report(f"`{code}`, beyond that", middle([float(run.result) for run in runs]))
        for work in ("from an empty store", "again"):
            report(f"`maxjax demo`, {work}", python(folder, "-m", "maxjax", "demo"))


CASES = {
    "filled-store": filled_store,
    "empty-store": empty_store,
    "refits": refits,
    "imports": imports,
}
