"""ABC at Erhardt and Smith's size: 20 sites × 100 years. Each time includes compiling."""

import time

import jax

import maxjax as mj
from benchmarks import abc_choice
from benchmarks.abc_adaptive import PRIORS, SITES, YEARS, schlather
from benchmarks.timing import Timing, report


def once(work: str, function, *arguments) -> None:
    z = mj.simulate(jax.random.key(0), schlather(1, 3), SITES, YEARS)
    start = time.perf_counter()
    function(jax.random.key(1), arguments[0], z, SITES, arguments[1], progress=False)
    report(work, Timing(None, time.perf_counter() - start), note="compilation included")


CASES = {
    "abc-adaptive": lambda: once(
        "`abc.adaptive`, triplets, 2 × 100,000 draws", mj.abc.adaptive, schlather(2, 2), PRIORS
    ),
    "abc-sequential": lambda: once(
        "`abc.sequential`, the score, 6,000 draws", mj.abc.sequential, schlather(2, 2), PRIORS
    ),
    "abc-choose": lambda: once(
        "`abc.choose`, 3 × 5,000 draws", mj.abc.choose, abc_choice.MODELS, abc_choice.PRIORS
    ),
}
