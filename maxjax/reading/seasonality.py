"""Removal of season and trend from daily records, before their maxima are taken."""

from typing import Any

import numpy as np
import pandas as pd

from maxjax.core import listing
from maxjax.margins import coordinates, match_sites
from maxjax.reading.blocks import dated_table
from maxjax.space import DataLike, SitesLike

_BATCH = 256


def anomalies(
    series: DataLike,
    sites: SitesLike | None = None,
    *,
    radius: float = 0.0,
    harmonics: int = 3,
    degree: int = 1,
) -> pd.DataFrame:
    """Standardised anomalies, (value − mean) / standard deviation, by local likelihood.

    As in section 5.1 of Huser, Stein and Zhong, a normal model is fitted around each site to all
    values within a radius. Its mean and log standard deviation are each a seasonal cycle plus a
    trend. Neighbours of one variable share those, with biweight weights, and keep their own level
    and spread.

    Args:
        series: a table indexed by date, with a column per site.
        sites: their coordinates, if `radius` is above zero.
        radius: in the sites' unit, or kilometres for longitude and latitude. At 0, each site is
            fitted alone.
        harmonics: the number of sine and cosine pairs in the seasonal cycle.
        degree: that of the polynomial trend; 0 for none.

    Returns:
        A table like `series`, in which each site has mean 0 and standard deviation 1.

    Examples:
        >>> dates = pd.date_range("2001-01-01", "2004-12-31")
        >>> noise = np.random.default_rng(0).normal(size=len(dates))
        >>> series = pd.DataFrame({"a": 10 * np.sin(dates.day_of_year / 58.1) + noise}, dates)
        >>> print(f"{np.corrcoef(mj.anomalies(series)['a'], noise)[0, 1]:.1f}")
        1.0
    """
    from scipy import sparse

    for name, value in {"radius": radius, "harmonics": harmonics, "degree": degree}.items():
        if not 0 <= value < np.inf:
            raise ValueError(f"{name} must be zero or positive, not {value}.")
    if radius > 0 and sites is None:
        raise ValueError("A radius above zero needs sites.")
    given = dated_table(series).tz_localize(None)
    table, places = match_sites(given, sites)
    basis = _basis(table.index, harmonics, degree)
    if (bad := (table.count() < 4 * basis.shape[1]) | ~(table.std() > 0)).any():
        raise ValueError(
            f"The sites {listing(map(repr, table.columns[bad]))} are constant, or have fewer than "
            f"{4 * basis.shape[1]} values. Drop them, or lower harmonics and degree."
        )
    y = _standardised(table.to_numpy().T)
    weights = _biweights(places, radius) if radius else sparse.eye_array(len(y))
    present, filled = np.isfinite(y).astype(float), np.nan_to_num(y)
    squares, weights = filled**2, weights.tocsr()
    for start in range(0, len(y), _BATCH):
        rows = slice(start, start + _BATCH)
        sums = (weights[rows] @ values for values in (present, filled, squares))
        mean, deviation, settled = _normal_fit(basis, *sums)
        if not settled.all():
            raise ValueError(
                f"No normal model fits the sites {listing(table.columns[rows][~settled])}: their "
                "spread vanishes at some times. Raise radius, or lower harmonics."
            )
        y[rows] = (y[rows] - mean) / deviation
    result = pd.DataFrame(_standardised(y).T, table.index, table.columns)
    result.attrs = given.attrs | {"units": "standard deviations"}
    return result[given.columns] if set(given.columns) == set(table.columns) else result


def _standardised(y: np.ndarray) -> np.ndarray:
    return (y - np.nanmean(y, axis=1, keepdims=True)) / np.nanstd(y, axis=1, keepdims=True)


def _basis(dates: pd.DatetimeIndex, harmonics: int, degree: int) -> np.ndarray:
    """An orthonormal basis for the seasonal cycle and the trend."""
    years = ((dates - dates[0]) / pd.Timedelta(days=365.2425)).to_numpy()
    angles = 2 * np.pi * years[:, None] * np.arange(1, harmonics + 1)
    trend = np.polynomial.legendre.legvander(2 * years / years[-1] - 1, degree)
    left, values, _ = np.linalg.svd(np.hstack([trend, np.sin(angles), np.cos(angles)]), False)
    return left[:, values > 1e-8 * values[0]]


def _biweights(sites: pd.DataFrame, radius: float) -> Any:
    """Weights between the sites of each variable."""
    from scipy import sparse
    from scipy.spatial import KDTree

    tree = KDTree(coordinates(sites))
    near = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    if "variable" in sites:
        kind = pd.factorize(sites["variable"])[0]
        near = near[kind[near["i"]] == kind[near["j"]]]
    return sparse.csr_array(((1 - (near["v"] / radius) ** 2) ** 2, (near["i"], near["j"])))


def _normal_fit(
    basis: np.ndarray, count: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fisher scoring, from the weighted count, sum and sum of squares at each time."""
    size = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)

    def project(weights: np.ndarray, weighted_values: np.ndarray) -> np.ndarray:
        inverse = np.linalg.pinv((weights @ products).reshape(-1, size, size), hermitian=True)
        return np.einsum("sij,sj->si", inverse, weighted_values @ basis) @ basis.T

    log_deviation = np.zeros(count.shape)
    for _ in range(200):
        precision = np.exp(-2 * np.maximum(log_deviation, -30) * (count > 0))
        mean = project(count * precision, total * precision)
        spread = (squares - 2 * mean * total + mean**2 * count) * precision
        step = project(count, spread - count) / 2 * (count > 0)
        largest = abs(step).max(axis=1, keepdims=True)
        log_deviation += step / np.maximum(1, 2 * largest)
        if largest.max() < 1e-7:
            break
    return mean, np.exp(log_deviation), (largest[:, 0] < 1e-3) & (log_deviation.min(axis=1) > -12)
