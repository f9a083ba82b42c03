"""How often the intervals of a fit to exceedances hold the truth, and how long such fits take.

    python -m benchmarks.thresholds [--repeats 200]

Each repeat draws 10 sites on a square of side 100, and 30 summers of 90 days from Brown–Resnick
with range 30 and smoothness 1, or from a process that is made from it. The days are independent,
or each is there three times in a row. The threshold is 0.95. Max-stable and inverted days get
generalised Pareto margins, which are fitted. Storms are fitted on their own scale.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

import maxjax as mj
from benchmarks import peers
from benchmarks.running import repeated, show
from benchmarks.timing import report, timed

TRUTH = mj.BrownResnick(mj.PowerVariogram(30.0, 1.0))
DAYS = pd.DatetimeIndex(
    [d for y in range(1991, 2021) for d in pd.date_range(f"{y}-06", periods=90)]
)
MODELS = {
    "Censored": TRUTH,
    "Inverted": mj.Inverted(TRUTH),
    "Pareto, maximum": mj.Pareto(TRUTH, "max"),
    "Pareto, mean": mj.Pareto(TRUTH, "mean"),
}


def one_fit(name: str, copies: int, repeat: int) -> dict[str, float]:
    model, sites = MODELS[name], np.random.default_rng(repeat).uniform(0, 100, (10, 2))
    z = np.asarray(mj.simulate(jax.random.key(repeat), model, sites, len(DAYS)))
    data = pd.DataFrame(z[np.arange(len(DAYS)) // copies], DAYS)
    design, options = mj.censored(mj.pairwise(sites), 0.95), {"progress": False}
    if not isinstance(model, mj.Pareto):
        data = 40 * ((-np.expm1(-1 / data)) ** -0.1 - 1)
        options["margins"] = mj.fit_gpd(data, sites, threshold=0.95)
    elif model.risk == "mean":
        data, design = mj.events(data, threshold=0.95), mj.vecchia(sites, 10)
    fit = mj.fit(model, data, design, **options)
    found = {name: float(value) for name, value in fit.params.items()}
    for parameter, truth in mj.parameters(TRUTH).items():
        lower, upper = fit.conf_int()[parameter]
        found[f"covers {parameter}"] = 100.0 * bool(lower <= truth <= upper)
    if "margins" in options:
        other = MODELS["Inverted" if model is TRUTH else "Censored"]
        ranked = mj.compare({"true": fit, "other": mj.fit(other, data, design, **options)})
        found["CLIC picks it"] = 100.0 * (ranked.index[0] == "true")
    return found


def heat() -> None:
    series, sites = mj.datasets.australian_heat()
    design = mj.censored(mj.pairwise(sites), 0.98)
    plain = mj.BrownResnick(mj.PowerVariogram(300.0, 1.5))
    for name, model in {"Brown–Resnick": plain, "inverted": mj.Inverted(plain)}.items():
        timing = timed(lambda m=model: mj.fit(m, series, design, margins="ranks", progress=False))
        report(f"Australian heat, censored pairs, {name}", timing, note=_outcome(timing.result))


def colorado() -> None:
    series, sites = mj.datasets.colorado_rain()
    tails = timed(lambda: mj.fit_gpd(series, sites))
    report(f"`fit_gpd`, Colorado rain, {len(sites)} sites × {len(series)} days", tails)
    model = mj.BrownResnick(mj.PowerVariogram(30.0, 1.0))
    design = mj.censored(mj.vecchia(sites, 4, ordering="maximin"), 0.98)
    timing = timed(lambda: mj.fit(model, series, design, margins=tails.result, progress=False), 1)
    report("Colorado rain, censored Vecchia of order 4", timing, note=_outcome(timing.result))


def mean_risk() -> None:
    sites = np.indices((100, 100), dtype=float).reshape(2, -1).T
    truth = mj.Pareto(mj.BrownResnick(mj.PowerVariogram(10.0, 1.0)), "mean")
    storms = mj.simulate(jax.random.key(0), truth, sites, 200, method="circulant")
    start, design = (
        mj.replace(truth, range=20.0, smoothness=1.3),
        mj.vecchia(sites, 21, ordering="maximin"),
    )
    timing = timed(lambda: mj.fit(start, storms, design, progress=False), 1)
    work = "Mean risk, 20 neighbours, 10,000 sites × 200 events"
    report(work, timing, note=f"{_outcome(timing.result)}; the truth is 10 and 1")


def plain_pairs(z: np.ndarray, gamma: np.ndarray, pairs: np.ndarray, u: float) -> float:
    """The censored Hüsler–Reiss pairs in NumPy, with one value for a pair's quiet rows."""
    total = 0.0
    for (i, j), a in zip(pairs, np.sqrt(2 * gamma), strict=True):
        x, y = np.maximum(z[(z[:, i] > u) | (z[:, j] > u)][:, [i, j]], u).T
        w, v = a / 2 + np.log(y / x) / a, a / 2 - np.log(y / x) / a
        first, second = log_ndtr(w) - 2 * np.log(x), log_ndtr(v) - 2 * np.log(y)
        joint = -(w**2) / 2 - np.log(np.sqrt(2 * np.pi) * a * x**2 * y)
        logs = np.select([y == u, x == u], [first, second], np.logaddexp(first + second, joint))
        total += (logs - ndtr(w) / x - ndtr(v) / y).sum() - (len(z) - len(x)) * 2 * ndtr(a / 2) / u
    return total


