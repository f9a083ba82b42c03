"""Erhardt and Smith's models A to F: the error (13) of the correlation, beside their Tables 1, 2.

ABC is by rejection from one table, which `abc_adaptive` leaves or this makes. All data sets
share its 20 sites. Finished data sets are kept, so a run can be stopped and continued, and one with
--no-rescale adds its rows to the others. The samplers that simulate afresh for each data set run on
the first few, and are compared on those.
"""

import json
import pickle
import time
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import gammaln, kve

import maxjax as mj
from benchmarks import abc_adaptive as setting
from benchmarks.running import show

MODELS = {"A": (0.5, 1), "B": (1, 1), "C": (1, 3), "D": (3, 1), "E": (3, 3), "F": (5, 3)}
PAPER = {
    "Table 1: madogram": "99 ± 68, 207 ± 81, 314 ± 104, 98 ± 38, 385 ± 208, 269 ± 92",
    "Table 1: pairwise": "45 ± 27, 262 ± 102, 272 ± 37, 284 ± 155, 555 ± 241, 645 ± 174",
    "Table 1: triplets": "15 ± 9, 125 ± 77, 103 ± 46, 99 ± 69, 287 ± 100, 70 ± 41",
    "Table 2: adaptive": "217 ± 23, 115 ± 33, 76 ± 17, 395 ± 26, 238 ± 11, 79 ± 6",
    "Table 1: likelihood": "26 ± 13, 146 ± 121, 140 ± 43, 163 ± 74, 283 ± 105, 485 ± 374",
    "Table 2: likelihood": "265 ± 134, 330 ± 36, 162 ± 33, 225 ± 44, 158 ± 7, 47 ± 8",
}


