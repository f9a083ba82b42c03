"""Empirical margins."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from maxjax.core import array_module, xp
from maxjax.margins.diagnostics import marked
from maxjax.margins.tables import maxima_table
from maxjax.margins.transforms import Slopes, Table, Transform
from maxjax.space import DataLike


def rank_frechet(
    maxima: DataLike, *, minima: bool = False
) -> pd.DataFrame | pd.Series | np.ndarray:
    """Each site's values on the unit Fréchet scale, by their ranks: −1 / log(rank / (n + 1)).

    n counts the site's own values, gaps stay NaN, and ties share their average rank. For errors
    that count the ranks' own, give `fit` the maxima and `margins="ranks"`.

    Args:
        maxima: a table `(rows, sites)`.
        minima: whether the lowest value is the most extreme.

    Returns:
        A table for a table, and an array for an array.

    Examples:
        >>> mj.rank_frechet([31.0, 58.0, 40.0]).round(2)
        array([0.72, 3.48, 1.44])
    """
    table = maxima_table(maxima)
    values = Ranks().standardise((-table if minima else table).to_numpy())[0]
    z = pd.DataFrame(values, table.index, table.columns)
    if isinstance(maxima, pd.DataFrame):
        return marked(z, "ranks of minima" if minima else "ranks")
    if isinstance(maxima, pd.Series):
        return z.iloc[:, 0].rename(maxima.name)
    return z.to_numpy(copy=True).reshape(np.shape(maxima))


class Ranks(Transform):
    """The empirical distribution of each site (Genest, Ghoudi and Rivest, 1995)."""

    def standardise(self, data: Table) -> tuple[Table, None]:
        xp = array_module(data)
        if xp is np:
            ranks = pd.DataFrame(np.asarray(data)).rank().to_numpy()
        else:
            ranks = _sums_above(-data, 0 * data + 1, -data) + 0.5 + 0 * data
        return -1 / xp.log(ranks / ((~xp.isnan(data)).sum(axis=0) + 1)), None

    def score_errors(self, data: Table, slopes: Slopes) -> Float[Array, "scores rows"]:
        return rank_errors(data, self.standardise(data)[0], slopes, data)


def rank_errors(
    data: Table, z: Table, slopes: Slopes, record: Float[Array, "record sites"]
) -> Float[Array, "scores record"]:
    """`score_errors`, for data whose z come from their ranks in a record.

    A value raises u = rank / (n + 1) at each larger one, and d log z / du is z / u.
    """
    seen = ~xp.isnan(record)
    weights = xp.where(xp.isfinite(z), slopes * z * xp.exp(1 / z), 0.0) / (seen.sum(axis=0) + 1)
    sums = xp.where(seen, _sums_above(data, weights, record), 0.0)
    means = sums.sum(axis=1, keepdims=True) / xp.maximum(seen.sum(axis=0), 1)
    return xp.where(seen, sums - means, 0.0).sum(axis=2)


def places_in(ordered: Table, values: Table, side: str) -> Array:
    """`searchsorted`, for each site."""
    if (xp := array_module(ordered, values)) is not np:
        return jax.vmap(lambda a, v: xp.searchsorted(a, v, side), 1, 1)(ordered, values)
    sites = zip(np.asarray(ordered).T, np.asarray(values).T, strict=True)
    return xp.array([xp.searchsorted(*site, side) for site in sites]).T


def _sums_above(data: Table, weights: Float[Array, "... rows sites"], values: Table) -> Array:
    """For each value, the sum of the weights of its site's larger data, and half of its ties'."""
    gap = xp.isnan(data)
    y, wanted = xp.where(gap, np.inf, -data), xp.where(xp.isnan(values), np.inf, -values)
    order, ordered = xp.argsort(y, axis=0), xp.sort(y, axis=0)
    sites = np.arange(y.shape[1])
    sums = xp.cumsum(xp.where(gap, 0.0, weights)[..., order, sites], axis=-2)
    sums = xp.concatenate([0 * sums[..., :1, :], sums], axis=-2)
    left, right = (places_in(ordered, wanted, side) for side in ("left", "right"))
    return (sums[..., left, sites] + sums[..., right, sites]) / 2
