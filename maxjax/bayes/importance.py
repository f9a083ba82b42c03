"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012), on Sobol points.

Each round draws from Student distributions that are fitted to the weighted points so far. Every
point is weighed against the mixture of all rounds, so no evaluation of the likelihood is wasted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxjax.bayes.priors import Points
from maxjax.bayes.weights import Weights, effective_size, moments, normalised

_ROUND, _PIECES = 128, 4
_DF = 5
_LEAST_FOR_MOMENTS = 12
"""Effective draws. Weights that are worth fewer are tempered before a proposal is fitted."""
_PATIENCE = 16
"""Evaluations for each effective draw that is asked for, after which the sampler gives up."""


class Student(NamedTuple):
    """A proposal, and the number of points that are drawn from it."""

    mean: Float[np.ndarray, "free"]
    root: Float[np.ndarray, "free free"]
    size: int

    def draw(self, random: np.random.Generator) -> Points:
        from scipy.special import chdtri, ndtri
        from scipy.stats import qmc

        cube = qmc.Sobol(len(self.mean) + 1, seed=random).random(self.size) + 2.0**-31
        white = ndtri(cube[:, :-1]) * np.sqrt(_DF / chdtri(_DF, cube[:, -1:]))
        return self.mean + white @ self.root.T

    def log_intensity(self, points: Points) -> Weights:
        """The log of size times density, up to a constant that all proposals share."""
        squares = np.sum(np.linalg.solve(self.root, (points - self.mean).T) ** 2, axis=0)
        scale = np.log(self.size) - np.log(np.diag(self.root)).sum()
        return scale - (_DF + len(self.mean)) / 2 * np.log1p(squares / _DF)


class Weighted(NamedTuple):
    """The points with some weight, of those `evaluated`. At `failed` others the density is NaN."""

    points: Points
    weights: Weights
    evaluated: int
    failed: int


def importance_sample(
    random: np.random.Generator,
    log_densities: Callable[[Points], Weights],
    modes: list[tuple[np.ndarray, np.ndarray]],
    ess: int,
    report: Callable[[float], None],
) -> Weighted:
    """Weighted points worth `ess` draws, starting from a mean and a covariance for each mode."""
    latest = [Student(mean, np.linalg.cholesky(cov), _ROUND) for mean, cov in modes]
    used: list[Student] = []
    points, log_target = np.empty((0, len(modes[0][0]))), np.empty(0)
    while True:
        used += latest
        new = np.concatenate([proposal.draw(random) for proposal in latest])
        points = np.concatenate([points, new])
        log_target = np.append(log_target, [*map(log_densities, np.split(new, len(new) // _ROUND))])
        if not (good := np.isfinite(log_target)).any():
            raise ValueError('The posterior has no density around its mode. Try method="nuts".')
        mixture = np.logaddexp.reduce([proposal.log_intensity(points[good]) for proposal in used])
        log_weights = log_target[good] - mixture
        weights = normalised(log_weights)
        report(size := effective_size(weights))
        if size >= ess or len(points) >= _PATIENCE * ess:
            kept, failed = weights > 0, int(np.isnan(log_target).sum())
            return Weighted(points[good][kept], weights[kept], len(points), failed)
        curved = len(used) > 1 and size < len(points) / 2
        latest = _refitted(points[good], log_weights, latest[0], curved)


def _refitted(points: Points, log_weights: Weights, last: Student, curved: bool) -> list[Student]:
    """One proposal for the whole, and if it is `curved`, one for each slice of its longest axis."""
    for power in 0.7 ** np.arange(60):
        if effective_size(weights := normalised(power * log_weights)) >= _LEAST_FOR_MOMENTS:
            break

    def fitted(weights: Weights, guess: np.ndarray, widen: float, size: int) -> Student:
        mean, cov = moments(points, weights / weights.sum())
        shrinkage = 1 / (1 + effective_size(weights / weights.sum()))
        cov = widen * cov + shrinkage * (guess @ guess.T)
        return Student(mean, np.linalg.cholesky(cov), size)

    whole = fitted(weights, last.root, 1.0, _ROUND // _PIECES if curved else _ROUND)
    if not curved:
        return [whole]
    order = np.argsort(points @ np.linalg.svd(whole.root)[0][:, 0])
    ends, slices = np.empty(len(points)), _PIECES - 1
    ends[order] = np.cumsum(weights[order])
    below = np.clip(np.linspace(0, 1, slices + 1)[:, None] - (ends - weights), 0, weights)
    return [
        whole,
        *(fitted(part, whole.root / 2, 1.3, whole.size) for part in np.diff(below, axis=0)),
    ]
