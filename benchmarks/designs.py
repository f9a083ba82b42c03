"""The efficiency and cost of `efficient_design`, beside the usual designs.

Efficiency is the variance under all pairs over that under the design, in per cent, from the Godambe
matrices of 3000 Brown–Resnick fields. Those are not the fields on which a design was chosen. One
design is chosen under the truth, and one under a poor pilot: half the range, and a smoothness of 1.
"""

import itertools
import time

import jax
import numpy as np

import maxjax as mj
from benchmarks.running import show

GRID = np.array(list(itertools.product(range(9), repeat=2)), dtype=float)
DRAWS, NEAR = 3000, 0.2


def seconds(model, z, design: mj.Design) -> float:
    times = []
    for _ in range(30):
        start = time.process_time()
        mj.godambe(model, z, design, sensitivity="outer")
        times.append(time.process_time() - start)
    return min(times)


def one_row(label: str, sites: np.ndarray, range_: float, smoothness: float) -> dict[str, object]:
    truth, key = mj.BrownResnick(mj.PowerVariogram(range_, smoothness)), jax.random.key(0)
    lengths = np.linalg.norm(sites[:, None] - sites, axis=-1)[np.triu_indices(len(sites), 1)]
    poor = mj.efficient_design(key, mj.replace(truth, range=range_ / 2, smoothness=1.0), sites)
    start = time.perf_counter()
    efficient = mj.efficient_design(key, truth, sites)
    choosing = time.perf_counter() - start
    designs = {
        "Near pairs": mj.pairwise(sites, cutoff=np.quantile(lengths, NEAR)),
        "Vecchia 3, middle-out": mj.vecchia(sites, 3),
        "Vecchia 3, maximin": mj.vecchia(sites, 3, ordering="maximin"),
        "Vecchia 4, maximin": mj.vecchia(sites, 4, ordering="maximin"),
        "Efficient 3": efficient,
        "The same, poor pilot": poor,
    }

    def variances(design: mj.Design) -> np.ndarray:
        return np.diag(mj.expected_godambe(jax.random.key(1), truth, design, draws=DRAWS).cov)

    reference, z = variances(mj.pairwise(sites)), np.asarray(mj.simulate(key, truth, sites, 500))
    row: dict[str, object] = {"Sites; range, smoothness": f"{label}; {range_:g}, {smoothness:g}"}
    for name, design in designs.items():
        row[name] = "{:.0f}, {:.0f}".format(*100 * reference / variances(design))
    usual = designs["Vecchia 3, maximin"]
    row["Terms"] = f"{efficient.n_terms / usual.n_terms:.1f}"
    row["Time"] = f"{seconds(truth, z, efficient) / seconds(truth, z, usual):.1f}"
    return row | {"Seconds to choose": f"{choosing:.1f}"}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    swiss = mj.datasets.swiss_rain()[1][["x", "y"]].to_numpy()
    cases = [("9 × 9 grid", GRID, 6, 0.4), ("9 × 9 grid", GRID, 4, 1.2)]
    cases += [("Swiss stations", swiss, 20.7, 0.65), ("Swiss stations", swiss, 30, 1.2)]
    show([one_row(*case) for case in cases])


if __name__ == "__main__":
    main()
