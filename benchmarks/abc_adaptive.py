"""Erhardt and Smith's adaptive setting: 20 sites, 100 years, Matérn, 2 × 100,000 draws.

The first stage is kept as a table of all three of their summaries, which `abc_errors` reuses.
With --stream it is `abc.adaptive` itself, which keeps nothing but the nearest draws.
"""

import argparse
import contextlib
import pickle
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from benchmarks.running import OUT

SITES = np.random.default_rng(0).uniform(0, 10, (20, 2))
YEARS = 100
PRIORS = {"range": tfd.Uniform(0.0, 10.0), "smoothness": tfd.Uniform(0.0, 10.0)}
SUMMARIES = ["madogram", "pairwise", "triplets"]


def schlather(range: float, smoothness: float) -> mj.Schlather:
    return mj.Schlather(mj.Matern(range, smoothness))


def table_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=100_000, help="in the table, and each stage")
    parser.add_argument(
        "--no-rescale", dest="rescale", action="store_false", help="the paper's own coefficients"
    )
    parser.add_argument("--out", type=Path, default=OUT, help="where the table is kept")
    return parser


def table_path(arguments: argparse.Namespace) -> Path:
    return arguments.out / f"abc-table-{arguments.draws}{'-rescaled' * arguments.rescale}.pickle"


def make_table(arguments: argparse.Namespace) -> "mj.abc.Table":
    setting = schlather(1, 1), YEARS, SITES, PRIORS
    options = {"summary": SUMMARIES, "rescale": arguments.rescale, "draws": arguments.draws}
    table = mj.abc.table(jax.random.key(1), *setting, **options)
    arguments.out.mkdir(parents=True, exist_ok=True)
    table_path(arguments).write_bytes(pickle.dumps(table))
    return table


@contextlib.contextmanager
def clock(label: str) -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.0f} s, and {cpu:.0f} s of CPU", flush=True)


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--stream", action="store_true", help="keep no table")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    truth, key = schlather(1, 3), jax.random.key(1)
    with clock("In all, with compiling"):
        z = mj.simulate(jax.random.key(0), truth, SITES, YEARS)
        if arguments.stream:
            options = {"rescale": arguments.rescale, "draws": arguments.draws}
            posterior = mj.abc.adaptive(key, truth, z, SITES, PRIORS, **options)
        else:
            with clock("First stage, with three summaries"):
                table = make_table(arguments)
            with clock("Second stage"):
                posterior = table.adaptive(key, z, summary="triplets")
    print(
        f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB\n"
    )
    print(posterior.summary(), end="\n\n")
    band = posterior.correlation([1, 2, 4, 6])
    print(band.assign(truth=truth.correlation.at_distance(band.index.to_numpy())).round(3))


if __name__ == "__main__":
    main()
