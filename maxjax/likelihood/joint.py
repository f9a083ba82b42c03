"""Margins whose coefficients are fitted together with the dependence."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from maxjax.core import is_concrete, listing
from maxjax.likelihood.terms import Replicates
from maxjax.margins import Margins, Trend, gev
from maxjax.space import Sites, as_replicates, is_labelled

Own = Float[Array, "own"]


class FreeMargins(eqx.Module):
    """The margins as a function of their free coefficients, which follow the model's parameters.

    `scale` is a change in each free coefficient that matters, whatever the covariates' units.
    `columns` says where each of the design's sites stands among the margins' own.
    """

    trend: Trend
    coefficients: Float[Array, "coefficients"]
    chosen: Int[Array, "own"]
    scale: Own
    columns: Int[Array, "sites"]
    names: tuple[str, ...] = eqx.field(static=True)

    def standardise(self, values: Own, data: Replicates) -> tuple[Array, Array]:
        """z, and log |dz / d data|, which is 0 at a gap and −∞ outside the support."""
        coefficients = jnp.asarray(self.coefficients).at[self.chosen].set(values)
        return self.trend.to_frechet(coefficients, data)


def free_margins(
    margins: Any, maxima: Any, sites: Sites, fixed: Any
) -> tuple[FreeMargins, Replicates]:
    """The margins and the maxima, both in the order of the sites, once they are seen to agree."""
    if not isinstance(margins, Margins):
        raise ValueError(f"margins must be the result of fit_gev, not {type(margins).__name__}.")
    if margins._penalty:
        raise ValueError("A joint fit has no shape penalty: give margins with shape_penalty=0.")
    if (absent := ~np.isfinite(margins._coefficients)).any():
        raise ValueError(
            f"margins has no value for {listing(np.array(margins._names)[absent])}. "
            "Drop those sites, or give each GEV parameter a formula."
        )
    data, labels = as_replicates(maxima, sites, positive=False, name="maxima"), sites.names
    if isinstance(maxima, pd.DataFrame) and labels is None and is_labelled(maxima.columns):
        labels = tuple(maxima.columns)
    trend = margins._trend(labels)
    rows, columns = max(matrix.shape[:2] for matrix in trend.matrices)
    index = maxima.index if isinstance(maxima, pd.DataFrame) else pd.RangeIndex(len(data))
    same = not is_labelled(index) or index.map(str).equals(margins._times.index.map(str))
    if columns != len(sites) or (rows > 1 and (rows != len(data) or not same)):
        raise ValueError(
            f"margins must be fitted to the same {'sites' if columns != len(sites) else 'rows'} "
            "as these maxima. Call fit_gev on them first."
        )
    if is_concrete(data):
        margins.to_frechet(pd.DataFrame(data, index, None if labels is None else list(labels)))
    chosen: Any = np.flatnonzero([name not in fixed for name in margins._names])
    if not chosen.size:
        raise ValueError(
            "fixed holds every coefficient of margins. For known margins, fit "
            "margins.to_frechet(maxima) and omit margins."
        )
    names = tuple(margins._names[i] for i in chosen)
    scale = _scales(trend, float(np.mean(margins._values[1])))[chosen]
    places = margins._columns(labels)
    return FreeMargins(trend, margins._coefficients, chosen, scale, places, names), data


def split_fixed(margins: Any, fixed: Any) -> tuple[Any, list[str]]:
    """The names in `fixed` that belong to the model, and those that belong to the margins."""
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if not isinstance(margins, Margins) or not isinstance(fixed, list | tuple | set | frozenset):
        return fixed, []
    theirs = [name for name in fixed if name in margins._names]
    return [name for name in fixed if name not in theirs], theirs


def fitted_margins(
    margins: Margins, free: FreeMargins, data: Replicates, values: Any, cov: Any
) -> Margins:
    """`Margins` with the joint estimates and their covariance, in which NaN means unknown."""
    coefficients: Any = np.array(margins._coefficients)
    coefficients[free.chosen] = values
    root = np.zeros((len(coefficients), len(values)))
    errors = np.sqrt(np.diag(cov))
    sizes, axes = np.linalg.eigh(np.nan_to_num(cov / np.outer(errors, errors)))
    root[free.chosen] = errors[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
    if margins._verdicts is None:
        return margins._with(coefficients, root, margins._matrices)
    (loc, scale, shape), sign = free.trend.parameters(coefficients), free.trend.sign
    by_site = np.full(len(margins._sites), np.nan)
    by_site[free.columns] = np.nansum(
        gev.log_density(sign * data, sign * loc, scale, shape), axis=0
    )
    verdicts = {**margins._verdicts, "log_likelihood": by_site}
    return margins._with(coefficients, root, margins._matrices, _verdicts=verdicts)


def _scales(trend: Trend, spread: float) -> Any:
    """A GEV scale, or 1 for the shape, over what the other columns leave of each column."""
    scales = []
    for matrix, unit in zip(trend.matrices, (spread, spread, 1.0), strict=True):
        columns = np.asarray(matrix).reshape(-1, matrix.shape[-1])
        sizes = np.sqrt(np.mean(columns**2, axis=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        gains = np.linalg.norm(np.linalg.pinv(columns / sizes), axis=1) * np.sqrt(len(columns))
        scales.append(unit * np.maximum(gains, 1.0) / sizes)
    return np.concatenate(scales)
