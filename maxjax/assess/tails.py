"""χ and η at finite thresholds: those of the data, and those of models."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.assess.empirical import bin_edges, bin_numbers, describe
from maxjax.core import MaxjaxWarning, check, listing, student_quantile, warn
from maxjax.fitting import Fit
from maxjax.likelihood import Labels, group_numbers, rows_of
from maxjax.margins import years_of
from maxjax.models import Model, Pareto, as_model
from maxjax.prediction import both_below, variables_of
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    Subsets,
    as_replicates,
    as_sites,
    numbered_as,
    rounding,
    select_subsets,
    site_label,
    unlabelled,
)

Models: TypeAlias = Model | Fit | Mapping[Hashable, Model | Fit] | Sequence[Model | Fit] | None

_CELLS = 2**21
"""Rows × pairs that are held at once."""
_FEWEST_GROUPS = 5


def tail_dependence(
    z: DataLike,
    sites: SitesLike,
    thresholds: ArrayLike = 0.95,
    *,
    groups: Labels = None,
    level: float = 0.95,
    cutoff: float | None = None,
    bins: ArrayLike | None = None,
    models: Models = None,
) -> pd.DataFrame:
    """How often two sites are extreme together, and whether that fades as events grow rarer.

    Each site passes its quantile u with probability p = 1 − u, and both do with probability q.
    Then χ = q / p, and η = log p / log q. As u rises, χ levels off above 0 and η rises to 1 for a
    max-stable or Pareto process. For an inverted one χ falls to 0, and η is a constant below 1.
    Independent sites have χ = p and η = 1/2.

    Args:
        z: data `(replicates, sites)` on any scale, since only each site's ranks count. Negate
            minima. A pair uses the rows in which both of its sites are observed.
        sites: the sites.
        thresholds: a probability u, or several.
        groups: a label for each row. Rows with one label may depend on each other. By default
            dated rows go by year, with a season through the New Year whole, and others singly.
        level: that of the bands, which come from leaving out each group in turn.
        cutoff: keep only the pairs within this distance.
        bins: pool the pairs by distance, in this many equal bins or between these edges.
        models: a model or a `Fit`, a list of them, or a dict by name.

    Returns:
        A row per threshold and pair: `threshold`, `site_1`, `site_2`, `distance`, the `replicates`
        in common, the number in which `both` are above, and `chi` and `eta`, each with `_lower` and
        `_upper`. With none above together, `chi` is 0 and the rest NaN. A model adds its own values
        at the same threshold, as `chi[name]` and `eta[name]`. With `bins`, a row is a bin of
        `pairs`, with edges `low` and `high`. Several variables add `variable_1` and `variable_2`.

    Examples:
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), [0.0, 1.0], 10_000)
        >>> table = mj.tail_dependence(z, [0.0, 1.0], models=mj.Logistic(0.5))
        >>> table[["chi", "chi[Logistic]"]].round(1)
           chi  chi[Logistic]
        0  0.6            0.6
    """
    sites, wanted, named = as_sites(sites), _probabilities(thresholds), named_models(models)
    data = np.asarray(as_replicates(z, sites, positive=False))
    codes = independent_groups(z, len(data), groups)
    order = np.argsort(codes, kind="stable")
    data, starts = data[order], np.unique(codes[order], return_index=True)[1]
    if len(starts) < _FEWEST_GROUPS:
        message = f"{len(starts)} years or groups are too few for bands. Give finer groups."
        warn(message, MaxjaxWarning)
    pairs = select_subsets(np.asarray(sites.coords), 2, cutoff=cutoff)
    table = describe(sites, pairs, None).drop(columns="direction", errors="ignore")
    if bins is None:
        labels = z.columns if isinstance(z, pd.DataFrame) else range(len(sites))
        names = pd.Series(sites.names or list(labels)).to_numpy()
        keys = pd.DataFrame(names[pairs], columns=["site_1", "site_2"]).join(table)
        pool = np.arange(len(pairs))
    else:
        keys, pairs, pool = _binned(table, pairs, bins, rounding(np.asarray(sites.coords)))
    low, high = (pd.DataFrame(data).rank(method=side).to_numpy() for side in ("min", "max"))
    parts = []
    for threshold in wanted:
        shares = _shares_above(low, high, threshold, sites)
        estimates, weights = _estimates(shares, starts, pairs, pool, level)
        part = keys.join(estimates)
        for name, model in named.items():
            both = np.bincount(pool, weights * _both_above(model, sites, pairs, threshold))
            total = np.bincount(pool, weights)
            curves = _coefficients(total, total * (1 - threshold), both)
            part[f"chi[{name}]"], part[f"eta[{name}]"] = curves
        part.insert(0, "threshold", threshold)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def independent_groups(z: DataLike, count: int, groups: Labels) -> np.ndarray:
    """A number for each row: that of its group, or of its year if it is dated, or its own."""
    rows = rows_of(z, count)
    codes = group_numbers(years_of(rows) if groups is None else groups, rows, count)
    return np.arange(count) if codes is None else np.asarray(codes)


def named_models(models: Models) -> dict[Hashable, Model | Fit]:
    """A list is named by its families."""
    if isinstance(models, Mapping):
        return dict(models)
    listed = [] if models is None else models if isinstance(models, Sequence) else [models]
    names = [type(as_model(model)).__name__ for model in listed]
    names = [name if names.count(name) == 1 else f"{name} {i}" for i, name in enumerate(names)]
    return dict(zip(names, listed, strict=True))


def _probabilities(thresholds: ArrayLike) -> np.ndarray:
    wanted = np.atleast_1d(thresholds)
    listed = wanted.ndim == 1 and wanted.size and wanted.dtype.kind == "f"
    if not (listed and ((wanted > 0) & (wanted < 1)).all()):
        raise ValueError(
            f"thresholds must be probabilities between 0 and 1, such as 0.95, not {thresholds!r}."
        )
    return wanted


def _binned(
    table: pd.DataFrame, pairs: Subsets, bins: ArrayLike, noise: float
) -> tuple[pd.DataFrame, Subsets, np.ndarray]:
    """The bins that hold a pair, the pairs in the order of their bins, and each one's bin."""
    distances = table["distance"].to_numpy()
    edges = bin_edges(bins, lambda: (distances.min(), distances.max()))
    which = bin_numbers(distances, edges, noise)
    if not (kept := (which >= 0) & (which < len(edges) - 1)).any():
        span = f"{distances.min():g} to {distances.max():g}"
        raise ValueError(f"No pair falls in bins: distances run from {span}.")
    table = table[kept].assign(low=edges[which[kept]], high=edges[which[kept] + 1])
    grouped = table.groupby([name for name in table if name != "distance"])
    pool = grouped.ngroup().to_numpy()
    order = np.argsort(pool, kind="stable")
    keys = grouped["distance"].agg(distance="mean", pairs="size").reset_index()
    return keys, pairs[kept][order], pool[order]


