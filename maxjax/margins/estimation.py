"""Maximum likelihood for GEV parameters that are linear in coefficients.

One damped Newton iteration serves every model. Coefficients that share no observation, such as
those of different sites, form separate groups, each with its own damping and its own verdict.
"""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from maxjax.margins import gev

RESCUE_PENALTY = 4.0
"""The shape penalty for a site whose likelihood has no maximum: a prior deviation of 0.3."""

_CHUNK = 4096
_ITERATIONS = 150
_MOST_DAMPING = 1e12


class Estimate(NamedTuple):
    """`root @ root.T` is the covariance of any coefficients that bear on one site."""

    coefficients: Any
    root: Any
    converged: Any
    rescued: Any


def estimate(y: Any, matrices: list[Any], penalty: float) -> Estimate:
    """Fit maxima `y` of shape (rows, sites). A coefficient that no value bears on is NaN.

    Args:
        y: the maxima, with NaN for gaps.
        matrices: the sparse design matrices of loc, scale and shape, with a row for each site or
            for each entry of `y`.
        penalty: each site adds penalty · log(1 − shape²) to the log-likelihood.
    """
    problem = _Problem(y, matrices)
    start = problem.start()
    weights = np.full(y.shape[1], float(penalty))
    values, converged = problem.maximise(start, weights, np.ones(problem.groups, dtype=bool))
    rescued = problem.sites_of(~converged) & (penalty < RESCUE_PENALTY)
    if rescued.any():
        weights = np.where(rescued, RESCUE_PENALTY, weights)
        again = np.where(converged[problem.group], values, start)
        values, saved = problem.maximise(again, weights, ~converged)
        converged |= saved
    root = problem.covariance_root(values, weights, converged)
    coefficients = np.full(len(problem.used), np.nan)
    roots = np.full((len(problem.used), root.shape[1]), np.nan)
    coefficients[problem.used], roots[problem.used] = values * problem.unit, root
    roots[problem.used] *= problem.unit[:, None]
    return Estimate(coefficients, roots, ~problem.sites_of(~converged), rescued)


