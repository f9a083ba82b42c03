"""The least-squares curve through pairwise estimates, as a summary (Erhardt and Smith, 3.1, 3.2).

An optimiser for each simulated data set would cost more than the simulation. So the curves that
the prior allows are tabulated once, evenly spread. A fit finds the nearest of them, and then the
nearest point between that one and its neighbours.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from maxjax.bayes.predictive import pair_coefficients
from maxjax.bayes.priors import Priors, sample_priors
from maxjax.fitting import rescaled_coefficients
from maxjax.likelihood import Replicates
from maxjax.numerics import extremal_coefficients, madograms
from maxjax.space import Sites, Subsets, widths

_POOL, _KEPT, _NEIGHBOURS = 8192, 1024, 16
_RANK, _STEPS, _NODES = 24, 16, 48


CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {"madogram": np.log, "pairwise": np.asarray}
"""What each kind of curve is, as a function of θ."""
ESTIMATORS: dict[str, Callable[[Replicates, Any], Array]] = {
    "madograms": madograms,
    "coefficients": extremal_coefficients,
    "rescaled coefficients": rescaled_coefficients,
}
"""Summaries refer to these by name, since a compiled function cannot be pickled."""


class FittedCurve(eqx.Module):
    """The fitted curve at some distances, times their widths: a sum over them is an integral.

    `points` are the curves at all pairs, in the few directions `basis` in which they differ.
    """

    estimator: str = eqx.field(static=True)
    pairs: Subsets
    basis: Float[Array, "pairs rank"]
    points: Float[Array, "curves rank"]
    neighbours: Int[Array, "curves neighbours"]
    ordinates: Float[Array, "curves nodes"]

    def __call__(self, z: Replicates) -> Float[Array, "nodes"]:
        target = ESTIMATORS[self.estimator](z, self.pairs) @ self.basis
        near = self.neighbours[jnp.argmin(jnp.sum((self.points - target) ** 2, axis=1))]
        corners = self.points[near] - target

        def towards_best_corner(_: Array, shares: Array) -> Array:
            error = shares @ corners
            moves = corners - error
            slopes, squares = -moves @ error, jnp.sum(moves**2, axis=1)
            steps = jnp.clip(slopes / jnp.maximum(squares, 1e-300), 0, 1)
            best = jnp.argmax(steps * (2 * slopes - steps * squares))
            return ((1 - steps[best]) * shares).at[best].add(steps[best])

        nearest = jnp.zeros(len(near)).at[0].set(1.0)
        shares = jax.lax.fori_loop(0, _STEPS, towards_best_corner, nearest)
        return jnp.where(jnp.isfinite(target).all(), shares @ self.ordinates[near], jnp.nan)


def fitted_curve(
    kind: str, estimator: str, priors: Priors, pairs: Subsets, weights: np.ndarray
) -> FittedCurve:
    """The fit of that kind of curve to these estimates, with these weights on the squares."""
    from scipy.spatial import KDTree

    draws = np.asarray(sample_priors(jax.random.key(0), priors, _POOL))
    curves = CURVES[kind](np.asarray(pair_coefficients(priors.free, draws, priors.sites, pairs)))
    curves = curves[np.isfinite(curves).all(axis=1)]
    if not len(curves):
        raise ValueError("The model has no finite extremal coefficients under these priors.")
    centred = (curves - curves.mean(axis=0)) * np.sqrt(weights)
    axes = np.linalg.svd(centred[:: max(1, len(centred) // 512)], full_matrices=False)[2]
    basis = (axes[:_RANK] * np.sqrt(weights)).T
    chosen = _spread(curves @ basis, _KEPT)
    points = curves[chosen] @ basis
    neighbours = KDTree(points).query(points, range(1, min(_NEIGHBOURS, len(points)) + 1))[1]
    nodes, spans = _nodes(priors.sites, pairs)
    ordinates = curves[chosen][:, nodes] * spans
    return FittedCurve(estimator, pairs, basis, points, neighbours, ordinates)


def _spread(points: Float[np.ndarray, "pool rank"], count: int) -> list[int]:
    """Points that are each the farthest from those before."""
    chosen, gaps, squares = [0], np.full(len(points), np.inf), np.sum(points**2, axis=1)
    while len(chosen) < min(count, len(points)):
        gaps = np.minimum(gaps, squares + squares[chosen[-1]] - 2 * points @ points[chosen[-1]])
        chosen.append(int(gaps.argmax()))
    return chosen


def _nodes(sites: Sites, pairs: Subsets) -> tuple[np.ndarray, np.ndarray]:
    """Pairs at about evenly spaced distances, and the span of distances nearest to each.

    Each pair of variables has a curve of its own.
    """
    lengths = widths(np.asarray(sites.coords), pairs)
    kinds = np.sort(np.asarray(sites.variable)[pairs], axis=1)
    longest, nodes, spans = lengths.max() or 1.0, [], []
    for kind in np.unique(kinds, axis=0):
        rows = np.flatnonzero((kinds == kind).all(axis=1))
        grid = np.linspace(0, longest, _NODES)[:, None]
        rows = np.unique(rows[abs(lengths[rows] - grid).argmin(axis=1)])
        rows = rows[np.argsort(lengths[rows], kind="stable")]
        nodes.append(rows)
        spans.append(np.diff([0, *(lengths[rows][1:] + lengths[rows][:-1]) / 2, longest]))
    return np.concatenate(nodes), np.concatenate(spans)