def _shares_above(low: np.ndarray, high: np.ndarray, threshold: float, sites: Sites) -> np.ndarray:
    """1 above a site's quantile and 0 below, from each value's least and greatest rank.

    Values that are tied at the quantile share what is left of the tail. A site has no quantile, and
    is all NaN, if that tie is its lowest value, or is larger than the tail.
    """
    counts = np.isfinite(low).sum(axis=0)
    tail, tied = np.round((1 - threshold) * counts), high - low + 1
    shares = np.clip((high - (counts - tail)) / tied, 0, 1)
    flat = ((shares > 0) & (shares < 1) & ((low == 1) | (tied > tail))).any(axis=0)
    for lost, why in [
        (flat, "it falls among many equal values, such as dry days. Raise the threshold"),
        ((counts > 0) & (tail % np.maximum(counts, 1) == 0), "there are too few values for it"),
    ]:
        if lost.any():
            names = listing((site_label(sites, i) for i in np.flatnonzero(lost)), 3)
            warn(f"No pair with {names} counts at {threshold:g}: {why}.", MaxjaxWarning)
            shares[:, lost] = np.nan
    return shares


def _estimates(
    shares: np.ndarray, starts: np.ndarray, pairs: Subsets, pool: np.ndarray, level: float
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns of each pool of pairs, and each pair's number of rows."""
    seen, above = np.ascontiguousarray(~np.isnan(shares.T)), np.nan_to_num(shares.T).copy()
    parts, weights = [], []
    unfinished = np.zeros((3, 0, len(starts)))
    step = max(1, _CELLS // len(shares))
    for start in range(0, len(pairs), step):
        (i, j), own = pairs[start : start + step].T, pool[start : start + step]
        cells = (
            seen[i] & seen[j],
            (above[i] * seen[j] + above[j] * seen[i]) / 2,
            above[i] * above[j],
        )
        sums = np.stack([np.add.reduceat(cell, starts, axis=1, dtype=float) for cell in cells])
        weights.append(sums[0].sum(axis=1))
        sums = np.add.reduceat(sums, np.unique(own, return_index=True)[1], axis=1)
        sums[:, : unfinished.shape[1]] += unfinished
        goes_on = start + step < len(pool) and pool[start + step] == own[-1]
        sums, unfinished = np.split(sums, [sums.shape[1] - goes_on], axis=1)
        parts.append(pd.DataFrame(_jackknifed(sums, level)))
    return pd.concat(parts, ignore_index=True), np.concatenate(weights)


def _jackknifed(sums: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """From the counts of rows, of one site above and of both above, by pool and group.

    The quantiles stay as they are: dividing by the count of one site above allows for their error.
    """
    totals, used = sums.sum(axis=-1), sums[0] > 0
    count = np.where(used.sum(axis=1) < _FEWEST_GROUPS, np.nan, used.sum(axis=1))
    found = {"replicates": totals[0].round().astype(int), "both": totals[2]}
    both = zip(_coefficients(*totals), _coefficients(*(totals[..., None] - sums)), strict=True)
    for name, (estimate, others) in zip(("chi", "eta"), both, strict=True):
        others = np.where(used, others, 0.0)
        squares = (used * (others - (others.sum(axis=1) / count)[:, None]) ** 2).sum(axis=1)
        half = student_quantile(level, np.nan_to_num(count) - 1) * np.sqrt(
            squares * (1 - 1 / count)
        )
        known = np.where(totals[2] > 0, estimate, np.nan)
        with np.errstate(over="ignore"):
            factor = np.exp(half / known)
        found[name] = estimate if name == "chi" else known
        found[f"{name}_lower"], found[f"{name}_upper"] = (
            known / factor,
            np.minimum(known * factor, 1),
        )
    return found


def _coefficients(rows: np.ndarray, one: np.ndarray, both: np.ndarray) -> tuple[np.ndarray, ...]:
    with np.errstate(all="ignore"):
        return both / one, np.log(one / rows) / np.log(np.maximum(both, 0) / rows)


def _both_above(model: Model | Fit, sites: Sites, pairs: Subsets, threshold: float) -> np.ndarray:
    family, sites = as_model(model), numbered_as(sites, variables_of(model, sites))
    check(family, sites)
    if isinstance(family, Pareto):
        # Its χ is at every threshold the limit of its max-stable model's, 2 − θ.
        theta = -np.log2(both_below(family.model, unlabelled(sites), pairs, 0.5))  # type: ignore[arg-type]
        return (1 - threshold) * (2 - theta)
    return 1 - 2 * threshold + both_below(family, unlabelled(sites), pairs, threshold)  # type: ignore[arg-type]
