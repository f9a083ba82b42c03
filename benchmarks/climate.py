"""How often the intervals of `attribution`, and those of kriged margins, hold the truth.

    python -m benchmarks.climate {attribution,kriging} [--repeats 300]

Each repeat draws 60 years of Brown–Resnick maxima, with range 30 and smoothness 1, on a square of
side 100. `attribution` has 15 sites, at which heat shifts and rain scales with a covariate that
rises from 0 to 1. `kriging` has 40, whose GEV parameters are random fields, and 10 new ones.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import genextreme

import maxjax as mj
from benchmarks.running import repeated, show_means

MODEL, GMST = mj.BrownResnick(mj.PowerVariogram(30.0, 1.0)), np.linspace(0, 1, 60) ** 2
CLIMATES = {"gmst": 1.0}, {"gmst": 0.0}


def sample(repeat: int, count: int) -> tuple[np.random.Generator, pd.DataFrame, np.ndarray]:
    """A source of random numbers, sites, and their maxima as probabilities."""
    random = np.random.default_rng(repeat)
    sites = pd.DataFrame(random.uniform(0, 100, (count, 2)), columns=["x", "y"])
    z = np.asarray(mj.simulate(jax.random.key(repeat), MODEL, sites, len(GMST)))
    return random, sites, np.exp(-1 / z)


def attribution(repeat: int) -> dict[str, float]:
    random, _, u = sample(repeat, 15)
    loc, found = random.uniform(28, 34, 15), {}
    laws = {
        "Heat": lambda gmst: genextreme(0.2, loc + 1.5 * gmst, 1.5),
        "Rain": lambda gmst: genextreme(-0.1, loc * np.exp(0.15 * gmst), 9 * np.exp(0.15 * gmst)),
    }
    formulas = {
        "Heat": [{"loc": "0 + site + gmst", "shape": "1"}, {"loc": "gmst"}],
        "Rain": [{"scaling": "gmst", "shape": "1"}, {"scaling": "gmst"}],
    }
    for name, law in laws.items():
        maxima, level = law(GMST[:, None]).ppf(u), law(1.0).isf(1 / 20)
        with np.errstate(divide="ignore"):
            truths = 1 / 20 / law(0.0).sf(level), level - law(0.0).isf(1 / 20)
        for how, count, own in zip(("pooled", "one site"), (15, 1), formulas[name], strict=True):
            margins = mj.fit_gev(maxima[:, :count], covariates={"gmst": GMST}, **own)
            for event, given in {"period": 20, "levels": level[:count]}.items():
                table = mj.attribution(margins, *CLIMATES, **{event: given})
                for of, truth in zip(
                    ("probability_ratio", "intensity_change"), truths, strict=True
                ):
                    lower, upper, true = table[f"{of}_lower"], table[f"{of}_upper"], truth[:count]
                    holds = ((lower <= true) & (true <= upper)).mean()
                    found[f"{name}, {how}, by {event}: covers {of}"] = float(holds)
            width = (table["intensity_change_upper"] - table["intensity_change_lower"]).mean()
            found[f"{name}, {how}: width of the change"] = float(width)
    return found


def kriging(repeat: int) -> dict[str, float]:
    random, sites, u = sample(repeat, 50)
    root = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 40))
    first, second, third = (root @ random.normal(size=(50, 3))).T
    found = {}
    for name, spread, shape in [("a shape per site", 0.04, None), ("one shape", 0.0, "1")]:
        scale = 8 * np.exp(0.1 * first + 0.1 * second)
        law = genextreme(-0.1 - spread * third, 30 + 4 * first, scale)
        carried = mj.fit_gev(law.ppf(u)[:, :40], sites[:40], shape=shape).at(sites[40:])
        for period in 2, 100:
            table, truth = carried.return_level_interval(period), law.isf(1 / period)[40:]
            holds = (table["lower"] <= truth) & (truth <= table["upper"])
            found[f"{name}: covers the {period}-year level"] = float(holds.mean())
    return found


def main() -> None:
    studies = {"attribution": attribution, "kriging": kriging}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=300)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.MaxjaxWarning)
    show_means(repeated(f"climate/{arguments.study}", studies[arguments.study], arguments.repeats))


if __name__ == "__main__":
    main()
