"""Time exact simulation, beside SpatialExtremes where R has it.

Run as `python -m benchmarks.simulation`. With `--large` it also simulates on 5,000 sites.
"""

import argparse
import shutil
import subprocess
import time

import jax
import numpy as np

import maxjax as mj

BATCH = 64


def timed(function, repeats):
    """The seconds of the first call, which compiles, and of the quickest later one."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return seconds[0], min(seconds[1:])


def peer(points, n, settings):
    """SpatialExtremes' mean seconds over some lists of arguments, or None if it is absent."""
    if shutil.which("Rscript") is None:
        return None
    calls = "; ".join(f"rmaxstab({n}, coord, {setting})" for setting in settings)
    script = (
        'if (!require(SpatialExtremes, quietly = TRUE)) quit(save = "no")\n'
        f"coord <- matrix(c({','.join(map(str, points.T.ravel()))}), ncol = 2)\n"
        f'cat(system.time({{{calls}}})[["elapsed"]])\n'
    )
    run = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True)
    return float(run.stdout) / len(settings) if run.stdout.strip() else None


def report(work, first, seconds, theirs):
    beside = "absent" if theirs is None else f"{theirs:.4f}"
    print(f"{work:<58}{first:>12.1f}{seconds:>10.4f}{beside:>17}", flush=True)


def batches(name, family, setting, largest_smoothness):
    """Data sets of 20 sites × 100 replicates, each with its own parameters, as in ABC."""
    random = np.random.default_rng(0)
    points = random.uniform(0, 10, size=(20, 2))
    values = random.uniform(0.1, [10, largest_smoothness], size=(BATCH, 2))
    keys = jax.random.split(jax.random.key(0), BATCH)
    draw = jax.jit(jax.vmap(lambda key, value: mj.simulate(key, family(*value), points, 100)))
    first, seconds = timed(lambda: draw(keys, values), 5)
    theirs = peer(points, 100, [setting.format(*value) for value in values])
    report(f"{name}, 20 sites × 100, per data set of {BATCH}", first, seconds / BATCH, theirs)


def grid(rows, columns, n, with_peer):
    points = np.indices((rows, columns), dtype=float).reshape(2, -1).T
    model = mj.BrownResnick(mj.PowerVariogram(5, 1))
    first, seconds = timed(lambda: mj.simulate(jax.random.key(0), model, points, n), 2)
    theirs = peer(points, n, ['"brown", range = 5, smooth = 1']) if with_peer else None
    report(f"Brown–Resnick, {len(points)} sites × {n}", first, seconds, theirs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also simulate on 5,000 sites")
    large = parser.parse_args().large
    jax.config.update("jax_enable_x64", True)
    print(f"{'Seconds':<58}{'first call':>12}{'compiled':>10}{'SpatialExtremes':>17}")
    batches(
        "Brown–Resnick",
        lambda *value: mj.BrownResnick(mj.PowerVariogram(*value)),
        '"brown", range = {}, smooth = {}',
        2,
    )
    batches(
        "Schlather, Matérn",
        lambda *value: mj.Schlather(mj.Matern(*value)),
        '"whitmat", nugget = 0, range = {}, smooth = {}',
        10,
    )
    grid(32, 32, 31, with_peer=True)
    if large:
        grid(50, 100, 8, with_peer=False)


if __name__ == "__main__":
    main()
