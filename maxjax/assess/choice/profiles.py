"""Profile likelihoods, and the intervals that they give."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.assess.choice.comparison import require_likelihood_fit
from maxjax.assess.choice.ratio_test import deviance, inflation
from maxjax.core import MaxjaxWarning, critical_value, listing, locate, warn
from maxjax.fitting import Fit, holding_stiffness, likelihood_of_fit, maximise
from maxjax.likelihood import Likelihood
from maxjax.optimise import ConvergenceWarning, Status, make_plan
from maxjax.space import DataLike, Design

_ERRORS = np.arange(0.5, 4.1, 0.5)
"""The default values lie this many standard errors to either side of the estimate."""

_SLIGHT = 0.1
"""A lower deviance elsewhere means a better mode, and not a near copy of this one on the sphere."""


@dataclasses.dataclass(frozen=True)
class Profile:
    """A profile log-likelihood.

    Attributes:
        name, estimate: the parameter, and its estimate.
        inflation: its Godambe variance over the variance that the curvature implies.
    """

    name: str
    estimate: float
    inflation: float
    _table: pd.DataFrame = dataclasses.field(repr=False)
    _limits: tuple[float, float] = dataclasses.field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """A row per value: `log_likelihood`, `deviance`, `converged` and the other estimates.

        `deviance` is twice the fall from the maximum over `inflation`, and is χ²₁ at the truth.
        With a penalty, the fall is that of the penalised log-likelihood.
        """
        return self._table.copy()

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Where the deviance first reaches its χ²₁ quantile, on either side of the estimate.

        The root of the deviance, which is nearly straight, is interpolated. An end is cut at a
        bound, and is NaN, with a warning, if the profiled values stop short of it.
        """
        target = critical_value(level)
        ends = self._end(-1, self._limits[0], target), self._end(1, self._limits[1], target)
        if np.isnan(ends).any():
            message = (
                f"The profile of {self.name} does not fall far enough for a {level:.0%} interval. "
                "Give wider values; if it levels off, the interval has no end on that side."
            )
            warn(message, MaxjaxWarning)
        return ends

    def _end(self, side: int, limit: float, target: float) -> float:
        from scipy.interpolate import PchipInterpolator

        known = self._table["deviance"][self._table["converged"]]
        known = pd.concat([known, pd.Series({self.estimate: 0.0})]).groupby(level=0).last()
        values = known.index.to_numpy(float)
        roots = np.sign(values - self.estimate) * np.sqrt(known.clip(lower=0).to_numpy())
        if not (side * roots >= target).any():
            return limit if limit in values else np.nan
        crossings = PchipInterpolator(values, roots).solve(side * target, extrapolate=False)
        return float(crossings[abs(crossings - self.estimate).argmin()])


