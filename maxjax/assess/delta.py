"""Intervals for anything that follows from a fit's model and margins."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxjax.core import MaxjaxWarning, check, listing, student_quantile, warn
from maxjax.fitting import Fit, degrees_of_freedom, free_of, single
from maxjax.likelihood import Route, covariance_root
from maxjax.margins import MarginsWarning, margins_on, surfaces_of

Step = Float[np.ndarray, "quantities"]
Values = Float[np.ndarray, "outputs"]

_SMALL, _LARGE = 1e-3, 0.5
"""Steps, in standard errors, for a smooth function and for one that moves in jumps."""


def delta_method(fit: Fit, function: Callable[..., object], *, level: float = 0.95) -> pd.DataFrame:
    """Estimates and intervals for `function(model, margins)`, by the delta method.

    The errors count those of the model, those of the margins, and their covariance. The ends are
    the function's own values where the parameters have moved, in the direction that changes it
    most, by Student's quantile of standard errors. So a probability stays between 0 and 1.

    Args:
        fit: a fit with standard errors.
        function: takes a model and its margins, which are None if the fit has none. It gives a
            number, an array, a dict, a Series or a DataFrame. It is called with plain values and
            differenced, so it may use any library.
        level: the share of such intervals that should hold the truth.

    Returns:
        `estimate`, `stderr`, `lower` and `upper`, with a row for each number.

    Examples:
        >>> sites = np.arange(4.0)
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 100)
        >>> fit = mj.fit(mj.Logistic(0.8), z, mj.pairwise(sites))
        >>> mj.delta_method(fit, lambda model, margins: 2**model.alpha).round(2)
           estimate  stderr  lower  upper
        0      1.43    0.03   1.38   1.49
    """
    fit = single(fit, "delta_method")
    root, own = _joint_root(fit), fit.internals
    if not callable(function):
        raise ValueError(f"function must take (model, margins), and {function!r} is no function.")
    student_quantile(level, 1)
    margins = fit.margins and margins_on(surfaces_of(fit.margins).changed(differenced=True))
    estimates = _as_series(function(fit.model, margins))
    centre = estimates.to_numpy()

    def at(step: Step) -> Values:
        with warnings.catch_warnings(action="ignore", category=MaxjaxWarning):
            return _as_series(function(*_moved(fit, step))).to_numpy()

    axes, directions = np.linalg.qr(root.T)
    directions, axes = directions[directions.any(axis=1)], axes[:, directions.any(axis=1)]
    slopes, rough = _slopes(at, centre, directions, _SMALL)
    if rough.any():
        slopes[:, rough] = _slopes(at, centre, directions, _LARGE)[0][:, rough]
    errors, df = np.linalg.norm(slopes, axis=0), own.n_groups - 1.0
    if own.influence is not None:
        df = degrees_of_freedom((axes @ slopes).T, own.n_groups, own.provenance.route)
    ends, quantiles = np.tile(centre + 0 * errors, (2, 1)), student_quantile(level, df + 0 * errors)
    for k in np.flatnonzero(errors > 0):
        step = quantiles[k] * slopes[:, k] @ directions / errors[k]
        found = [centre[k], *(_furthest(at, side * step, int(k)) for side in (-1, 1))]
        ends[:, k] = np.min(found), np.max(found)
    ends[1] = _beyond_rare(centre, quantiles * errors, *ends)
    flipped = _beyond_rare(1 - centre, quantiles * errors, 1 - ends[1], 1 - ends[0])
    ends[0] = np.where(flipped > 1 - ends[0], 1 - flipped, ends[0])
    if (stuck := (errors == 0) & (centre == 0)).any():
        warn(
            f"Row {listing(estimates.index[stuck])} is exactly 0 at the fit and near it, as for a "
            "level beyond a fitted endpoint. That gives no interval.",
            MarginsWarning,
        )
        ends[:, stuck] = errors[stuck] = np.nan
    columns = {"estimate": centre, "stderr": errors, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, estimates.index)


def _joint_root(fit: Fit) -> Float[np.ndarray, "quantities width"]:
    """A root of the covariance of the free parameters, and in two steps of the margins too."""
    own = fit.internals
    if not np.isfinite(fit.clic):
        raise ValueError(
            f"delta_method needs standard errors, and {fit!r} has none: its summary says why. "
            "A bootstrap's models() give intervals for a fit by least squares."
        )
    if own.provenance.route in (Route.KNOWN, Route.RANKS) and fit.margins is not None:
        warn(
            "This fit has no record of its margins' error, so the interval leaves that out. "
            "Call fit(model, maxima, design, margins=margins, joint=False).",
            MarginsWarning,
        )
    if own.influence is not None and own.groups is not None:
        return np.asarray(covariance_root(own.influence, own.groups))
    errors = np.sqrt(np.diag(fit.cov))
    sizes, axes = np.linalg.eigh(np.nan_to_num(fit.cov / np.outer(errors, errors)))
    return np.nan_to_num(errors)[:, None] * axes * np.sqrt(sizes.clip(0))


def _moved(fit: Fit, step: Step) -> tuple[object, object]:
    """The model and the margins, with each parameter moved on the scale of `Fit.conf_int`."""
    free, size, margins = free_of(fit), len(fit.names), fit.margins
    values = fit.internals.limits.moved(fit.estimates, step[:size])
    check(model := free.at(values), fit.sites)
    if len(step) > len(free.names):
        surfaces = surfaces_of(margins)
        coefficients = surfaces.coefficients + (step[size:] if len(step) > size else 0.0)
        for name, value in list(zip(fit.names, values, strict=True))[len(free.names) :]:
            coefficients[surfaces.names.index(name)] = value
        margins = margins_on(surfaces.changed(coefficients=coefficients))
    return model, margins


def _slopes(
    at: Callable[[Step], Values], centre: Values, directions: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Central differences, and the outputs that are not smooth at this scale, as in simulation."""
    above, below = (np.array([at(side * row) for row in directions]) for side in (size, -size))
    change, bend = (np.linalg.norm(d, axis=0) for d in (above - below, above + below - 2 * centre))
    return (above - below) / (2 * size), bend >= 0.1 * change


