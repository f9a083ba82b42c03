"""A model's extremal coefficients against distance, within and between variables."""

import itertools
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from maxjax.compute import compiled
from maxjax.core import check, require_float64
from maxjax.fitting import Fit
from maxjax.kernels import per_variable, require_stationary, variable_names
from maxjax.models import MaxStable, Subsets, over_subsets
from maxjax.risk.thresholds import ModelLike, max_stable_of
from maxjax.space import Sites, sites_at, variable_number

_STEPS = 256
_SPAN = 1e-20, 1e20
"""The distances between which a practical range is sought."""


def cross_coefficient(
    model: ModelLike,
    distance: ArrayLike,
    variables: Sequence[Hashable] = (0, 1),
    *,
    order: int | None = None,
    direction: float = 0.0,
) -> Float[Array, "..."]:
    """The extremal coefficients θ^[2], θ^[3] and θ^[4] of Genton, Padoan and Sang, section 2.1.

    For θ^[N], of any sites, use `model.extremal_coefficient(sites)`.

    Args:
        model: a stationary max-stable model, or a `Fit`.
        distance: distances of any shape. For θ^[3] the last axis holds the sides of a triangle:
            from the first site to the second, first to third, and second to third.
        variables: by name or number. With two, θ^[2] is for the first at one location and the
            second at the other; with three, θ^[3] has one at each corner. They may repeat.
        order: 4 for θ^[4], of two variables that are both at both locations.
        direction: of the second location from the first, in radians from x or east.

    Returns:
        θ for each distance. It works under `jit`, `vmap` and `grad` in the model.

    Examples:
        >>> print(f"{mj.cross_coefficient(mj.Logistic(0.5), 10.0, (0, 0)):.3f}")
        1.414
    """
    model, names, dimensions = _unpack(model)
    if isinstance(variables, str) or not hasattr(variables, "__len__"):
        raise ValueError(f"variables must list two or three, such as (0, 1), not {variables!r}.")
    numbers = [variable_number(variable, names) for variable in variables]
    order = len(numbers) if order is None else order
    if (len(numbers), order) not in ((2, 2), (3, 3), (2, 4)):
        raise ValueError(
            f"order 2 and 4 take two variables, and order 3 three; not order {order} with "
            f"{len(numbers)}. For other sets, use model.extremal_coefficient(sites)."
        )
    distance = np.asarray(distance, dtype=float)
    if not (np.isfinite(distance) & (distance >= 0)).all():
        raise ValueError("distance must be finite, and from 0 up.")
    corners = _triangles(distance) if order == 3 else distance[..., None] * [0, 1 + 0j]
    if order == 4:
        corners, numbers = np.repeat(corners, 2, axis=-1), 2 * numbers
    corners = corners * np.exp(1j * direction)
    coords = np.column_stack([corners.real.ravel(), corners.imag.ravel()])
    if dimensions == 1 and (abs(coords[:, 1]) > 1e-6 * distance.max()).any():
        raise ValueError("The model is for a line, so these sites must lie on it.")
    coords = np.pad(coords, [(0, 0), (0, dimensions)])[:, :dimensions]
    sites = Sites(coords, np.resize(numbers, len(coords)))
    check(model, sites.take(np.arange(order)))
    subsets = np.arange(len(sites)).reshape(-1, order)
    most = 1 if order > (model.max_order or order) else 256
    theta = over_subsets(_coefficients, model, sites, most, subsets)
    return jax.device_put(theta.reshape(corners.shape[:-1]))


def practical_range(
    model: ModelLike, levels: Sequence[float] = (1.3, 1.7), *, direction: float = 0.0
) -> pd.DataFrame:
    """The distances at which the pairwise extremal coefficient first reaches each of `levels`.

    The default levels give the extremal practical range of Davison, Padoan and Ribatet (2012).

    Args:
        model: a stationary max-stable model, or a `Fit`.
        levels: values of θ^[2], between 1 and 2.
        direction: in radians from x or east, for an anisotropic model.

    Returns:
        A row for each pair of variables, and a column for each level. It is 0 where θ^[2] starts
        at or above the level, and infinite where it never gets there.

    Examples:
        >>> mj.practical_range(mj.BrownResnick(mj.PowerVariogram(30.0, 1.0))).round(1).to_numpy()
        array([[ 8.9, 64.5]])
    """
    wanted = np.atleast_1d(np.asarray(levels, dtype=float))
    if wanted.ndim > 1 or not ((wanted > 1) & (wanted < 2)).all():
        raise ValueError(f"levels must lie between 1 and 2, such as (1.3, 1.7), not {levels!r}.")
    pairs = list(itertools.combinations_with_replacement(_unpack(model)[1], 2))
    rows = [[_first_reaching(model, pair, level, direction) for level in wanted] for pair in pairs]
    index = pd.MultiIndex.from_tuples(pairs, names=["variable_1", "variable_2"])
    return pd.DataFrame(rows, index, pd.Index(wanted, name="coefficient"))


def _first_reaching(
    model: ModelLike, pair: Sequence[Hashable], level: float, direction: float
) -> float:
    low, high = _SPAN
    for _ in range(5):
        distances = np.geomspace(low, high, _STEPS)
        theta = np.asarray(cross_coefficient(model, distances, pair, direction=direction))
        if (low, high) == _SPAN and (theta[0] >= level or not (theta >= level).any()):
            return 0.0 if theta[0] >= level else np.inf
        step = 1 + np.append(theta[1:-1] >= level, True).argmax()
        low, high = distances[step - 1], distances[step]
    return float(high)


def _unpack(model: ModelLike) -> tuple[MaxStable, tuple[Hashable, ...], int]:
    """The model, its variables, and the dimensions of its space."""
    require_float64()
    sites, model = (model.sites, model.model) if isinstance(model, Fit) else (None, model)
    require_stationary(model := max_stable_of(model))
    count = min((part.n_variables or 1 for part in per_variable(model)), default=1)
    if sites is not None:
        return model, sites.variables, 2 if sites.lonlat else sites.coords.shape[1]
    dimensions = model.default_dimensions
    return model, variable_names(model) or tuple(range(count)), dimensions


def _triangles(sides: np.ndarray) -> np.ndarray:
    """Their corners, as complex numbers."""
    if sides.shape[-1:] != (3,):
        raise ValueError(f"For three variables distance must be (..., 3), not {sides.shape}.")
    if (open_ := 2 * sides.max(axis=-1) > sides.sum(axis=-1) * (1 + 1e-12)).any():
        raise ValueError(f"The distances {sides[open_][0].tolist()} are not a triangle's sides.")
    base, left, right = np.moveaxis(sides, -1, 0)
    along = np.where(base > 0, (base**2 + left**2 - right**2) / np.where(base, 2 * base, 1), left)
    apex = along + 1j * np.sqrt(np.maximum(left**2 - along**2, 0))
    return np.stack([0 * apex, base + 0j, apex], axis=-1)


@compiled
def _coefficients(model: MaxStable, sites: Sites, subsets: Subsets) -> Float[Array, "subsets"]:
    theta = model.term_exponents(jnp.ones((*subsets.T.shape, 1)), sites, subsets)[:, 0]
    return theta * model.usable(jnp.ones(1), sites_at(sites, np.arange(subsets.shape[1])))
