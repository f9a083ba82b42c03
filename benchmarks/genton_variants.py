"""Other readings of the estimators in Genton, Padoan and Sang's Table 1, at (30, 0.5, 0.8).

Least squares is written afresh here with SciPy and the closed form of θ, so that its first rows
check `fit_least_squares` too. The repeats are those of `genton_table1`.
"""

import functools

import jax
import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr
from scipy.stats import rankdata

import maxjax as mj
from benchmarks.genton_table1 import FIELDS, REFERENCE, draw_sites, in_papers_parameters, percent
from benchmarks.running import show, studies, study_parser

ALPHA, KAPPA, LAMBDA = 30.0, 0.5, 0.8
TRUTH = mj.BrownResnick(
    mj.CrossVariogram(mj.PowerVariogram(ALPHA * 2 ** (1 / KAPPA), KAPPA), LAMBDA)
)


def by_least_squares(sites, statistic, margins, z, weights=None, limit=np.inf, clip=False):
    i, j = np.triu_indices(len(sites), 1)
    h = np.linalg.norm(sites.coords[i] - sites.coords[j], axis=1)
    crossed, z = sites.variable[i] != sites.variable[j], np.asarray(z)
    if margins == "ranks":
        z = -1 / np.log(rankdata(z, axis=0) / (len(z) + 1))
    elif margins == "rescaled":
        z = z * (1 / z).mean(axis=0)
    if statistic == "θ":
        terms = 1 / np.maximum(z[:, i], z[:, j])
        found, spread = 1 / terms.mean(axis=0), terms.std(axis=0) / terms.mean(axis=0) ** 2
        found = found.clip(1, 2) if clip else found
    else:
        terms = abs(np.exp(-1 / z[:, i]) - np.exp(-1 / z[:, j])) / 2
        found, spread = terms.mean(axis=0), terms.std(axis=0)
    roots = {None: 1.0, "variance": 1 / spread, "distance": (5 + h) ** -0.5}[weights]

    def residuals(x):
        theta = 2 * ndtr(np.sqrt(crossed * x[2] ** 2 + (h / np.exp(x[0])) ** x[1]) / 2)
        return roots * (found - (theta if statistic == "θ" else theta / (theta + 1) - 0.5))

    bounds = [-np.inf, 0.01, 0], [np.log(limit), 2, np.inf]
    x = least_squares(residuals, [np.log(ALPHA), KAPPA, LAMBDA], bounds=bounds).x
    return {"range": np.exp(x[0]) * 2 ** (1 / x[1]), "smoothness": x[1], "cross": x[2]}


def with_known_cross(design, z):
    fit = mj.fit(TRUTH, z, design, fixed="cross", sensitivity="outer", progress=False)
    return fit.params | {"cross": LAMBDA}


def estimators(key) -> dict[str, object]:
    sites, found = draw_sites(2, 35, key), {}
    for statistic, usual, others in [
        ("θ", "rescaled", ["known", "ranks"]),
        ("F-madogram", "known", ["ranks", "rescaled"]),
    ]:
        estimator = functools.partial(by_least_squares, sites, statistic)
        found[f"{statistic}, as maxjax"] = functools.partial(estimator, usual)
        for margins in others:
            found[f"{statistic}, margins {margins}"] = functools.partial(estimator, margins)
        for weights in ("variance", "distance"):
            weighted = functools.partial(estimator, usual, weights=weights)
            found[f"{statistic}, weights by {weights}"] = weighted
        found[f"{statistic}, α at most 45"] = functools.partial(estimator, usual, limit=45)
    found["θ, cut to [1, 2]"] = functools.partial(by_least_squares, sites, "θ", "known", clip=True)
    return {
        REFERENCE: mj.weighted_triplewise(sites),
        **found,
        "2-C, as maxjax": mj.cross_pairwise(sites),
        "2-C, with colocated pairs": mj.cross_pairwise(sites, colocated=True),
        "2-C, λ known": functools.partial(with_known_cross, mj.cross_pairwise(sites)),
    }


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    arguments = parser.parse_args()
    options = {"n": FIELDS, "repeats": arguments.repeats, "guess": False, "sensitivity": None}
    with studies(arguments) as run:
        table = run("genton/variants", jax.random.key(0), TRUTH, estimators, **options)
    summary = mj.study_summary(in_papers_parameters(table), converged_only=False)
    rows = []
    for name in table["design"].unique():
        own = summary.loc[name]
        cells = {f"RE {name}": percent(row, "efficiency") for name, row in own.iterrows()}
        rows.append({"Estimator": name, **cells, "RMSE α": f"{own.loc['α', 'rmse']:.1f}"})
    show(rows)


if __name__ == "__main__":
    main()
