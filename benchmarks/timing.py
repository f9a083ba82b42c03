"""How the speed benchmarks time a call and print a row."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd

HEADER = (
    "| Work | Compile (s) | Compiled (s) | Beside | Its time (s) | Ratio | Note |\n"
    "| --- | ---: | ---: | --- | ---: | ---: | --- |"
)


class Timing(NamedTuple):
    compile: float | None
    seconds: float
    result: Any = None


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """The median of some calls, and by how much a first call, which compiles, exceeds it."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    median = statistics.median(seconds[1:])
    return Timing(seconds[0] - median if seconds[0] > median else None, median, result)


def rounded(value: float) -> str:
    """To two significant digits, which is all that a shared machine repeats."""
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 9.95 else f"{value:#.2g}"


def report(work: str, ours: Timing, peer: str = "", theirs: float | None = None, note="") -> None:
    """One row. The ratio is the other time over ours; a peer with no time is absent."""
    beside = ["absent" if peer else "", ""]
    if theirs is not None:
        beside = [rounded(theirs), rounded(theirs / ours.seconds)]
    compiling = "" if ours.compile is None else rounded(ours.compile)
    cells = [work, compiling, rounded(ours.seconds), peer, *beside, note]
    print(f"| {' | '.join(cells)} |", flush=True)


def grid_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    """100 Brown–Resnick fields on a 10 × 10 grid, and the grid."""
    folder = Path(__file__).parents[1] / "tests" / "reference"
    z, sites = (
        pd.read_csv(folder / f"grid_{part}.csv", index_col=0) for part in ("frechet", "sites")
    )
    return z, sites
