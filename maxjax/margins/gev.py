"""The generalised extreme-value distribution, exp(−(1 + shape · (y − loc) / scale)^(−1/shape)).

These functions are pure, broadcast, and are smooth through shape = 0. NumPy input is computed in
NumPy, at no compile cost.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

Values: TypeAlias = PyTree
"""Numbers or arrays that broadcast, in NumPy or in JAX."""

PARAMETERS = ("loc", "scale", "shape")

_NEAR_ZERO = 0.02
_LOG1P_SERIES = [(-1) ** k / (k + 1) for k in range(12)]
_LOG1P_DERIVATIVES = [np.polynomial.polynomial.polyder(_LOG1P_SERIES, k) for k in range(3)]
_EXPM1_SERIES = [1 / math.factorial(k + 1) for k in range(9)]


class Gev(NamedTuple):
    """The distribution at some sites. `sign` is −1 for minima, whose `loc` has the data's sign."""

    loc: Values
    scale: Values
    shape: Values
    sign: float

    def to_frechet(self, y: Values) -> Values:
        with np.errstate(over="ignore"):
            return to_frechet(self.sign * y, self.sign * self.loc, self.scale, self.shape)

    def from_frechet(self, z: Values) -> Values:
        return self.sign * from_frechet(z, self.sign * self.loc, self.scale, self.shape)


def log_frechet(y: Values, loc: Values, scale: Values, shape: Values) -> Values:
    """log z, for z on the unit Fréchet scale: −∞ below the support, and +∞ above it."""
    xp = _arrays(y, loc, scale, shape)
    standard = (y - loc) / scale
    outside = shape * standard <= -1
    u = xp.where(outside, 0.0, shape * standard)
    endpoint = xp.where(shape > 0, -xp.inf, xp.inf)
    return xp.where(outside, endpoint, standard * _over_argument(xp.log1p, _LOG1P_SERIES, u))


def to_frechet(y: Values, loc: Values, scale: Values, shape: Values) -> Values:
    """z = (1 + shape · (y − loc) / scale)^(1/shape)."""
    x = log_frechet(y, loc, scale, shape)
    return _arrays(x).exp(x)


def from_frechet(z: Values, loc: Values, scale: Values, shape: Values) -> Values:
    """y = loc + scale · (z^shape − 1) / shape."""
    xp = _arrays(z, loc, scale, shape)
    x = xp.log(z)
    return loc + scale * x * _over_argument(xp.expm1, _EXPM1_SERIES, shape * x)


def log_jacobian(y: Values, loc: Values, scale: Values, shape: Values) -> Values:
    """log dz/dy, which is −∞ outside the support."""
    x = log_frechet(y, loc, scale, shape)
    xp = _arrays(x)
    inside = (1 - shape) * xp.where(xp.isinf(x), 0.0, x) - xp.log(scale)
    return xp.where(xp.isinf(x), -xp.inf, inside)


def log_frechet_slopes(y: Values, loc: Values, scale: Values, shape: Values) -> Values:
    """The derivatives of log z in loc, scale and shape, on a new first axis, within the support."""
    xp, w = _arrays(y, loc, scale, shape), (y - loc) / scale
    u = shape * w
    bend = _over_argument(lambda u: 1 / (1 + u) - xp.log1p(u) / u, _LOG1P_DERIVATIVES[1], u)
    return xp.stack([-1 / (scale * (1 + u)), -w / (scale * (1 + u)), w * w * bend])


def log_density(y: Values, loc: Values, scale: Values, shape: Values) -> Values:
    """The log density, which is −∞ outside the support."""
    x = log_frechet(y, loc, scale, shape)
    xp = _arrays(x)
    x = xp.where(xp.isinf(x), 0.0, x)
    return log_jacobian(y, loc, scale, shape) - 2 * x - xp.exp(-x)


