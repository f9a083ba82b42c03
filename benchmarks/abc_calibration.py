"""Are the posteriors right? Against exact ones, and by the coverage of their 90% intervals."""

import argparse
import warnings

import jax
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from benchmarks.abc_adaptive import clock
from benchmarks.running import show

SITES = np.random.default_rng(0).uniform(0, 6, (36, 2))
TRUTH = {"range": 4.0, "smoothness": 1.0}
PRIORS = {"range": tfd.LogNormal(1.0, 1.0), "smoothness": tfd.Uniform(0.0, 2.0)}
MODEL = mj.BrownResnick(mj.PowerVariogram(**TRUTH))


def describe(label: str, posterior: mj.Posterior) -> dict[str, str]:
    line, ends = {"": label}, posterior.interval(0.9)
    for name in posterior.names:
        figures = posterior.mean[name], posterior.std[name], *ends[name]
        line[name] = "{:.3f} ± {:.3f} ({:.3f} to {:.3f})".format(*figures)
    return line


def exact(repeats: int) -> None:
    """For the logistic model Σ 1 / max z is gamma with rate D^alpha, which gives the posterior."""
    model, sites, n, key = mj.Logistic(0.7), np.arange(4.0), 20, jax.random.key(1)
    z, priors = mj.simulate(jax.random.key(0), model, sites, n), {"alpha": tfd.Beta(2.0, 5.0)}
    alpha, total = (np.arange(10_000) + 0.5) / 10_000, np.sum(1 / np.max(np.asarray(z), axis=1))
    lines = []
    for label, prior in (
        ("Exact", stats.beta(2, 5)),
        ("Exact, were the prior flat", stats.uniform()),
    ):
        mass = prior.pdf(alpha) * stats.gamma(n, scale=4.0**-alpha).pdf(total)
        law = stats.rv_histogram((mass, np.linspace(0, 1, 10_001)))
        figures = law.mean(), np.sqrt(np.cov(alpha, aweights=mass)), *law.interval(0.9)
        lines.append({"": label, "alpha": "{:.3f} ± {:.3f} ({:.3f} to {:.3f})".format(*figures)})
    options = {"summary": mj.abc.Tuples(4), "rescale": False, "draws": 100_000, "progress": False}
    table = mj.abc.table(key, model, z, sites, priors, **options)
    lines.append(describe("Rejection", table.rejection(z, keep=2000)))
    lines.append(describe("Adaptive", table.adaptive(key, z, keep=2000, progress=False)))
    show(lines)
    hits = []
    for i, truth in enumerate(stats.beta(2, 5).rvs(5 * repeats, random_state=0)):
        z = mj.simulate(jax.random.key(100 + i), mj.Logistic(truth), sites, n)
        low, high = table.rejection(z, keep=500).interval(0.9)["alpha"]
        total = np.sum(1 / np.max(np.asarray(z), axis=1))
        mass = stats.beta.pdf(alpha, 2, 5) * stats.gamma.pdf(total, n, scale=4.0**-alpha)
        hits.append([low < truth < high, 0.05 < mass[alpha < truth].sum() / mass.sum() < 0.95])
    shares = "rejection covers {:.1%}, and the exact posterior {:.1%}".format(*np.mean(hits, 0))
    print(f"Of {len(hits)} truths drawn from the prior, {shares}")


def agreement(repeats: int) -> None:
    z, design = mj.simulate(jax.random.key(0), MODEL, SITES, 50), mj.vecchia(SITES, 2)
    lines = []
    for method in "importance", "nuts":
        found = mj.posterior(jax.random.key(1), MODEL, z, design, PRIORS, method=method)
        lines.append(describe(found.method, found))
    show(lines)
    print(f"R-hat {found.r_hat}, ESS {found.ess}, {found.divergences} divergences")


def coverage(repeats: int) -> None:
    cases = {
        "Pairs within 2, 50 replicates": (mj.pairwise(SITES, cutoff=2), 50),
        "Vecchia order 2, 50 replicates": (mj.vecchia(SITES, 2), 50),
        "Vecchia order 3, 50 replicates": (mj.vecchia(SITES, 3), 50),
        "Vecchia order 2, 5 replicates": (mj.vecchia(SITES, 2), 5),
    }
    lines, options = [], {"ess": 100, "progress": False}
    for label, (design, n) in cases.items():
        hits, flagged = {True: [], False: []}, 0
        for repeat in range(repeats):
            keys = jax.random.split(jax.random.key(repeat))
            z = mj.simulate(keys[0], MODEL, SITES, n)
            for adjust, found in hits.items():
                result = mj.posterior(keys[1], MODEL, z, design, PRIORS, adjust=adjust, **options)
                ends, flagged = result.interval(0.9), flagged + (not result.reliable)
                found.append([ends[name][0] < x < ends[name][1] for name, x in TRUTH.items()])
        line = {"Coverage of range, smoothness (%)": label}
        for adjust, name in (True, "Adjusted"), (False, "Not adjusted"):
            line[name] = "{:.1f}, {:.1f}".format(*100 * np.mean(hits[adjust], axis=0))
        lines.append(line | {"Flagged": flagged})
        print(lines[-1], flush=True)
    show(lines)
    print(f"{repeats} data sets each: the standard error at 90% is {30 / repeats**0.5:.1f}")


def main() -> None:
    parts = {part.__name__: part for part in (exact, agreement, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=200, help="data sets for each coverage")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.PosteriorWarning)
    for name in arguments.parts:
        with clock(name):
            parts[name](arguments.repeats)


if __name__ == "__main__":
    main()
