"""Maximum likelihood for GEV and generalised Pareto parameters that follow formulas.

A damped Newton iteration, in which each site's own coefficients are eliminated before the shared
ones are solved for, so time and memory are linear in the sites. Coefficients that share no value,
such as those of different sites, form separate groups, each with its own damping and verdict.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from maxjax.margins import gev
from maxjax.margins.basis import Basis

FEWEST = 5
RESCUE_PENALTY = 4.0
"""The shape penalty for a site whose likelihood has no maximum: a prior deviation of 0.3."""

_ITERATIONS = 150
_MOST_DAMPING = 1e12

Table = Float[np.ndarray, "rows sites"]
Coefficients = Float[np.ndarray, "coefficients"]
Blocks = Float[np.ndarray, "sites slots slots"]
Some = Int[np.ndarray, "some"]
SiteMask = Bool[np.ndarray, "sites"]
Groups = tuple[Int[np.ndarray, "rows sites"], int]


class Estimate(NamedTuple):
    """The coefficients, with the sign of the data.

    `root @ root.T` is the covariance of any coefficients that bear on one site. `influence` is what
    each row adds to their error, to first order. `faults` marks sites, by flag.
    """

    coefficients: Coefficients
    root: Float[np.ndarray, "coefficients width"]
    influence: Float[np.ndarray, "coefficients rows"]
    faults: dict[str, SiteMask]


def estimate(
    maxima: Table,
    basis: Basis,
    size: int,
    *,
    alone: bool,
    sign: float = 1.0,
    penalty: float = 0.0,
    tails: Groups | None = None,
) -> Estimate:
    """Fit `size` coefficients. One that no value bears on, or that has no maximum, is NaN.

    Args:
        maxima: the data, with NaN for gaps.
        basis: the design matrices.
        size: the number of coefficients.
        sign: −1 for minima.
        penalty: each site adds penalty · log(1 − shape²) to the log-likelihood.
        alone: whether sites have parameters of their own, and so are left out if nearly empty.
        tails: if the data are excesses over thresholds, the group of each, and the number of
            groups. The influence is then that of each group.
    """
    counts = np.isfinite(maxima).sum(axis=0)
    few = alone & (counts < FEWEST)
    constant = ((np.diff(np.sort(maxima, axis=0), axis=0) > 0).sum(axis=0) < 2) & (counts >= FEWEST)
    zeros = (2 * (maxima == 0).sum(axis=0) >= counts) & (counts >= FEWEST)
    y = np.where(few | (alone & constant), np.nan, sign * maxima)
    if np.isfinite(y).sum() < FEWEST or len(np.unique(y[np.isfinite(y)])) < 3:
        words = ("GPD", "exceedances", "Lower the threshold; series")
        family, what, advice = words if tails else ("GEV", "values", "maxima")
        raise ValueError(
            f"No {family} can be fitted to any of the {y.shape[1]} sites: a site needs {FEWEST} "
            f"{what}, three of them distinct. {advice} must be (rows, sites)."
        )
    # Such a site would keep the others from converging, in any coefficient that they share.
    if len(np.unique(y[np.isfinite(y) & ~zeros])) >= FEWEST:
        y[:, zeros] = np.nan
    problem = _Problem(y, basis, size, tails)
    start, weights = problem.start(), np.full(y.shape[1], float(penalty))
    values, converged = problem.maximise(start, weights, problem.counts > 0)
    rescued = (problem.counts > 0) & ~converged & (penalty < RESCUE_PENALTY)
    if rescued.any():
        weights = np.where(rescued, RESCUE_PENALTY, weights)
        again = np.where(problem.coefficients_of(rescued), start, values)
        values, saved = problem.maximise(again, weights, rescued)
        converged |= saved
    converged &= ~zeros
    root, influence = problem.errors(values, weights, converged)
    unit = np.where(problem.parameter == 0, sign, 1.0) * problem.unit
    values = np.where(problem.coefficients_of(converged), values, np.nan)
    faults = {
        "empty": counts == 0,
        "too few": few & (counts > 0),
        "constant": constant,
        "mostly zeros": zeros,
        "not converged": (problem.counts > 0) & ~converged,
        "endpoint": rescued,
    }
    return Estimate(unit * values, unit[:, None] * root, unit[:, None] * influence, faults)


class _Problem:
    """The data, and a basis whose columns have unit length over the values that are observed."""

    def __init__(self, y: Table, basis: Basis, size: int, tails: Groups | None) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        self.y, self.seen, self.size, count = y, ~np.isnan(y), size, y.shape[1]
        self.counts, self.every = self.seen.sum(axis=0), np.arange(count)
        self.tails, self.link, self.identity = tails, basis.link, np.eye(basis.serves.shape[1])
        squares = _over_rows(self.seen[..., None], basis.values**2)
        self.filled = squares > 0
        norms = np.sqrt(np.bincount(basis.columns.ravel(), squares.ravel(), size))
        self.unit = 1 / np.where(norms > 0, norms, np.nan)
        scaled = basis.values * np.where(self.filled, self.unit[basis.columns], 0.0)
        self.basis = dataclasses.replace(basis, values=scaled)
        (site, slot), column = np.nonzero(self.filled), basis.columns[self.filled]
        self.parameter = np.zeros(size, dtype=int)
        self.parameter[column] = np.array(basis.parameter)[slot]
        self.shared = np.unique(column[slot >= basis.own])
        links = sparse.coo_array((site + 1, (site, count + column)), shape=(count + size,) * 2)
        self.groups, labels = connected_components(links, directed=False)
        self.site_group, self.group = labels[:count], labels[count:]

    def coefficients_of(self, sites: SiteMask) -> Bool[np.ndarray, "coefficients"]:
        return np.isin(self.group, self.site_group[sites])

    def start(self) -> Coefficients:
        """The coefficients nearest to each site's L-moment estimates, made feasible."""
        moments = _exponential_estimates if self.tails else gev.l_moment_estimates
        by_site, pooled = np.array(moments(self.y)), np.array(moments(self.y[self.seen][:, None]))
        by_site = np.where(np.isfinite(by_site).all(axis=0) & (by_site[1] > 0), by_site, pooled)
        gram = self._blocks(self.identity[..., None, None] * self.seen, self.every)
        self._refuse_collinear(gram)
        widest, linked = by_site[1, self.counts > 0].max(), np.log if self.link.log else np.asarray
        near = np.stack([by_site[0], linked(by_site[1]), by_site[2], 0 * by_site[0]])
        targets = near, self.identity[:, [1]]
        sides = [self._slots(t[:, None] * self.seen, self.every) for t in targets]
        values, level = self._solve(gram, np.stack(sides, axis=-1), self.every).T
        for attempt in range(12):
            bad = ~np.isfinite(self._evaluate(values, np.zeros(len(gram)), self.every)[0])
            if not bad.any():
                return values
            shrunk = np.where(self.parameter == 2, values / 2 * (attempt < 3), values)
            if attempt >= 4:
                wider = level * linked(widest * 4.0 ** (attempt - 4))
                shrunk = np.where(self.parameter == 1, wider, shrunk)
            values = np.where(bad[self.group], shrunk, values)
        raise ValueError(
            "The scale formula cannot be positive at every site: give it an intercept."
        )

    def maximise(
        self, values: Coefficients, weights: Float[np.ndarray, "sites"], wanted: SiteMask
    ) -> tuple[Coefficients, SiteMask]:
        """The coefficients, and which of the `wanted` sites are now at a maximum."""

        def local(values: Coefficients, sites: Some) -> list[np.ndarray]:
            totals, slopes, curves = self._evaluate(values, weights, sites)
            return [totals, self._slots(slopes, sites), self._blocks(-curves, sites)]

        sites, damping = np.flatnonzero(wanted), np.full(self.groups, 0.1)
        totals, gradient, information = local(values, sites)
        # Damping in the metric of the parameters makes the path free of the covariates' units.
        predictors = self.basis.at_sites(sites).predictors(values)
        scale = np.where(self.seen[:, sites], self.link.parameters(predictors)[1], np.inf)
        precision = np.stack([scale**-2, scale**-2, self.seen[:, sites]])
        curves = np.eye(3)[..., None, None] * precision
        metric = self._blocks(self.link.curves(predictors, 0 * precision, curves), sites)
        done = np.zeros(self.groups, dtype=bool)
        for _ in range(_ITERATIONS):
            group = self.site_group[sites]
            damped = information + damping[group, None, None] * metric
            step = self._solve(damped, gradient[..., None], sites)[:, 0]
            gain = (gradient * step[self.basis.columns[sites]]).sum(
                axis=1, where=self.filled[sites]
            )
            trial = local(np.nan_to_num(values + step), sites)
            better = trial[0] >= totals - 1e-13 * abs(totals)
            values = np.where(better[self.group], np.nan_to_num(values + step), values)
            totals, moved = np.where(better, trial[0], totals), better[group]
            gradient[moved], information[moved] = trial[1][moved], trial[2][moved]
            arrived = (abs(np.bincount(group, gain, self.groups)) < 1e-9) & (damping < 1e-2)
            done[group] = arrived[group]
            damping = np.clip(np.where(better, damping / 5, damping * 8), 1e-9, _MOST_DAMPING)
            # A few hard sites must not make all the others wait: the finished are set aside.
            going = ~done[group] & (damping[group] < _MOST_DAMPING)
            if not going.any():
                break
            sites, gradient, information, metric = (
                part[going] for part in (sites, gradient, information, metric)
            )
        # Newton's steps also shrink against the wall at shape −1, where there is no maximum.
        done[self.site_group[(self.seen & (self.basis.predictors(values)[2] < -0.99)).any(0)]] = 0
        return values, done[self.site_group]

    def errors(
        self, values: Coefficients, weights: Float[np.ndarray, "sites"], converged: SiteMask
    ) -> tuple[np.ndarray, np.ndarray]:
        """A root of the covariance, and the rows' influence, which is 0 short of a maximum.

        The covariance is the inverse information for one site; for several, which are dependent,
        it is the sandwich.
        """
        sites, rows = np.flatnonzero(converged), self.seen.any(axis=1)
        _, slopes, curves = self._evaluate(values, weights, sites)
        information, basis = self._blocks(-curves, sites), self.basis.at_sites(sites)
        scores = slopes[list(basis.parameter)].transpose(2, 0, 1) * basis.values.transpose(1, 2, 0)
        if self.tails:
            by_group = np.zeros((len(sites), self.tails[1], scores.shape[1]))
            places = np.arange(len(sites))[:, None], self.tails[0].T[sites]
            np.add.at(by_group, places, scores.swapaxes(1, 2))
            scores = by_group.swapaxes(1, 2)
        influence = self._solve(information, scores, sites)
        pooled, n = np.bincount(self.site_group)[self.site_group[sites]] > 1, rows.sum()
        if self.tails:
            return np.zeros((self.size, 0)), influence
        root = np.zeros((self.size, max(len(basis.parameter), pooled.any() * n)))
        if pooled.any():
            root[:, :n] = influence[:, rows] * (np.sqrt(n / (n - 1)) if n > 2 else np.nan)
        filled, columns = self.filled[sites[~pooled]], basis.columns[~pooled]
        sizes, axes = np.linalg.eigh(_with_unit_gaps(np.nan_to_num(information[~pooled])))
        roots = axes / np.sqrt(np.where(sizes[:, :1] > 0, sizes, np.nan))[:, None]
        root[columns[filled]] = np.pad(
            roots[filled], [(0, 0), (0, root.shape[1] - filled.shape[1])]
        )
        return np.where(self.coefficients_of(converged)[:, None], root, np.nan), influence

    def _slots(self, slopes: Float[np.ndarray, "predictors rows sites"], sites: Some) -> np.ndarray:
        """Σ over rows of Xᵀ slopes, by site and slot."""
        by_slot = slopes[list(self.basis.parameter)].transpose(1, 2, 0)
        return _over_rows(by_slot, self.basis.values[:, sites])

    def _blocks(
        self, curves: Float[np.ndarray, "predictors predictors rows sites"], sites: Some
    ) -> Blocks:
        """Σ over rows of Xᵀ curves X, by site."""
        curves = curves.sum(axis=2, keepdims=True) if len(self.basis.values) == 1 else curves
        values, parameter = self.basis.values[:, sites], list(self.basis.parameter)
        rows = [
            (curves[k][parameter].transpose(1, 2, 0) * values * values[..., [slot]]).sum(axis=0)
            for slot, k in enumerate(parameter)
        ]
        return np.stack(rows, axis=1)

    def _eliminate(self, blocks: Blocks, sides: np.ndarray, sites: Some) -> list[np.ndarray]:
        """Each site's own system, solved; and the system that remains for the shared columns."""
        own, count = self.basis.own, len(self.shared)
        place = np.searchsorted(self.shared, self.basis.columns[sites, own:]).clip(max=count - 1)
        rest = np.concatenate([blocks[:, :, own:], sides], axis=2)
        solved = np.linalg.solve(_with_unit_gaps(blocks[:, :own, :own]), rest[:, :own])
        rest, width = rest[:, own:] - blocks[:, own:, :own] @ solved, place.shape[1]
        corner, right = np.zeros((count, count)), np.zeros((count, sides.shape[2]))
        if count:
            np.add.at(corner, (place[:, :, None], place[:, None]), rest[..., :width])
            np.add.at(right, place, rest[..., width:])
        return [solved, corner, right]

    def _solve(self, blocks: Blocks, sides: np.ndarray, sites: Some) -> np.ndarray:
        """Solve the sum of the sites' systems. A coefficient that none of them holds is 0."""
        result, own = np.zeros((self.size, sides.shape[2])), self.basis.own
        columns, filled = self.basis.columns[sites], self.filled[sites, :own]
        try:
            solved, corner, right = self._eliminate(blocks, sides, sites)
            result[self.shared] = np.linalg.solve(_with_unit_gaps(corner), right)
        except np.linalg.LinAlgError:
            return result + np.nan
        through, direct = np.split(solved, [columns.shape[1] - own], axis=2)
        result[columns[:, :own][filled]] = (direct - through @ result[columns[:, own:]])[filled]
        return result

    def _refuse_collinear(self, gram: Blocks) -> None:
        own, serves = self.basis.own, np.array(self.basis.parameter)
        steady = gram + 1e-15 * self.filled[:, None] * np.eye(len(serves))
        steady[:, own:, own:] = gram[:, own:, own:]
        corner = self._eliminate(steady, gram[..., :0], self.every)[1]
        for k, name in enumerate([*gev.PARAMETERS, "scaling"]):
            slots, columns = np.flatnonzero(serves[:own] == k), self.parameter[self.shared] == k
            blocks = _with_unit_gaps(gram[:, slots[:, None], slots]), corner[columns][:, columns]
            if min(np.linalg.eigvalsh(block).min(initial=1) for block in blocks) < 5e-14:
                raise ValueError(
                    f"The terms of the {name} formula are collinear on these data. Drop one, use "
                    "fewer spline terms, write powers as poly(x, 2), or if a site has no data "
                    "write C(site) as 0 + C(site)."
                )

    def _evaluate(
        self, values: Coefficients, weights: Float[np.ndarray, "sites"], sites: Some
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each group's log-likelihood, and each value's derivatives in its predictors."""
        seen, shares = self.seen[:, sites], (weights / np.maximum(self.counts, 1))[sites]
        predictors, pareto = self.basis.at_sites(sites).predictors(values), bool(self.tails)
        with np.errstate(all="ignore"):
            loc, scale, shape = self.link.parameters(predictors)
            logs, slopes, curves = gev.derivatives(self.y[:, sites], loc, scale, shape, pareto)
            shrunk = np.where(shares > 0, shape, 0.0)
            logs += shares * np.log1p(-(shrunk**2))
            slopes[2] -= shares * 2 * shrunk / (1 - shrunk**2)
            curves[2, 2] -= shares * 2 * (1 + shrunk**2) / (1 - shrunk**2) ** 2
            curves = self.link.curves(predictors, slopes, curves)
            slopes = self.link.slopes(predictors, slopes)
            feasible = np.isfinite(logs + curves.sum(axis=(0, 1))) & (shape > -1)
        by_site = np.where(feasible, logs, -np.inf).sum(axis=0, where=seen)
        totals = np.bincount(self.site_group[sites], by_site, self.groups)
        return totals, np.where(feasible, slopes, 0.0), np.where(feasible, curves, 0.0)


def _exponential_estimates(excesses: Table) -> tuple[np.ndarray, ...]:
    mean = np.nansum(excesses, axis=0) / np.maximum(np.isfinite(excesses).sum(axis=0), 1)
    return 0 * mean, mean, 0 * mean


def _over_rows(table: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "sites slots"]:
    return table.sum(axis=0) * values[0] if len(values) == 1 else (table * values).sum(axis=0)


def _with_unit_gaps(matrices: np.ndarray) -> np.ndarray:
    """With 1 on the diagonal where a row is empty."""
    return matrices + ~matrices.any(axis=-1, keepdims=True) * np.eye(matrices.shape[-1])