class _Problem:
    """The observed values in one vector, and a matrix from coefficients to their parameters."""

    def __init__(self, y: Any, matrices: list[Any]) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        self.table = y
        self.row, self.site = np.nonzero(~np.isnan(y))
        self.y, self.n = y[self.row, self.site], len(self.row)
        at = self.row * y.shape[1] + self.site
        matrix = sparse.block_diag([m[at % m.shape[0]] for m in matrices], format="csr")
        matrix.eliminate_zeros()
        norms = np.sqrt(matrix.power(2).sum(axis=0))
        self.used = norms > 0
        self.unit = 1 / norms[self.used]
        self.matrix = (matrix[:, self.used] @ sparse.diags_array(self.unit)).tocsr()
        self.owner = np.repeat(np.arange(3), [m.shape[1] for m in matrices])[self.used]
        # A site and a coefficient are linked if one of the site's values bears on it.
        links = self._sum_by(self.site, y.shape[1], np.ones((3, self.n))) @ abs(self.matrix)
        graph = sparse.block_array([[None, links], [links.T, None]])
        self.groups, labels = connected_components(graph, directed=False)
        self.site_group, self.group = labels[: y.shape[1]], labels[y.shape[1] :]
        self.share = 1 / np.bincount(self.site)[self.site]

    def sites_of(self, groups: Any) -> Any:
        """Which sites with data are in some groups."""
        return groups[self.site_group] & ~np.isnan(self.table).all(axis=0)

    def start(self) -> Any:
        """The coefficients nearest to each site's L-moment estimates, made feasible."""
        by_site = np.array(gev.l_moment_estimates(self.table))
        pooled = np.array(gev.l_moment_estimates(self.y[:, None]))
        by_site = np.where(np.isfinite(by_site).all(axis=0) & (by_site[1] > 0), by_site, pooled)
        target, gram = by_site[:, self.site], self.matrix.T @ self.matrix
        self._refuse_collinear(gram)
        values = _solve(gram, self.matrix.T @ target.ravel())
        level = np.repeat([0.0, target[1].max(), 0.0], self.n)
        level = _solve(gram, self.matrix.T @ level)
        for attempt in range(12):
            bad = ~np.isfinite(self._evaluate(values, np.zeros(self.table.shape[1]))[0])
            if not bad.any():
                return values
            shrunk = np.where(self.owner == 2, values / 2 * (attempt < 3), values)
            if attempt >= 4:
                shrunk = np.where(self.owner == 1, level * 4.0 ** (attempt - 4), shrunk)
            values = np.where(bad[self.group], shrunk, values)
        raise ValueError(
            "The scale formula cannot be positive at every site: give it an intercept."
        )

    def maximise(self, values: Any, weights: Any, wanted: Any) -> tuple[Any, Any]:
        """The coefficients, and for each `wanted` group whether they are now at a maximum."""
        values, active, done = values.copy(), wanted, np.zeros(self.groups, dtype=bool)
        damping, left = np.full(self.groups, 0.1), _ITERATIONS
        # A few hard sites must not make all the others wait: the finished are set aside.
        while left and self.sites_of(active).any():
            own = active[self.group]
            steps = self._restricted(active)._steps(values[own], weights, damping)
            for iterate, arrived in steps:
                values[own] = iterate
                left, done = left - 1, done | (arrived & active)
                going = active & ~done & (damping < _MOST_DAMPING)
                if not left or 2 * going.sum() <= active.sum():
                    break
            active = going
        # Newton's steps also shrink against the wall at shape −1, where there is no maximum.
        shape = (self.matrix @ values).reshape(3, -1)[2]
        done[self.site_group[self.site[shape < -0.99]]] = False
        return values, done

    def _steps(self, values: Any, weights: Any, damping: Any) -> Iterator[tuple[Any, Any]]:
        """Each iterate, and the groups that have arrived. `damping` is updated in place."""
        from scipy import sparse

        height, slopes, curves = self._evaluate(values, weights)
        # Damping in the metric of the parameters makes the path free of the covariates' units.
        precision = (self.matrix @ values).reshape(3, -1)[1] ** -2
        metric = np.concatenate([precision, precision, np.ones(self.n)])
        metric = self.matrix.T @ sparse.diags_array(metric) @ self.matrix
        arrived = np.zeros(self.groups, dtype=bool)
        while True:
            gradient = self.matrix.T @ slopes.ravel()
            damped = self._information(curves) + sparse.diags_array(damping[self.group]) @ metric
            step = np.where(arrived[self.group], 0.0, _solve(damped, gradient))
            gain = np.bincount(self.group, gradient * step, self.groups)
            trial, *derivatives = self._evaluate(values + step, weights)
            better = trial >= height - 1e-13 * abs(height)
            values = np.where(better[self.group], values + step, values)
            height, moved = np.where(better, trial, height), better[self.site_group[self.site]]
            slopes = np.where(moved, derivatives[0], slopes)
            curves = np.where(moved, derivatives[1], curves)
            arrived |= (abs(gain) < 1e-9) & (damping < 1e-2)
            damping[:] = np.clip(np.where(better, damping / 5, damping * 8), 1e-9, _MOST_DAMPING)
            yield values, arrived

    def _restricted(self, groups: Any) -> "_Problem":
        part, kept = copy.copy(self), groups[self.site_group[self.site]]
        part.site, part.y, part.share = self.site[kept], self.y[kept], self.share[kept]
        part.n, part.group = len(part.y), self.group[groups[self.group]]
        part.matrix = self.matrix[np.tile(kept, 3)][:, groups[self.group]]
        return part

    def covariance_root(self, values: Any, weights: Any, converged: Any) -> Any:
        """Inverse information for one site; for several, which are dependent, a sandwich."""
        _, slopes, curves = self._evaluate(values, weights)
        information = self._information(curves).tocsr()
        pooled = (np.bincount(self.site_group) > 1)[self.group]
        rows = len(np.unique(self.row))
        width = max(np.bincount(self.group[~pooled], minlength=1).max(), pooled.any() * rows)
        root = np.zeros((len(values), width))
        if pooled.any():
            by_row = self._sum_by(np.unique(self.row, return_inverse=True)[1], rows, slopes)
            scores = (by_row @ self.matrix).toarray()[:, pooled]
            spread = (scores - scores.mean(axis=0)).T * np.sqrt(rows / max(rows - 1, 1))
            solved = _solve(information[pooled][:, pooled], spread)
            root[pooled, :rows] = solved if rows > 2 else np.nan
        for members in self._members(~pooled):
            i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
            blocks = np.asarray(information[i.ravel(), j.ravel()]).reshape(i.shape)
            sizes, axes = np.linalg.eigh(np.nan_to_num(blocks))
            sizes = np.where(sizes[:, :1] > 0, sizes, np.nan)
            root[members, : members.shape[1]] = axes / np.sqrt(sizes[:, None, :])
        return np.where(converged[self.group, None], root, np.nan)

    def _members(self, among: Any) -> list[Any]:
        """The coefficients of some groups: an array (groups, size) for each size of group."""
        order = np.flatnonzero(among)[np.argsort(self.group[among], kind="stable")]
        sizes = np.bincount(self.group)[self.group[order]]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def _refuse_collinear(self, gram: Any) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        for index, name in enumerate(("loc", "scale", "shape")):
            block = gram[self.owner == index][:, self.owner == index]
            block = block + 1e-15 * sparse.eye_array(block.shape[0])
            if abs(splu(block.tocsc(), diag_pivot_thresh=0).U.diagonal()).min() < 1e-13:
                raise ValueError(
                    f"The terms of the {name} formula are collinear on these data. Drop one, use "
                    "fewer spline terms, write powers as poly(x, 2), or if a site has no data "
                    "write C(site) as 0 + C(site)."
                )

    def _sum_by(self, label: Any, count: int, weights: Any) -> Any:
        from scipy import sparse

        entries = weights.ravel(), (np.tile(label, 3), np.arange(3 * self.n))
        return sparse.csr_array(entries, shape=(count, 3 * self.n))

    def _information(self, curves: Any) -> Any:
        from scipy import sparse

        blocks = [[sparse.diags_array(-entry) for entry in row] for row in curves]
        return self.matrix.T @ (sparse.block_array(blocks, format="csr") @ self.matrix)

    def _evaluate(self, values: Any, weights: Any) -> tuple[Any, Any, Any]:
        """Each group's log-likelihood, and each value's derivatives in its three parameters."""
        parameters = (self.matrix @ values).reshape(3, -1)
        inputs = np.vstack([parameters, self.y, weights[self.site] * self.share])
        inputs = np.pad(inputs, [(0, 0), (0, -self.n % _CHUNK)], mode="edge")
        chunks = np.split(inputs, inputs.shape[1] // _CHUNK, axis=1)
        out = np.concatenate([_derivatives(chunk) for chunk in chunks], axis=1)[:, : self.n]
        feasible = np.isfinite(out).all(axis=0) & (parameters[2] > -1)
        heights = np.where(feasible, out[0], -np.inf)
        totals = np.bincount(self.site_group[self.site], heights, self.groups)
        return totals, out[1:4], out[4:].reshape(3, 3, -1)


def _solve(matrix: Any, right: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), diag_pivot_thresh=0.0).solve(right)
    except RuntimeError:
        return np.full(right.shape, np.nan)


@jax.jit
@functools.partial(jax.vmap, in_axes=1, out_axes=1)
def _derivatives(inputs: Float[Array, "5"]) -> Float[Array, "13"]:
    """Value, gradient and Hessian of one term, from (loc, scale, shape, y, weight)."""
    y, weight = inputs[3:]

    def term(parameters: Float[Array, "3"]) -> Array:
        loc, scale, shape = parameters
        barrier = jnp.log1p(-(jnp.where(weight > 0, shape, 0.0) ** 2))
        return gev.log_density(y, loc, scale, shape) + weight * barrier

    value, gradient = jax.value_and_grad(term)(inputs[:3])
    return jnp.concatenate([value[None], gradient, jax.hessian(term)(inputs[:3]).ravel()])
