"""Annual maxima of a daily grid with 4 GB of values, in a file for each year.

    python -m benchmarks.large_grid [--years 30] [--side 303] [--compress]

The files are written to a temporary folder, and deleted afterwards. Each case runs in a process
of its own, whose peak resident memory includes the imports.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd


def write(folder: Path, years: int, side: int, compress: bool) -> np.ndarray:
    """The files, and NumPy's maxima of the cells that are not sea."""
    import xarray as xr

    random, axis, maxima = np.random.default_rng(0), np.arange(side) / 10, []
    encoding = {"tas": {"zlib": True, "complevel": 1, "chunksizes": (1, side, side)}}
    for year in range(1991, 1991 + years):
        dates = pd.date_range(f"{year}-01-01", f"{year}-12-31")
        values = 280 + 5 * random.standard_normal((len(dates), side, side), np.float32)
        values[:, :, : side // 10] = np.nan
        maxima.append(values[:, :, side // 10 :].max(axis=0).ravel())
        grid = xr.DataArray(values, {"time": dates, "lat": 35 + axis, "lon": axis}, name="tas")
        grid.to_netcdf(folder / f"tas_{year}.nc", encoding=encoding if compress else None)
    return np.array(maxima)


def measure(case: str, files: list[str]) -> tuple[np.ndarray, float, float, float]:
    """The maxima, the seconds taken, and the peak in bytes after the imports and at the end."""
    import xarray  # noqa: F401

    import maxjax as mj
    from maxjax.cli.arguments import parser
    from maxjax.cli.inputs import read_inputs

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    before, start = peak(), time.perf_counter()
    if case == "command":
        maxima = read_inputs(parser().parse_args(["fit", *files]))[0]
    else:
        maxima = mj.block_maxima(mj.read_series(files, lazy=case == "lazy")[0])
    return maxima.to_numpy(), time.perf_counter() - start, before, peak()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=30)
    parser.add_argument("--side", type=int, default=303)
    parser.add_argument("--compress", action="store_true")
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        expected = pool.submit(write, Path(folder), **vars(options)).result()
        files = sorted(map(str, Path(folder).iterdir()))
        for case, used in {"lazy": files, "command": files, "in memory": files[:3]}.items():
            maxima, seconds, before, peak = pool.submit(measure, case, used).result()
            np.testing.assert_array_equal(maxima, expected[: len(used)])
            count = 365.25 * len(used) * options.side**2
            print(
                f"{case}: {4 * count / 1e9:.2f} GB of float32 in {len(used)} files, "
                f"{seconds:.0f} s, peak {peak / 1e9:.2f} GB; beyond the imports, "
                f"{(peak - before) / count:.2f} bytes a value"
            )


if __name__ == "__main__":
    main()
