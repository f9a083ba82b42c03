"""Each site predicted from the others: probability integral transforms and log scores."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from maxjax.core import MaxjaxWarning, check, is_concrete, warn, whole_number
from maxjax.fitting import Fit, brought_by
from maxjax.likelihood import MarginsLike, columns_of, rows_of
from maxjax.margins import (
    GevSurfaces,
    Margins,
    Surfaces,
    fit_surfaces,
    margins_on,
    rank_frechet,
    surfaces_of,
    warn_unless_frechet,
)
from maxjax.models import Model, Pareto, as_model, read_by
from maxjax.prediction import (
    MOST,
    Conditionals,
    choose,
    limit_of,
    most_neighbours,
    ranking,
    threshold_of,
    variables_of,
    working,
)
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    as_replicates,
    check_threshold,
    located,
    numbered_as,
    unlabelled,
)

_TERMS = 2**16
"""Choices of neighbours that are made at once."""


def leave_one_out(
    model: Model | Fit,
    z: DataLike,
    sites: SitesLike,
    *,
    margins: MarginsLike = None,
    carried: bool = False,
    threshold: float | None = None,
    neighbours: int = MOST,
) -> pd.DataFrame:
    """Hide each value in turn, and see how well the other sites of its row predict it.

    The prediction is that of `predict`. The dependence is not fitted again.

    Args:
        model: a model, or a `Fit`, which brings its margins and its threshold.
        z: the data `(replicates, sites)`: on their own scale if there are margins.
        sites: the sites of `z`.
        margins: fitted margins or `"ranks"`, for a model that has none.
        carried: whether to fit the GEV margins again without the hidden site, and carry them to
            it, as at a place with no gauge. By default it keeps its own, which have seen its data.
        threshold: a probability. A value at or below that quantile counts only as below.
        neighbours: the most sites that a hidden one is given, up to 4.

    Returns:
        A row for each value that has company in its row. `z` is the value on the model's scale.
        `pit` is the predicted probability of a lesser `z`, which is uniform if the model is right.
        With a threshold it is given that the value is above, and NaN for the others. `score` is
        −log of the predicted density, or of the probability of "below". Lower is better.
        `margins_score` is the same from the site's margin alone. Both are for the data's scale if
        there are GEV margins and no threshold, and else for the model's.

    Examples:
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), np.arange(5.0), 100)
        >>> checks = mj.leave_one_out(mj.Logistic(0.5), z, np.arange(5.0))
        >>> print(f"{checks['pit'].between(0.05, 0.95).mean():.1f}")
        0.9
    """
    family, sites = as_model(model), located(sites)[0]
    threshold = threshold_of(model) if threshold is None else check_threshold(threshold)
    margins = brought_by(model, z, margins, ())[0]
    _check(family, z, sites, margins, neighbours)
    sites = numbered_as(sites, variables_of(model, sites))
    check(family, sites)
    data = np.asarray(as_replicates(z, sites, positive=family.positive_data and margins is None))
    frechet, jacobians = _standardised(margins, z, data, sites)
    if margins is None and family.positive_data and threshold is None:
        warn_unless_frechet(frechet)
    points, limit = unlabelled(read_by(family, sites)), limit_of(family, threshold)
    most = most_neighbours(family, points, limit is not None, neighbours)
    rows, targets, chosen = _terms(family, points, ~np.isnan(frechet), most)
    values = frechet[rows[:, None], np.column_stack([chosen, targets])]
    jacobian = np.zeros(len(rows)) if jacobians is None else jacobians[rows, targets]
    for site, (table, own) in enumerate(_carried(margins, z, data, sites) if carried else ()):
        at = targets == site
        values[at, :-1], values[at, -1] = table[rows[at, None], chosen[at]], table[rows[at], site]
        jacobian[at] = own[rows[at]]
    x = working(family, values)
    x = x if limit is None else np.maximum(x, limit)
    pit, score = _judged(Conditionals(family, points, targets, chosen, x[:, :-1], limit), x[:, -1])
    alone = -np.asarray(family.marginal_log_densities(x[:, -1]))  # type: ignore[arg-type]
    if threshold is not None:
        alone, jacobian = np.where(x[:, -1] > limit, alone, -np.log(threshold)), 0 * alone
    labels = z.columns if isinstance(z, pd.DataFrame) else pd.RangeIndex(len(sites))
    names = pd.Index(sites.names, tupleize_cols=False) if sites.names else labels
    levels = rows_of(z, len(data)).to_flat_index()[rows], names.to_flat_index()[targets]
    index = pd.MultiIndex.from_arrays(levels, names=[levels[0].name or "row", "site"])
    scores = {"score": score - jacobian, "margins_score": alone - jacobian}
    found = pd.DataFrame({"z": values[:, -1], "pit": pit, **scores}, index)
    on_data = jacobians is not None and threshold is None
    found.attrs = {"carried": bool(carried), "threshold": threshold, "data_scale": on_data}
    return found


def _check(model: Model, z: DataLike, sites: Sites, margins: MarginsLike, neighbours: int) -> None:
    if not is_concrete(model, z):
        raise ValueError("leave_one_out cannot be traced. Under jit or grad, use log_score.")
    if isinstance(model, Pareto):
        raise ValueError(
            "Pareto describes only rows whose risk is high, and the hidden value is part of that "
            "risk, so it cannot be left out. Check it with tail_dependence."
        )
    if whole_number(neighbours, "neighbours", least=1) > MOST:
        raise ValueError(f"neighbours must be at most {MOST}, not {neighbours}.")
    if len(sites) < 2:
        raise ValueError("leave_one_out needs two sites or more.")
    if margins is not None and not model.positive_data:
        raise ValueError(
            f"margins gives unit Fréchet data, which {type(model).__name__} does not model. "
            "Transform the data to standard normal margins, and omit margins."
        )


def _standardised(
    margins: MarginsLike, z: DataLike, data: np.ndarray, sites: Sites
) -> tuple[np.ndarray, np.ndarray | None]:
    """The data on the model's scale, and the log Jacobian if the margins have a density."""
    if margins is None:
        return data, None
    if isinstance(margins, str) and margins == "ranks":
        return np.asarray(rank_frechet(data)), None
    surfaces = surfaces_of(margins)
    columns = columns_of(surfaces, z, sites)
    table = pd.DataFrame(data, rows_of(z, len(data)), surfaces.sites.index[columns])
    frechet = margins.to_frechet(table).to_numpy()  # type: ignore[union-attr]
    return frechet, surfaces.transform(columns).standardise(data)[1]  # type: ignore[arg-type,return-value]