def matern(h: np.ndarray, range: np.ndarray, smoothness: np.ndarray) -> np.ndarray:
    """SciPy's, so that the score does not rest on the code that is scored."""
    x, nu = h / range, smoothness
    return np.exp((1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(x) - x) * kve(nu, x)


def error(truth: tuple[float, float], samples: dict, weights: np.ndarray) -> float:
    """∫ (ρ − pointwise mean)² dh where ρ ≥ 0.1, by Gauss and Legendre's rule."""
    reach = brentq(lambda h: matern(h, *truth) - 0.1, 1e-3, 100)
    nodes, spans = np.polynomial.legendre.leggauss(32)
    h = reach * (nodes + 1) / 2
    curves = matern(h, *(np.reshape(samples[name], (-1, 1)) for name in setting.PRIORS))
    return float(reach / 2 * spans @ (matern(h, *truth) - weights @ curves) ** 2)


def estimators(table: "mj.abc.Table", keep: int, orders: list[int], rescale: bool) -> dict:
    """Each gives samples, weights and whether it ended well. None starts from the truth."""
    start, pairs = setting.schlather(2, 2), mj.pairwise(setting.SITES)
    efficient = mj.efficient_design(jax.random.key(0), start, setting.SITES, order=4)

    def by_likelihood(key, z, design=pairs):
        bounds = dict.fromkeys(setting.PRIORS, (0, 10))
        fit = mj.fit(start, z, design, bounds=bounds, sensitivity="outer", progress=False)
        return fit.params, np.ones(1), bool(fit.converged)

    def by_abc(summary):
        return lambda key, z: parts(table.rejection(z, summary=summary, keep=keep))

    def name(summary):
        return f"ABC, {summary}" + ("" if rescale or summary == "madogram" else ", not rescaled")

    def by_vecchia(design):
        options = {"ess": 100, "sensitivity": "outer", "progress": False}
        return lambda key, z: parts(mj.posterior(key, start, z, design, setting.PRIORS, **options))

    def by_efficient(key, z):
        return by_likelihood(key, z, efficient)

    def adaptive(key, z):
        return parts(table.adaptive(key, z, summary="triplets", progress=False))

    def sequential(key, z):
        return parts(
            mj.abc.sequential(key, start, z, setting.SITES, setting.PRIORS, progress=False)
        )

    def regressed(key, z):
        return parts(table.rejection(z, summary="triplets", keep=5 * keep, regression=True))

    def parts(posterior):
        return posterior.samples, posterior.weights, posterior.reliable

    return {
        "pairwise likelihood": by_likelihood,
        **{name(summary): by_abc(summary) for summary in setting.SUMMARIES},
        **{
            f"Vecchia posterior, order {d}": by_vecchia(mj.vecchia(setting.SITES, d))
            for d in orders
        },
        "efficient design, order 4": by_efficient,
        name("triplets") + ", regression": regressed,
        name("adaptive"): adaptive,
        "ABC, sequential": sequential,
    }


def main() -> None:
    parser = setting.table_parser(__doc__)
    parser.add_argument("--keep", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=30, help="data sets for each model")
    parser.add_argument("--orders", type=int, nargs="*", default=[3], help="of Vecchia")
    parser.add_argument("--adaptive", type=int, default=0, help="data sets for that sampler")
    parser.add_argument("--sequential", type=int, default=0, help="data sets for that sampler")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.MaxjaxWarning)
    path = setting.table_path(arguments)
    table = pickle.loads(path.read_bytes()) if path.exists() else setting.make_table(arguments)
    methods = estimators(table, arguments.keep, arguments.orders, arguments.rescale)

    log = arguments.out / f"abc-errors-{arguments.draws}-{arguments.keep}.jsonl"
    rows = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
    done = {(row["repeat"], row["model"], row["method"]) for row in rows}
    for repeat in range(arguments.repeats):
        for number, (name, truth) in enumerate(MODELS.items()):
            keys = jax.random.split(jax.random.key(1000 * (number + 1) + repeat))
            z = np.asarray(mj.simulate(keys[0], setting.schlather(*truth), setting.SITES, 100))
            for method in (m for m in methods if (repeat, name, m) not in done):
                if repeat >= getattr(arguments, method.split(", ")[:2][-1], np.inf):
                    continue
                began = time.process_time()
                samples, weights, sound = methods[method](keys[1], z)
                row = {"repeat": repeat, "model": name, "method": method, "sound": sound}
                row |= {"error": error(truth, samples, weights), "cpu": time.process_time() - began}
                rows.append(row)
                with log.open("a") as file:
                    print(json.dumps(row), file=file)
    report(pd.DataFrame(rows).query(f"repeat < {arguments.repeats}"))


def report(results: pd.DataFrame) -> None:
    heads = {name: f"{name} {truth}" for name, truth in MODELS.items()}
    lines = []
    for method, part in results.groupby("method", sort=False):
        errors = (1e4 * part["error"]).groupby(part["model"]).agg(["mean", "sem"])
        cells = {heads[name]: f"{mean:.0f} ± {sem:.0f}" for name, (mean, sem) in errors.iterrows()}
        lines.append({"Error × 10⁴": method} | cells)
        flagged = f"{(~part['sound']).sum()} of {len(part)} flagged (and kept)"
        print(f"{method}: {flagged}; median {part['cpu'].median():.2f} s of CPU")
    for source, figures in PAPER.items():
        cells = dict(zip(heads.values(), figures.split(", "), strict=True))
        lines.append({"Error × 10⁴": f"*{source}*"} | cells)
    show(lines)
    wide = 1e4 * results.pivot(index=["model", "repeat"], columns="method", values="error")
    for method in wide.columns[wide.isna().any()]:
        shared = wide[wide[method].notna()].dropna(axis=1)
        print(f"On the {len(shared)} data sets of {method}:", shared.mean().round().to_dict())
    random, theirs = np.random.default_rng(0), PAPER["Table 1: triplets"].split(", ")
    for name, figure in zip(MODELS, theirs, strict=True):
        fives = random.choice(wide.loc[name, "ABC, triplets"], (100_000, 5)).mean(axis=1)
        chance = np.mean(fives <= float(figure.split()[0]))
        print(f"{name}: five of our triplets' errors average {figure} or less: {chance:.1%}")


if __name__ == "__main__":
    main()
