"""How well conditional draws are calibrated, and how long prediction takes.

    python -m benchmarks.prediction {ranks,swiss,vecchia} [--repeats 200]

`ranks` simulates a ring of sites and its centre, hides the centre, and draws it given the ring;
small rings take five times the repeats. `swiss` leaves out each Swiss station in turn.
`vecchia` measures the error of approximate fields. Finished repeats are kept.
"""

import argparse
import resource
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import maxjax as mj
from benchmarks import peers
from benchmarks.running import repeated, show
from benchmarks.timing import report, timed

KEY = jax.random.key(0)
POWER = mj.PowerVariogram(2.0, 0.8)
MODELS = {
    "Brown–Resnick": mj.BrownResnick(POWER),
    "Geometric Gaussian": mj.GeometricGaussian(mj.Exponential(6.0), 4.0),
    "Extremal-t": mj.ExtremalT(mj.Exponential(4.0), 2.5),
    "Schlather": mj.Schlather(mj.Exponential(2.0)),
    "Tukey, a > 0": mj.Tukey(mj.Exponential(2.0), 0.5, 1.0),
    "Tukey, a < 0": mj.Tukey(mj.Exponential(2.0), -1.0, 3.0),
    "Logistic": mj.Logistic(0.6),
    "Smith": mj.Smith(2 * np.eye(2)),
    "Two variables": mj.ExtremalT(mj.Separable(mj.Exponential(4.0), 0.8), 2.0),
    "Inverted": mj.Inverted(mj.BrownResnick(POWER)),
}
DRAWS = 32


def ring(count: int, variables: int = 1) -> mj.Sites:
    """Sites on a circle, and then its centre."""
    angles = 2 * np.pi * np.arange(count) / count
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    return mj.Sites(points, np.arange(count + 1) % variables)


def hidden_rank(model, sites: mj.Sites, repeat: int, given: int | None = None) -> dict[str, float]:
    """The rank of the last site's value, made continuous, among draws given the first others."""
    keys, count = jax.random.split(jax.random.key(repeat)), len(sites) - 1
    z, used = np.asarray(mj.simulate(keys[0], model, sites, 1))[0], np.arange(given or count)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mj.ConvergenceWarning)
        where = sites.take(used), sites.take(np.array([count]))
        draws = np.asarray(mj.simulate_conditional(keys[1], model, z[used], *where, DRAWS))
    # One of Smith's storms may attain all three sites, and then fixes the value.
    tied = np.isclose(draws, z[-1], rtol=1e-6, atol=0)
    share = np.random.default_rng(repeat).random()
    rank = (((draws < z[-1]) & ~tied).sum() + share * (1 + tied.sum())) / (DRAWS + 1)
    logs = np.log(z[:-1])
    summaries = {"mean": logs.mean(), "first": logs[0], "rest": logs.mean() - logs[0]}
    return {"rank": rank, "unmixed": len(caught)} | summaries


def p_values(table: pd.DataFrame) -> tuple[float, float]:
    """For uniform ranks, and by Bonferroni for ranks that are independent of the given values."""
    given = table[["mean", "first", "rest"]].loc[:, lambda own: own.std() > 0]
    sides = table["rank"], abs(table["rank"] - 0.5)
    tests = [stats.spearmanr(side, given[name]).pvalue for side in sides for name in given]
    return stats.kstest(table["rank"], "uniform").pvalue, min(1, min(tests) * len(tests))


def ranks(repeats: int) -> None:
    cases = {name: (model, None) for name, model in MODELS.items()}
    cases["Brown–Resnick, given one site alone"] = MODELS["Brown–Resnick"], 1
    rows = []
    for number, (name, (model, given)) in enumerate(cases.items()):
        row, unmixed = {"Model": name}, 0
        for label, count in {"1 site": 1, "4 sites": 4, "25 sites": 25}.items():
            if name == "Smith" and count > 1:
                count = 3 if count == 4 else 0
            row[label] = "no density"
            if count:
                sites = ring(count, 2 if name == "Two variables" else 1)
                table = repeated(
                    f"ranks/{number}-{count}",
                    lambda i, m=model, s=sites, g=given, n=number: hidden_rank(
                        m, s, n << 16 | i, g
                    ),
                    repeats if count > 4 else 5 * repeats,
                )
                row[label] = "{:.2g}, {:.2g}".format(*p_values(table))
                unmixed += table["unmixed"].sum()
        rows.append(row | {"Warnings": unmixed})
    print("p-values for uniform ranks, and for ranks that are independent of the given values")
    show(rows)


def swiss_fit() -> tuple[pd.DataFrame, pd.DataFrame, mj.Fit]:
    maxima, sites = mj.datasets.swiss_rain()
    model, margins = mj.BrownResnick(mj.PowerVariogram(20.0, 1.0)), mj.fit_gev(maxima, sites)
    design = mj.vecchia(sites, 4, ordering="maximin")
    return maxima, sites, mj.fit(model, maxima, design, margins=margins, joint=False)


