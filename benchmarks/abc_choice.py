"""How often `abc.choose` finds the true family at 20 sites × 100 years, and its calibration.

The test data sets are drawn afresh from the priors.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from benchmarks.abc_adaptive import SITES, YEARS, clock
from benchmarks.running import show

MODELS = {
    "Schlather": mj.Schlather(mj.PoweredExponential(3.0, 1.0)),
    "Brown–Resnick": mj.BrownResnick(mj.PowerVariogram(3.0, 1.0)),
    "Smith": mj.Smith(4 * np.eye(2)),
}
BOUNDS = {
    "Schlather": {"range": (0.5, 10.0), "smoothness": (0.1, 2.0)},
    "Brown–Resnick": {"range": (0.5, 10.0), "smoothness": (0.1, 2.0)},
    "Smith": {"cov[0,0]": (0.5, 25.0), "cov[1,1]": (0.5, 25.0)},
}
PRIORS = {m: {p: tfd.Uniform(*ends) for p, ends in own.items()} for m, own in BOUNDS.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000, help="data sets from each family")
    repeats = parser.parse_args().repeats
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.PosteriorWarning)
    with clock("choose"):
        z = mj.simulate(jax.random.key(0), MODELS["Smith"], SITES, YEARS)
        choice = mj.abc.choose(jax.random.key(1), MODELS, z, SITES, PRIORS)
    random, rows, warned = np.random.default_rng(0), [], 0
    for number in range(repeats * len(MODELS)):
        truth = list(MODELS)[number % len(MODELS)]
        values = {name: random.uniform(*ends) for name, ends in BOUNDS[truth].items()}
        model = mj.replace(MODELS[truth], **values)
        found = choice.for_data(mj.simulate(jax.random.key(2 + number), model, SITES, YEARS))
        warned += len(found.notes) > len(choice.notes)
        for name, probability in found.probabilities.items():
            rows.append({"truth": truth, "true": name == truth, "p": probability})
            rows[-1]["best"] = name == found.best
    table = pd.DataFrame(rows)
    right = table[table["true"]].groupby("truth", sort=False)["best"].mean()
    show([{**(100 * right).round(1), "All": f"{100 * right.mean():.1f}", "Warned": warned}])
    bins = table.groupby(pd.cut(table["p"], [0, 0.02, 0.2, 0.4, 0.6, 0.8, 0.98, 1]), observed=True)
    show(
        [
            {"Probability": str(span), "Count": len(own), "Mean": f"{own['p'].mean():.3f}"}
            | {"Share that are true": f"{own['true'].mean():.3f} ± {own['true'].sem():.3f}"}
            for span, own in bins
        ]
    )


if __name__ == "__main__":
    main()
