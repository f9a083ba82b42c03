"""Regression adjustment (Beaumont, Zhang and Balding, 2002), with a ridge for long summaries.

The spread of the draws is regressed on the summary too (Blum and François, 2010).
"""

import numpy as np
from jaxtyping import Float

from maxjax.bayes.abc.simulations import log_where
from maxjax.bayes.priors import Points, Priors
from maxjax.bayes.weights import Weights

_RIDGES = 10.0 ** np.arange(-6, 3.1, 0.5)


def adjusted(
    priors: Priors, points: Points, gaps: Float[np.ndarray, "draws values"], weights: Weights
) -> tuple[Points, bool]:
    """The draws, moved to where they would be if their summaries had no `gaps` from the data's.

    Ranges and the like are regressed on the log scale, where their ridges are straighter. A
    residual is taken from the fit without its own draw, which keeps a long summary from narrowing
    the posterior. The second result says whether the data lie among the draws.
    """
    allowed = [entry.interval for entry in priors.free.entries]
    positive = np.array([own.low >= 0 and own.high == np.inf for own in allowed])
    y, root = log_where(positive, points), np.sqrt(weights)[:, None]
    centre, spread = weights @ gaps, np.where(gaps.std(axis=0) > 0, gaps.std(axis=0), 1.0)
    x, target = (gaps - centre) / spread, -centre / spread
    _, sizes, axes = np.linalg.svd(root * x, full_matrices=False)
    x, target = x @ axes.T, axes @ target

    def fitted(y: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        mean = weights @ y
        slopes = (weights * x.T) @ (y - mean) / (sizes**2 + ridge)[:, None]
        leverage = weights * (1 + x**2 @ (1 / (sizes**2 + ridge)))
        residuals = (y - mean - x @ slopes) / np.maximum(1 - leverage, 0.01)[:, None]
        return mean + target @ slopes, residuals

    def regressed(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit at the data's summary and the residuals, with each column's best ridge."""
        middles, residuals = map(np.array, zip(*(fitted(y, r) for r in _RIDGES), strict=True))
        best, columns = (weights @ residuals**2).argmin(axis=0), np.arange(y.shape[1])
        return middles[best, columns], residuals[best, :, columns].T

    # Along and across any ridge, so that the wide direction's error does not leak into the narrow.
    unit = y.std(axis=0)
    turn = np.linalg.eigh(np.atleast_2d(np.cov((y / unit).T)))[1]
    middle, residuals = regressed(y / unit @ turn)
    logs = np.log(abs(residuals) + 0.1 * residuals.std(axis=0) + 1e-300)
    at_data, unexplained = regressed(logs)
    residuals *= np.exp(np.clip(at_data - (logs - unexplained), -1.0, 1.0))
    among = abs(target[0]) <= abs(x[:, 0]).max() and np.sum(target**2) <= 4 * np.sum(x**2, 1).max()
    moved = (middle + residuals) @ turn.T * unit
    return np.where(positive, np.exp(np.minimum(moved, 700.0)), moved), bool(among)
