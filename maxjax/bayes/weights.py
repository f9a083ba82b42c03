"""Figures from weighted draws."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxjax.bayes.priors import Points

Weights = Float[np.ndarray, "draws"]


def normalised(log_weights: Weights) -> Weights:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Weights) -> float:
    """Kish's, for weights that sum to 1."""
    return float(1 / np.sum(weights**2))


def moments(points: Points, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance, for weights that sum to 1."""
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def quantiles(values: np.ndarray, weights: Weights, probability: ArrayLike) -> np.ndarray:
    """Each value stands at the middle of its weight, and quantiles lie on the lines between."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(np.asarray(probability), middles, values[order])