def likelihoods() -> None:
    series, sites = mj.datasets.australian_heat()
    z, design = mj.rank_frechet(series.to_numpy()), mj.censored(mj.pairwise(sites), 0.98)
    model, pairs = mj.BrownResnick(mj.PowerVariogram(358.0, 1.6)), np.asarray(design.subsets)
    gamma = np.asarray(model.variogram.matrix(sites))[*pairs.T]
    ours = timed(lambda: mj.log_likelihood(model, z, design))
    theirs = timed(lambda: plain_pairs(np.asfortranarray(z), gamma, pairs, -1 / np.log(0.98)))
    note = f"{ours.result:.3f}; theirs {theirs.result:.3f}"
    report("Censored pairs of the Australian heat", ours, "NumPy", theirs.seconds, note)
    points, pareto = np.random.default_rng(0).uniform(0, 100, (5, 2)), mj.Pareto(TRUTH)
    storms = np.asarray(mj.simulate(jax.random.key(0), pareto, points, 1000))
    design = mj.censored(mj.full(points), float(np.exp(-1)))
    ours = timed(lambda: mj.log_likelihood(pareto, storms, design))
    seconds, value = peers.mvpot_censored(storms, points, 30.0, 1.0) or (None, np.nan)
    note = f"{ours.result:.2f}; theirs {value:.2f}"
    report("Censored Pareto likelihood, 5 sites × 1000 storms", ours, "mvPot", seconds, note)


def _outcome(fit: mj.Fit) -> str:
    values = ", ".join(f"{name} {value:.6g}" for name, value in fit.params.items())
    return f"{values}; {fit.log_likelihood:.2f}"


CASES = {
    "censored-likelihoods": likelihoods,
    "fit-heat": heat,
    "fit-colorado": colorado,
    "fit-mean-risk": mean_risk,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=200)
    repeats, rows = parser.parse_args().repeats, []
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.MaxjaxWarning)
    for number, name in enumerate(MODELS):
        for days, copies in {"independent": 1, "repeated": 3}.items():
            folder = f"thresholds/{number}-{days}"
            table = repeated(folder, lambda i, n=name, c=copies: one_fit(n, c, i), repeats)
            means = {"CLIC picks it": ""} | table.mean().map("{:.3g}".format).to_dict()
            rows.append({"Model": name, "Days": days} | dict(sorted(means.items(), reverse=True)))
    show(rows)


if __name__ == "__main__":
    main()
