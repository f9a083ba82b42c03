"""Regression adjustment (Beaumont, Zhang and Balding, 2002), with a ridge for long summaries.

The spread of the draws is regressed on the summary too (Blum and François, 2010).
"""

import numpy as np
from jaxtyping import Float

from maxjax.bayes.priors import Points, Priors
from maxjax.bayes.weights import Weights

_RIDGES = 10.0 ** np.arange(-6, 3.1, 0.5)


def adjusted(
    priors: Priors, points: Points, gaps: Float[np.ndarray, "draws values"], weights: Weights
) -> tuple[Points, bool]:
    """The draws, moved to where they would be if their summaries had no `gaps` from the data's.

    The regression is on a scale on which the priors have no ends. A residual is taken from the fit
    without its own draw, which keeps a long summary from narrowing the posterior. The second result
    says whether the data lie among the draws, so that this is no extrapolation.
    """
    low, high = np.asarray(priors.low), np.asarray(priors.high)
    y, root = _onto_line(points, low, high), np.sqrt(weights)[:, None]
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
        """The fit at the data's summary and the residuals, with the ridge that predicts best."""
        fits = (fitted(y, ridge) for ridge in _RIDGES)
        return min(fits, key=lambda fit: np.prod(weights @ fit[1] ** 2))

    middle, residuals = regressed(y)
    logs = np.log(abs(residuals) + 0.1 * residuals.std(axis=0) + 1e-300)
    at_data, unexplained = regressed(logs)
    residuals *= np.exp(np.clip(at_data - (logs - unexplained), -1.0, 1.0))
    among = abs(target[0]) <= abs(x[:, 0]).max() and np.sum(target**2) <= 4 * np.sum(x**2, 1).max()
    return _from_line(middle + residuals, low, high), bool(among)


def _onto_line(points: Points, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The logit between two ends, and the log of the distance from one."""
    above, below = (np.log(np.clip(gap, 1e-300, 1e300)) for gap in (points - low, high - points))
    ends = np.where(np.isfinite(low), above, 0.0) - np.where(np.isfinite(high), below, 0.0)
    return np.where(np.isfinite(low) | np.isfinite(high), ends, points)


def _from_line(y: np.ndarray, low: np.ndarray, high: np.ndarray) -> Points:
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    with np.errstate(over="ignore", invalid="ignore"):
        forms = low + (high - low) / (1 + np.exp(-y)), low + np.exp(y), high - np.exp(-y)
    return np.select([has_low & has_high, has_low, has_high], forms, y)