def _furthest(at: Callable[[Step], Values], step: Step, k: int) -> float:
    """An output at the end of the step, or as far along it as the model stays valid."""
    for share in np.linspace(1, 0.05, 20):
        try:
            if not np.isnan(value := at(share * step)[k]):
                return value
        except ValueError:
            continue
    return np.nan


def _beyond_rare(centre: Values, half: Values, lower: Values, upper: Values) -> Values:
    """The upper ends, raised for probabilities that are smaller than their margin of error.

    Such a figure usually hangs on the one site whose fitted endpoint is nearest its level, and a
    step that frees that site is soon held back by the next. Near an endpoint a probability is
    about the fourth power of the distance, so the interval on that scale counts too.
    """
    rare = (lower >= 0) & (centre > 0) & (centre < half) & (centre + 1.01 * half < upper)
    by_root = centre * (1 + half / (4 * np.where(rare, centre, 1.0))) ** 4
    return np.where(rare, np.maximum(upper, by_root.clip(max=1)), upper)


def _as_series(result: object) -> pd.Series:
    try:
        if isinstance(result, pd.DataFrame):
            result = result.stack(list(range(result.columns.nlevels)), future_stack=True)
        if isinstance(result, pd.Series | Mapping):
            return pd.Series(result).map(float).astype(float)
        values = np.asarray(result, dtype=float)
        index = pd.MultiIndex.from_product(map(range, values.shape)) if values.ndim > 1 else None
        return pd.Series(values.ravel(), index)
    except (TypeError, ValueError):
        raise ValueError(f"function must give numbers, not {result!r}.") from None