def swiss(_: int) -> None:
    maxima, sites, fit = swiss_fit()
    rows = []
    for name, carried in {"The station's own": False, "Kriged from the others": True}.items():
        checks = mj.leave_one_out(fit, maxima, sites, carried=carried)
        inside = checks["pit"].between(0.05, 0.95).mean()
        scores = {"Score": checks["score"], "Margins alone": checks["margins_score"]}
        finite = np.isfinite(checks["margins_score"])
        rows.append(
            {"Margins": name, "In 90% intervals": f"{inside:.1%}"}
            | {label: f"{score[finite].mean():.3f}" for label, score in scores.items()}
            | {"Beyond the support": (~finite).sum()}
        )
    show(rows)


def vecchia(repeats: int) -> None:
    """1 / max over a pair is exponential with rate θ. Pairs are pooled, and fields independent."""
    points, rows = np.random.default_rng(0).uniform(0, 100, (2000, 2)), []
    pairs = np.transpose(np.triu_indices(len(points), 1))[::20]
    h = np.linalg.norm(np.subtract(*points[pairs.T]), axis=1)
    bins = {"0–2": h <= 2, "2–10": (h > 2) & (h <= 10), "10–40": (h > 10) & (h <= 40)}
    for smoothness in 0.5, 1.0, 1.5:
        model = mj.BrownResnick(mj.PowerVariogram(10.0, smoothness))
        theta = 2 * stats.norm.cdf(np.sqrt((h / 10) ** smoothness / 2))
        u = np.exp(-1 / np.asarray(mj.simulate(KEY, model, points, repeats, method="vecchia")))
        errors = {"Mean of F(z)": u.mean(axis=1) - 0.5}
        for name, own in bins.items():
            madograms = np.array([abs(np.subtract(*row[pairs[own].T])) / 2 for row in u])
            # The F-madogram is (θ − 1) / 2(θ + 1), whose slope is 1 / (θ + 1)².
            t = theta[own]
            errors[f"θ at {name}"] = ((madograms - (t - 1) / (t + 1) / 2) * (t + 1) ** 2).mean(1)
        cells = {name: f"{e.mean():.4f} ± {stats.sem(e):.4f}" for name, e in errors.items()}
        rows.append({"Smoothness": smoothness} | cells)
    show(rows)


def grid_over(sites: pd.DataFrame, side: int) -> pd.DataFrame:
    axes = {name: np.linspace(sites[name].min(), sites[name].max(), side) for name in "xy"}
    return pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)


def given_ten() -> None:
    """Five data sets, since the time of either sampler depends on the values."""
    points, model = np.random.default_rng(0).uniform(0, 10, (60, 2)), mj.PowerVariogram(3.0, 1.0)
    z = np.asarray(mj.simulate(KEY, model := mj.BrownResnick(model), points[:10], 5))
    timing = timed(
        lambda: [
            mj.simulate_conditional(KEY, model, row, points[:10], points[10:], 20) for row in z
        ]
    )
    call = 'condrmaxstab(20, new, old, z[{}, ], cov.mod = "brown", range = 3, smooth = 1)'
    calls = [call.format(row + 1) for row in range(len(z))]
    theirs = peers.spatial_extremes(calls, new=points[10:], old=points[:10], z=z)
    timing = timing._replace(seconds=timing.seconds / len(z))
    report("20 fields at 50 sites, given 10", timing, "SpatialExtremes", theirs)


def wettest_summer() -> None:
    maxima, sites, fit = swiss_fit()
    summer, grid = maxima.loc[maxima.mean(axis=1).idxmax()], grid_over(sites, 50)
    timing = timed(lambda: mj.simulate_conditional(KEY, fit, summer, sites, grid, 100), 1)
    report("100 fields at 2,500 points, given the 79 Swiss stations", timing)
    grid = grid_over(sites, 100)
    report("`predict` at 10,000 points", timed(lambda: mj.predict(fit, summer, sites, grid), 3))


def large_field(method: str) -> None:
    points = np.indices((256, 256), dtype=float).reshape(2, -1).T
    where = "a 256 × 256 grid"
    if method == "vecchia":
        points, where = np.random.default_rng(0).uniform(0, 256, points.shape), "65,536 sites"
    model = mj.BrownResnick(mj.PowerVariogram(30.0, 1.0))
    keys = iter(jax.random.split(KEY, 4))
    timing = timed(
        lambda: mj.simulate(next(keys), model, points, 1, method=method),
        3 if method == "circulant" else 1,
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    report(f'One Brown–Resnick field, {where}, `"{method}"`', timing, note=f"peak {peak:.1f} GB")


CASES = {
    "conditional-10": given_ten,
    "conditional-swiss": wettest_summer,
    "simulate-circulant": lambda: large_field("circulant"),
    "simulate-vecchia": lambda: large_field("vecchia"),
}


def main() -> None:
    studies = {"ranks": ranks, "swiss": swiss, "vecchia": vecchia}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=200)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    studies[arguments.study](arguments.repeats)


if __name__ == "__main__":
    main()