def profile_likelihood(
    fit: Fit, z: DataLike, design: Design, name: str, values: ArrayLike | None = None
) -> Profile:
    """The log-likelihood at given values of one parameter, maximised over the others.

    Args:
        fit: a converged fit, whose fixed parameters, bounds, margins and penalty are kept.
        z, design: those of the fit.
        name: one of its free parameters.
        values: by default 17 values, out to four standard errors on the scale of `conf_int`.

    Returns:
        The profile. Each maximisation starts from the one before, outwards from the estimate.

    Examples:
        >>> sites = np.arange(4.0)
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 100)
        >>> fit = mj.fit(mj.Logistic(0.8), z, design := mj.pairwise(sites))
        >>> profile = mj.profile_likelihood(fit, z, design, "alpha")
        >>> print("{:.2f} to {:.2f}".format(*profile.conf_int()))
        0.47 to 0.57
    """
    require_likelihood_fit(fit, "fit")
    if not fit.converged:
        raise ValueError(f"The fit cannot be profiled. It is {Status(int(fit.status)).message}")
    likelihood = holding_stiffness(likelihood_of_fit(fit, z, design))
    if name not in fit.names and (name := locate(fit.model, name).name) not in fit.names:
        raise ValueError(f"{name} is fixed in this fit: profile one of {listing(fit.names)}.")
    k = fit.names.index(name)
    values, estimate = _grid(fit, k, values), float(fit.estimates[k])
    scale = float(inflation(fit, np.arange(len(fit.names)) == k)[0])
    points = _walk(fit, likelihood, k, values[values < estimate][::-1])[::-1]
    points += _walk(fit, likelihood, k, values[values >= estimate])

    maxima = [float(point.log_likelihood) for point in points]
    table = pd.DataFrame({"log_likelihood": maxima}, index=pd.Index(values, name=name))
    table["deviance"] = [deviance(fit, point, scale) / scale for point in points]
    table["converged"] = [bool(point.converged) for point in points]
    others = pd.DataFrame([point.estimates for point in points], table.index, list(fit.names))
    if not table["converged"].all():
        failed = listing(f"{value:g}" for value in values[~table["converged"]])
        message = f"The profile has not converged at {name} = {failed}; intervals pass over these."
        warn(message, ConvergenceWarning)
    if (table["deviance"] < -_SLIGHT).any():
        message = (
            f"The likelihood is higher at {name} = {table['deviance'].idxmin():g} than at the "
            "estimate, which is a local maximum. Refit from there."
        )
        warn(message, ConvergenceWarning)
    limits = float(fit.internals.limits.low[k]), float(fit.internals.limits.high[k])
    return Profile(name, estimate, scale, table.join(others.drop(columns=name)), limits)


def _grid(fit: Fit, k: int, values: ArrayLike | None) -> np.ndarray:
    name = fit.names[k]
    if values is None:
        if np.isnan(fit.stderr[name]):
            raise ValueError(f"{name} has no standard error by which to space values: give them.")
        steps = np.concatenate([-_ERRORS, [0], _ERRORS])[:, None] * fit.stderr[name]
        grid = fit.internals.limits.moved(fit.estimates, steps)[:, k]
        return np.unique(grid[_allowed(fit, grid, k)])
    values = np.asarray(values)
    if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "iuf":
        raise ValueError(f"values must list numbers at which to hold {name}, not {values!r}.")
    if not (allowed := _allowed(fit, values, k)).all():
        raise ValueError(
            f"values holds {listing(values[~allowed])}, but in this fit {name} lies between "
            f"{fit.internals.limits.low[k]:g} and {fit.internals.limits.high[k]:g}."
        )
    return np.unique(values.astype(float))


def _allowed(fit: Fit, values: np.ndarray, k: int | slice = slice(None)) -> np.ndarray:
    ends = fit.internals.limits
    inside = (values > ends.open_low[k]) & (values < ends.open_high[k])
    return inside & (values >= ends.low[k]) & (values <= ends.high[k])


def _walk(fit: Fit, likelihood: Likelihood, k: int, values: np.ndarray) -> list[Fit]:
    """The maxima at these values in turn. Bounds that meet hold the parameter in place."""
    free, limits, own = likelihood.free, fit.internals.limits, np.arange(len(fit.names)) == k
    narrowed = {name: (None, None) for name in (*fit.internals.provenance.bounded, fit.names[k])}
    plan = make_plan(free, narrowed, [], 300, fit.names[len(free.names) :])
    # Near the estimate, the other parameters follow this one along a line.
    loose, tangent = ~own & ~fit.at_bound, own.astype(float)
    tangent[loose] = -np.linalg.solve(fit.sensitivity[loose][:, loose], fit.sensitivity[loose, k])
    points, last = [], np.asarray(fit.estimates)
    for value in values:
        ahead = last + tangent * (value - last[k])
        start = np.where(own, value, ahead if _allowed(fit, ahead).all() else last)
        low, high = (np.where(own, value, end) for end in (limits.low, limits.high))
        pinned = eqx.tree_at(
            lambda p: (p.limits.low, p.limits.high, p.starts), plan, (low, high, start[None])
        )
        points.append(point := jax.device_get(maximise(likelihood, pinned, None, guess=False)))
        if point.converged and value != last[k]:
            tangent, last = (point.estimates - last) / (value - last[k]), point.estimates
    return points
