"""The least error (13) that Erhardt and Smith's data allow, beside that of some likelihoods.

For 100 years the error is near tr(G C), with C the covariance of the estimates and G the integral
of the squared gradient of the correlation. A likelihood's C is Godambe's.

The bound is Cramér and Rao's, for an observer who is told more than the maxima: which sites had
theirs from the same storm. That likelihood is exp(−V) Π (−V_τ) (Stephenson and Tawn, 2005). Its
score is the mean, given what is observed, of the score of the storms themselves.
"""

import argparse

import jax
import numpy as np
from scipy.optimize import brentq

import maxjax as mj
from benchmarks.abc_adaptive import SITES, YEARS, schlather
from benchmarks.abc_errors import MODELS, matern
from benchmarks.running import show

STORMS, COMPLETIONS = 400, 4000


def slopes(h: np.ndarray, truth: tuple[float, float]) -> np.ndarray:
    steps = 1e-4 * np.eye(2)
    return np.array([matern(h, *(truth + s)) - matern(h, *(truth - s)) for s in steps]) / 2e-4


def error(truth: tuple[float, float], cov: np.ndarray) -> float:
    reach = brentq(lambda h: matern(h, *truth) - 0.1, 1e-3, 100)
    nodes, spans = np.polynomial.legendre.leggauss(32)
    gradient = slopes(reach * (nodes + 1) / 2, truth)
    return 1e4 * np.trace((gradient * spans * reach / 2) @ gradient.T @ cov) / YEARS


def partition_scores(truth: tuple[float, float], fields: int) -> np.ndarray:
    """Of one year's maxima and their partition, in each of some years."""
    random, count = np.random.default_rng(0), len(SITES)
    h = np.linalg.norm(SITES[:, None] - SITES, axis=-1) + np.eye(count)
    sigma = np.where(np.eye(count), 1.0, matern(h, *truth))
    changes = slopes(h, truth) * (1 - np.eye(count))
    root, precision = np.linalg.cholesky(sigma), np.linalg.inv(sigma)

    def storm_scores(y: np.ndarray) -> np.ndarray:
        """A storm y has the intensity |Σ|^(−1/2) (yᵀΣ⁻¹y)^(−(D+1)/2), up to a constant."""
        u = y @ precision
        ratios = np.sum((u @ changes) * u, axis=-1) / np.sum(u * y, axis=-1)
        return ((count + 1) * ratios - np.sum(precision * changes, axis=(1, 2))[:, None]) / 2

    def given_block(storm: np.ndarray, block: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The mean score, over the storm itself and draws of its other values that stay below z."""
        within, rest = np.linalg.inv(sigma[np.ix_(block, block)]), ~block
        draws = random.standard_normal((COMPLETIONS, count)) @ root.T
        draws -= draws[:, block] @ (weights := within @ sigma[block])
        squares = random.chisquare(block.sum() + 1, (COMPLETIONS, 1))
        y = storm[block] @ weights + draws * np.sqrt(storm[block] @ within @ storm[block] / squares)
        return storm_scores(np.vstack([storm, y[(y[:, rest] < z[rest]).all(axis=1)]])).mean(axis=1)

    # ∇V(z) = E max(ε⁺ / z) · score of a storm's direction, whose mean is 0.
    shapes = random.standard_normal((100_000, count)) @ root.T
    shape_scores, scores = storm_scores(shapes), []
    for _ in range(fields):
        storms = random.standard_normal((STORMS, count)) @ root.T
        storms *= np.sqrt(2 * np.pi) / np.cumsum(random.exponential(size=STORMS))[:, None]
        z, owner = storms.max(axis=0), storms.argmax(axis=0)
        blocks = sum(given_block(storms[k], owner == k, z) for k in np.unique(owner))
        sizes = np.sqrt(2 * np.pi) * np.maximum((shapes / z).max(axis=1), 0.0)
        scores.append(blocks - shape_scores @ sizes / len(sizes))
    return np.array(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fields", type=int, default=4000)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["E", "F"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    key, columns = jax.random.key(0), {}
    for name in arguments.models:
        model = schlather(*(truth := MODELS[name]))
        designs = {
            "All pairs": mj.pairwise(SITES),
            "Vecchia 3": mj.vecchia(SITES, 3, ordering="maximin"),
        }
        designs["Efficient 3"] = mj.efficient_design(key, model, SITES)
        designs["Vecchia 4"] = mj.vecchia(SITES, 4, ordering="maximin")
        z = mj.simulate(jax.random.key(1), model, SITES, arguments.fields)
        covariances = {
            label: len(z) * mj.godambe(model, z, own, sensitivity="outer").cov
            for label, own in designs.items()
        }
        columns[name] = {label: f"{error(truth, cov):.0f}" for label, cov in covariances.items()}
        scores = partition_scores(truth, arguments.fields)
        bound, *parts = (
            error(truth, np.linalg.inv(np.cov(own.T)))
            for own in [scores, *np.array_split(scores, 20)]
        )
        columns[name]["Bound"] = f"{bound:.1f} ± {np.std(parts, ddof=1) / np.sqrt(20):.1f}"
        print(name, columns[name], flush=True)
    show([{"": row} | {model: own[row] for model, own in columns.items()} for row in columns[name]])


if __name__ == "__main__":
    main()