def _carried(
    margins: MarginsLike, z: DataLike, data: np.ndarray, sites: Sites
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each site: all the z, and its own log Jacobian, by margins fitted without it."""
    own = surfaces_of(margins) if isinstance(margins, Margins) else None
    if not (isinstance(own, GevSurfaces) and own.replicates and len(own.times) == len(data)):
        raise ValueError("carried=True fits the margins again, so it needs those of fit_gev on z.")
    columns, whole = columns_of(own, z, sites), np.full((len(data), len(own.sites)), np.nan)
    whole[:, columns] = data

    def standardised(surfaces: Surfaces, at: np.ndarray, y: np.ndarray) -> tuple:
        transform = surfaces.transform(at)
        frechet, jacobian = transform.standardise(y)  # type: ignore[arg-type]
        beyond = np.where(own.sign * (y - transform.observed(1.0)) > 0, 1e12, 0.01)
        assert jacobian is not None
        return np.where(np.isinf(jacobian), beyond, frechet), jacobian

    for site, column in enumerate(columns):
        others = fit_surfaces(own, np.where(np.arange(len(own.sites)) == column, np.nan, whole))
        here = surfaces_of(margins_on(others).at(own.sites.iloc[[column]]))
        table = standardised(others, columns, data)[0]
        table[:, [site]], jacobian = standardised(here, np.zeros(1, int), data[:, [site]])
        yield table, jacobian[:, 0]


def _terms(model: Model, sites: Sites, seen: np.ndarray, most: int) -> tuple[np.ndarray, ...]:
    """The row, the site and the neighbours of each value that has some."""
    ranks = ranking(model, sites, len(sites), np.arange(len(sites)))
    patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
    chosen, cells = np.full((*patterns.shape, most), -1), np.argwhere(patterns)
    for some in np.array_split(cells, 1 + len(cells) // _TERMS):
        kinds, targets = some.T
        near = ranks.sites[targets]
        usable = patterns[kinds[:, None], near] & ~np.isnan(ranks.spreads[targets])
        chosen[kinds, targets] = choose(model, sites, targets, near, usable, most)
    rows, targets = np.nonzero((chosen[..., 0] >= 0)[pattern.ravel()])
    if not len(rows):
        raise ValueError("No two sites have values in the same replicate.")
    return rows, targets, chosen[pattern.ravel()[rows], targets]


def _judged(laws: Conditionals, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transform and the score. Most terms are alike if they are censored, and count once."""
    given = np.where(laws.neighbours < 0, 0.0, laws.given)
    terms = pd.DataFrame(np.column_stack([laws.targets, laws.neighbours, given, x]))
    kind = terms.groupby(list(terms), sort=False, dropna=False).ngroup().to_numpy()
    first = np.unique(kind, return_index=True)[1]
    laws, x = laws.take(first), x[first]
    score = -laws.log_densities(x[:, None])[:, 0]
    if laws.limit is None:
        pit, above = laws.cdfs(x[:, None])[:, 0], np.ones(len(x), dtype=bool)
    else:
        pit, above = np.full(len(x), np.nan), x > laws.limit
        reached, below = laws.take(above).cdfs(np.column_stack([x, 0 * x + laws.limit])[above]).T
        pit[above] = np.clip((reached - below) / np.maximum(1 - below, 1e-300), 0, 1)
    tied = above & np.asarray(laws.model.left_out(np.stack([laws.given[:, 0], x])[..., None]))[:, 0]  # type: ignore[arg-type]
    if tied.any():
        warn(
            f"{tied[kind].sum()} values have no score: they are tied with their neighbour's, where "
            "the density is infinite. Jitter the maxima within their rounding to break the ties.",
            MaxjaxWarning,
        )
    return pit[kind], np.where(tied, np.nan, score)[kind]