def derivatives(
    y: Values, loc: Values, scale: Values, shape: Values, pareto: bool = False
) -> list[np.ndarray]:
    """The log density, and its gradient and Hessian in (loc, scale, shape), on the first axes.

    With w = (y − loc) / scale and x = log z, it is g(w, shape) − log scale, for
    g = −(1 + shape) x − exp(−x). It is written out in NumPy, so a fit compiles nothing.
    Without its last term, g is that of the generalised `pareto` distribution above loc.
    """
    w = (y - loc) / scale
    u = shape * w
    x_w, near = 1 / (1 + u), abs(u) < _NEAR_ZERO
    # log(1 + u) / u, and its first two derivatives.
    ratio = [np.log1p(u) / u]
    ratio.append((x_w - ratio[0]) / u)
    ratio.append(-(x_w**2 + 2 * ratio[1]) / u)
    powers = np.vander(u[near], len(_LOG1P_SERIES), increasing=True)
    for values, series in zip(ratio, _LOG1P_DERIVATIVES, strict=True):
        values[near] = powers[:, : len(series)] @ series
    x, x_shape, x_shape_shape = w * ratio[0], w * w * ratio[1], w * w * w * ratio[2]
    tail = 0.0 if pareto else np.exp(-x)
    g_x = tail - 1 - shape
    g_w, g_ww = g_x * x_w, -(tail + shape * g_x) * x_w**2
    loc_shape = x_w * (tail * x_shape + 1 + g_x * w * x_w) / scale
    loc_scale = (w * g_ww + g_w) / scale**2
    gradient = [-g_w / scale, -(1 + w * g_w) / scale, g_x * x_shape - x]
    hessian = [
        [g_ww / scale**2, loc_scale, loc_shape],
        [loc_scale, (1 + w * g_w) / scale**2 + w * loc_scale, w * loc_shape],
        [loc_shape, w * loc_shape, g_x * x_shape_shape - x_shape * (tail * x_shape + 2)],
    ]
    return [-(1 + shape) * x - tail - np.log(scale), np.array(gradient), np.array(hessian)]


def frechet_level(period: ArrayLike) -> Values:
    """The unit Fréchet value that is exceeded once in `period` blocks, on average."""
    period = np.asarray(period, dtype=float)
    if not (np.isfinite(period) & (period > 1)).all():
        raise ValueError(f"period is a number of blocks above 1, not {period.tolist()}.")
    return -1 / np.log1p(-1 / period)


def l_moment_estimates(y: Values) -> tuple[np.ndarray, ...]:
    """(loc, scale, shape) of each column, by Hosking, Wallis and Wood (1985). NaN is skipped.

    They serve as starting values, so the shape is kept within ±0.45.
    """
    from scipy.special import gamma

    ordered = np.sort(y, axis=0)
    n, rank = np.isfinite(y).sum(axis=0), np.arange(len(y))[:, None]
    with np.errstate(all="ignore"):
        b0 = np.nansum(ordered, axis=0) / n
        centred = ordered - b0
        b1 = np.nansum(centred * rank / (n - 1), axis=0) / n
        b2 = np.nansum(centred * rank * (rank - 1) / ((n - 1) * (n - 2)), axis=0) / n
        c = 2 * b1 / (3 * b2) - np.log(2) / np.log(3)
        k = np.clip(np.nan_to_num(7.859 * c + 2.9554 * c**2), -0.45, 0.45)
        k = np.where(abs(k) < 1e-6, 1e-6, k)
        scale = 2 * b1 * k / ((1 - 2**-k) * gamma(1 + k))
    return b0 - scale * (1 - gamma(1 + k)) / k, scale, -k


def _arrays(*values: Values) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def _over_argument(function: Callable[[Values], Values], series: Values, u: Values) -> Values:
    """function(u) / u, by its series near zero, where the derivatives of the ratio cancel."""
    xp = _arrays(u)
    near = abs(u) < _NEAR_ZERO
    small, large = xp.where(near, u, 0.0), xp.where(near, 1.0, u)
    total = series[-1]
    for coefficient in series[-2::-1]:
        total = total * small + coefficient
    return xp.where(near, total, function(large) / large)
