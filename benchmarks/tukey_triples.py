"""What triples gain for Tukey's process, at 20 of Xu and Genton's sites.

Efficiency is the variance under all pairs over that under the design, in per cent, for a, b and the
range. The variances are Godambe's, from 1000 fields that all the designs share.
"""

import jax
import numpy as np

import maxjax as mj
from benchmarks.running import show


def one_row(a: float, side: float) -> dict[str, object]:
    cells = np.random.default_rng(0).choice(15 * 15, 20, replace=False)
    sites = np.column_stack(np.divmod(cells, 15)) * side / 14
    model = mj.Tukey(mj.Matern(3.0, 0.3), a, 1.0)
    z = mj.simulate(jax.random.key(0), model, sites, 1000)
    designs = {
        "All pairs": mj.pairwise(sites),
        "The 60 nearest pairs": mj.composite(sites, 2, terms=60),
        "Vecchia 3, maximin": mj.vecchia(sites, 3, ordering="maximin"),
        "The 40 narrowest triples": mj.composite(sites, 3, terms=40),
    }
    variances = {
        name: mj.godambe(model, z, design, fixed="smoothness", sensitivity="outer").stderr
        for name, design in designs.items()
    }
    pairs = variances.pop("All pairs")
    return {"a": a} | {
        name: ", ".join(f"{100 * (pairs[p] / own[p]) ** 2:.0f}" for p in ("a", "b", "range"))
        for name, own in variances.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    show([one_row(-0.5, 7.42), one_row(0.5, 6.62)])
