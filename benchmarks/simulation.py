"""Exact simulation, beside SpatialExtremes."""

import functools

import jax
import numpy as np

import maxjax as mj
from benchmarks import peers
from benchmarks.timing import report, timed

BATCH = 64
EXACT = 'control = list(method = "exact")'


def batches(name, family, setting, largest_smoothness) -> None:
    """Data sets of 20 sites × 100 replicates, each with its own parameters, as in ABC."""
    random = np.random.default_rng(0)
    points = random.uniform(0, 10, size=(20, 2))
    values = random.uniform(0.1, [10, largest_smoothness], size=(BATCH, 2))
    keys = jax.random.split(jax.random.key(0), BATCH)
    many = jax.vmap(lambda key, value: mj.simulate(key, family(*value), points, 100))
    draw = jax.jit(many, compiler_options=mj.compiler_options())
    timing = timed(lambda: draw(keys, values))
    calls = [f"rmaxstab(100, coord, {setting.format(*value)}, {EXACT})" for value in values]
    theirs = peers.spatial_extremes(calls, coord=points)
    timing = timing._replace(seconds=timing.seconds / BATCH)
    report(f"Simulate {name}, 20 sites × 100, in batches", timing, "SpatialExtremes", theirs)


def on_grid(rows: int, columns: int, n: int, with_peer: bool) -> None:
    points = np.indices((rows, columns), dtype=float).reshape(2, -1).T
    model = mj.BrownResnick(mj.PowerVariogram(5, 1))
    timing = timed(lambda: mj.simulate(jax.random.key(0), model, points, n), 3 if with_peer else 1)
    call = f'rmaxstab({n}, coord, "brown", range = 5, smooth = 1, {EXACT})'
    peer = ("SpatialExtremes", peers.spatial_extremes([call], coord=points)) if with_peer else ()
    report(f"Simulate Brown–Resnick, {len(points)} sites × {n}", timing, *peer)


CASES = {
    "simulate-brown-resnick": functools.partial(
        batches,
        "Brown–Resnick",
        lambda *value: mj.BrownResnick(mj.PowerVariogram(*value)),
        '"brown", range = {}, smooth = {}',
        2,
    ),
    "simulate-schlather": functools.partial(
        batches,
        "Schlather with Matérn",
        lambda *value: mj.Schlather(mj.Matern(*value)),
        '"whitmat", nugget = 0, range = {}, smooth = {}',
        10,
    ),
    "simulate-1024": functools.partial(on_grid, 32, 32, 31, with_peer=True),
    "simulate-5000": functools.partial(on_grid, 50, 100, 8, with_peer=False),
}
