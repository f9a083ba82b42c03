"""The accuracy of a study's estimators, with Monte Carlo errors by the delta method."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxjax.core import listing

Errors = Float[np.ndarray, "repeats parameters"]
Figure = tuple[float, float]
"""A value and its Monte Carlo standard error."""

_KEYS = ["repeat", "design", "parameter"]
_UNKNOWN = np.nan, np.nan


def study_summary(
    table: pd.DataFrame,
    *,
    reference: str | None = None,
    transform: Callable[[pd.Series], pd.Series] | None = None,
    converged_only: bool = True,
) -> pd.DataFrame:
    """How well each design estimates each parameter.

    Args:
        table: the result of `study`.
        reference: the design against which efficiency is measured; by default the first.
        transform: a function such as `np.log`, for the scale on which errors are measured.
        converged_only: whether fits that did not converge are left out. Otherwise they count at
            the point where they stopped, if it is finite.

    Returns:
        A row for each design and parameter. `repeats` counts the fits that are used, and `failed`
        those that did not converge. Each of `bias`, `sd`, `rmse`, `median_absolute`, `coverage`,
        `efficiency` and `overall_efficiency` has its Monte Carlo standard error beside it, as
        `bias_error` and so on. `median_absolute` is the median of the absolute errors, which a few
        wild fits do not move. `coverage` is over the fits that have an interval, which `intervals`
        counts.

        `efficiency` is the reference's RMSE over this design's. `overall_efficiency` is the ratio
        of the determinants of their matrices of mean squared errors, to the power
        1 / (2 · parameters). Both are on the repeats that the two designs share. Square them for
        ratios of variances.

    Examples:
        >>> table = pd.DataFrame({"repeat": [0, 1, 2], "estimate": [1.5, 2.5, 3.5], "truth": 2.0})
        >>> table = table.assign(design="pairs", parameter="range", converged=True)
        >>> mj.study_summary(table).loc[("pairs", "range"), ["bias", "sd"]].round(3).tolist()
        [0.5, 1.0]
    """
    _check_table(table)
    designs, parameters = (list(table[name].unique()) for name in _KEYS[1:])
    reference = designs[0] if reference is None else reference
    if reference not in designs:
        choices = listing(map(repr, designs), 20)
        raise ValueError(f"reference must be one of {choices}, not {reference!r}.")
    used = np.isfinite(table["estimate"]) & (table["converged"] | (not converged_only))
    estimate, truth = table["estimate"].where(used), table["truth"]
    if transform is not None:
        with np.errstate(all="ignore"):
            estimate, truth = transform(estimate), transform(truth)
        if (lost := used & ~np.isfinite(estimate - truth)).any():
            names = listing(table["parameter"][lost].unique())
            raise ValueError(f"transform is not finite for {names}: summarise those rows apart.")
    table = table.assign(truth=truth, error=estimate - truth, covers=_covers(table).where(used))
    wide = table.pivot(index="repeat", columns=["design", "parameter"], values="error")

    def efficiency(design: str, names: list[str]) -> Figure:
        pair = wide.reindex(columns=[(d, name) for d in (reference, design) for name in names])
        return _efficiency(*np.split(pair.dropna().to_numpy(), 2, axis=1))

    rows = {}
    for (design, parameter), own in table.groupby(_KEYS[1:], sort=False):
        errors, covered = (own[name].dropna() for name in ("error", "covers"))
        figures = {
            "bias": _mean(errors),
            "sd": _sd(errors),
            "rmse": _root(_mean(errors**2)),
            "coverage": _mean(covered),
            "efficiency": efficiency(design, [parameter]),
            "overall_efficiency": efficiency(design, parameters),
            "median_absolute": _median(errors.abs()),
        }
        counts = {"repeats": len(errors), "failed": int((~own["converged"]).sum())}
        row = {"truth": own["truth"].iloc[0], **counts, "intervals": len(covered)}
        for name, (value, error) in figures.items():
            row |= {name: value, f"{name}_error": error}
        rows[design, parameter] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(_KEYS[1:])


def _check_table(table: pd.DataFrame) -> None:
    needed = [*_KEYS, "truth", "estimate", "converged"]
    if not isinstance(table, pd.DataFrame) or table.empty or not set(needed) <= set(table):
        raise ValueError(f"table must be the result of study, with rows of {listing(needed, 6)}.")
    if table.duplicated(_KEYS).any():
        raise ValueError(
            "table holds a repeat, design and parameter twice. Summarise each study on its own, "
            "or give their designs different names."
        )


def _covers(table: pd.DataFrame) -> pd.Series:
    """1 where the interval holds the truth, 0 where it does not, and NaN where there is none."""
    ends = table.reindex(columns=["lower", "upper"])
    inside = table["truth"].between(ends["lower"], ends["upper"])
    return inside.astype(float).where(ends.notna().all(axis=1))


def _mean(values: pd.Series) -> Figure:
    return values.mean(), values.sem()


def _median(values: pd.Series) -> Figure:
    """The rank of the true median is binomial, with a standard deviation of √n / 2."""
    if len(values) < 2:
        return values.median(), np.nan
    low, high = values.quantile(0.5 + np.array([-0.5, 0.5]) / np.sqrt(len(values)))
    return values.median(), (high - low) / 2


def _root(square: Figure) -> Figure:
    root = np.sqrt(square[0])
    return root, square[1] / (2 * root) if root > 0 else square[1]


def _sd(values: pd.Series) -> Figure:
    if len(values) < 2:
        return _UNKNOWN
    return _root(_mean((values - values.mean()) ** 2 * len(values) / (len(values) - 1)))


def _efficiency(reference: Errors, own: Errors) -> Figure:
    """A repeat with errors e moves the log determinant of M = mean e eᵀ in step with eᵀ M⁻¹ e."""
    count, size = own.shape
    if count <= size:
        return _UNKNOWN
    logs, influences = [], []
    for errors in (reference, own):
        orthonormal, triangle = np.linalg.qr(errors)
        if not np.diag(triangle).all():
            return _UNKNOWN
        logs.append(np.log(abs(np.diag(triangle))).mean())
        influences.append(count * (orthonormal**2).sum(axis=1) / (2 * size))
    ratio = np.exp(logs[0] - logs[1])
    return ratio, ratio * pd.Series(influences[0] - influences[1]).sem()
