"""Large problems, and how time and memory grow."""

import functools
import resource
import sys
import time

import jax
import numpy as np

import maxjax as mj
from benchmarks.fits import describe
from benchmarks.timing import Timing, grid_data, report, timed


def peak_memory() -> str:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"peak {peak / (2**30 if sys.platform == 'darwin' else 2**20):.1f} GB"


def tiles(block: np.ndarray, count: int) -> np.ndarray:
    """Copies of some sites, so far apart that no term joins two of them by choice."""
    corners = np.indices((count // 10, 10)).reshape(2, -1).T * 10 * np.ptp(block)
    return (corners[:, None] + block).reshape(-1, 2)


def red_sea() -> None:
    """1043 sites 18 km apart, with the estimates of Huser, Stein and Zhong as the truth."""
    sites = 18.0 * np.indices((70, 15)).reshape(2, -1).T[:1043]
    truth = mj.BrownResnick(mj.Anisotropic(mj.PowerVariogram(113.69, 1), 0.73, 0.4))
    z, design = mj.simulate(jax.random.key(0), truth, sites, 31), mj.vecchia(sites, 5)
    start = mj.BrownResnick(mj.Anisotropic(mj.PowerVariogram(50, 0.7), 1, 0))
    timing = timed(lambda: mj.fit(start, z, design, progress=False), 1)
    report("Fit, 1043 sites × 31, anisotropic, order 5", timing, note=describe(timing.result))


def many_sites(count: int) -> None:
    block = np.indices((40, 25), dtype=float).reshape(2, -1).T
    fields = mj.simulate(jax.random.key(0), mj.BrownResnick(mj.PowerVariogram(5, 1)), block, 300)
    # Each tile holds its own 30 of these fields.
    random = np.random.default_rng(0)
    z = np.hstack([random.permutation(np.asarray(fields))[:30] for _ in range(count // 1000)])
    start = time.perf_counter()
    design = mj.vecchia(tiles(block, count // 1000), 3, ordering="maximin")
    built = time.perf_counter() - start
    fit = mj.fit(mj.BrownResnick(mj.PowerVariogram(1, 0.5)), z, design, progress=False)
    note = f"compilation included; design {built:.0f} s; {peak_memory()}; {describe(fit)}"
    timing = Timing(None, time.perf_counter() - start)
    report(f"Maximin design and fit, {count:,} sites × 30, order 3", timing, note=note)


def growth(more_sites: int, more_replicates: int) -> None:
    """Value and gradient at order 4, on tiles of the grid data."""
    z, sites = (table.to_numpy(float) for table in grid_data())
    z = np.tile(z, (more_replicates, more_sites))
    design = mj.vecchia(sites if more_sites == 1 else tiles(sites, more_sites), 4)
    model = mj.GeometricGaussian(mj.Exponential(5), 10)
    lowered = jax.jit(jax.value_and_grad(mj.log_likelihood)).lower(model, z, design)
    function = lowered.compile(mj.compiler_options())
    timing = timed(lambda: function(model, z, design), 21)._replace(compile=None)
    work = f"Value and gradient, order 4, {z.shape[1]} sites × {len(z)}"
    memory = function.memory_analysis().temp_size_in_bytes / 2**20
    report(work, timing, note=f"working memory {memory:.0f} MB")


CASES = {
    "red-sea": red_sea,
    "million-sites": functools.partial(many_sites, 1_000_000),
    "growth-base": functools.partial(growth, 1, 1),
    "growth-sites": functools.partial(growth, 10, 1),
    "growth-replicates": functools.partial(growth, 1, 10),
}
