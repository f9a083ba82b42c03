"""Empirical extremal coefficients and madograms as tables, by subset or in bins."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from maxjax.assess.pieces import cut, selected
from maxjax.compute import compiled
from maxjax.core import HasModel, Parametrised, listing, modules, unwrapped, whole_number
from maxjax.kernels import Oriented, distance, over_pairs
from maxjax.margins import warn_unless_frechet
from maxjax.models import Independent
from maxjax.numerics import empirical
from maxjax.space import (
    DataLike,
    Design,
    Site,
    Sites,
    SitesLike,
    Subsets,
    as_replicates,
    as_sites,
    rounding,
    select_subsets,
    slack,
    unlabelled,
    widths,
)


class _Estimator(NamedTuple):
    """A mean over replicates, which can be pooled over subsets, and the θ that it implies."""

    mean: Callable[[Array, Subsets], Array]
    coefficient: Callable[[pd.Series], pd.Series]


_ESTIMATORS = {
    "madogram": _Estimator(empirical.madograms, np.exp),
    "f_madogram": _Estimator(empirical.f_madograms, lambda nu: (1 + 2 * nu) / (1 - 2 * nu)),
    "smith": _Estimator(lambda *data: 1 / empirical.extremal_coefficients(*data), np.reciprocal),
}


def empirical_coefficients(
    z: DataLike,
    sites: SitesLike | Design,
    order: int = 2,
    *,
    estimator: str = "f_madogram",
    cutoff: float | None = None,
    terms: int | None = None,
    bins: ArrayLike | None = None,
    directions: int | None = None,
    model: Parametrised | HasModel | None = None,
) -> pd.DataFrame:
    """Extremal coefficients and madograms from the data alone, for subsets of `order` sites.

    Args:
        z: unit Fréchet data, `(replicates, sites)`. A subset uses the replicates in which all of
            its sites are observed, and its estimates are NaN if there is none.
        sites: the sites. Or a design, such as `cross_quadruplewise(sites)`, whose terms are then
            the subsets, in place of `order`, `cutoff` and `terms`.
        order: the number of sites in each subset.
        estimator: where `coefficient` comes from: `"f_madogram"`, `"madogram"`, or `"smith"`,
            which is 1 / mean(1 / max z). Estimates are not clipped to [1, order].
        cutoff, terms: keep only narrow subsets, as in `composite`.
        bins: pool the subsets by distance, in this many equal bins or between these edges. A bin
            holds its upper edge. Subsets beyond the edges are in none. Pairs are pooled in pieces,
            so memory does not grow with their number, which may reach 200 million.
        directions: with `bins`, also pool pairs in this many sectors, centred on 0, π / directions
            and so on.
        model: a model or a fit, whose anisotropy then measures `distance`.

    Returns:
        A row per subset, with `site_1`, `site_2`, …, `distance` (the largest within the subset),
        `direction` (for pairs on a plane: radians from x or east, in [0, π)), `replicates`,
        `madogram` (on the Gumbel scale), `f_madogram` and `coefficient`. With `bins`, a row per
        bin that is not empty, with its edges `low` and `high`, and the number of `subsets`.
        Several variables add the columns `variable_1`, `variable_2`, …, and are binned apart.

    Examples:
        >>> z = np.array([[1.0, 1.0, 4.0], [2.0, 2.0, 0.5]])
        >>> table = mj.empirical_coefficients(z, [0.0, 1.0, 3.0])
        >>> table[["distance", "coefficient"]].round(2).to_numpy().tolist()
        [[1.0, 1.0], [3.0, 2.58], [2.0, 2.58]]
    """
    design = sites if isinstance(sites, Design) else None
    sites = as_sites(sites) if design is None else design.sites
    warn_unless_frechet(z := as_replicates(z, sites))
    if estimator not in _ESTIMATORS:
        raise ValueError(f"estimator must be {listing(map(repr, _ESTIMATORS))}, not {estimator!r}.")
    points = np.asarray(sites.coords)
    if design is not None:
        if (subsets := np.asarray(design.subsets)).min() < 0:
            raise ValueError(
                f"The design's terms must all have one size, unlike those of {design}."
            )
        if cutoff is not None or terms is not None or order not in (2, design.order):
            raise ValueError("A design gives the subsets: leave out order, cutoff and terms.")
        order = design.order
    if directions is not None and (bins is None or not _have_directions(sites, order)):
        raise ValueError("directions needs bins, and pairs of sites on a plane.")
    means = list(dict.fromkeys(["madogram", "f_madogram", estimator]))

    def by_subset(subsets: Subsets) -> pd.DataFrame:
        table = describe(sites, subsets, model)
        table["replicates"] = np.asarray(empirical.complete_replicates(z, subsets))
        return table.assign(**{n: np.asarray(_ESTIMATORS[n].mean(z, subsets)) for n in means})

    if bins is None:
        if design is None:
            subsets = select_subsets(points, order, cutoff=cutoff, terms=terms)
        names = pd.Series(sites.names or range(len(sites))).to_numpy()
        members = {f"site_{place}": names[column] for place, column in enumerate(subsets.T, 1)}
        table = pd.DataFrame(members).join(by_subset(subsets))
    else:
        pieces = selected(points, order, cutoff, terms) if design is None else cut(subsets)

        def span() -> tuple[float, float]:
            distances = (_widths(model, sites, piece) for piece in pieces())
            ends = np.array([(some.min(), some.max()) for some in distances])
            return ends.min(), ends.max()

        edges, noise = bin_edges(bins, span), rounding(points)
        sums = [_sums(by_subset(piece), means, edges, directions, noise) for piece in pieces()]
        table = pd.concat(sums).groupby(sums[0].index.names).sum().reset_index()
        if table.empty:
            raise ValueError(
                "No subset with data falls in bins: distances run from {:g} to {:g}.".format(
                    *span()
                )
            )
        averaged = ["distance", *means]
        table[averaged] = table[averaged].div(table["replicates"], axis=0)
    table["coefficient"] = _ESTIMATORS[estimator].coefficient(table[estimator])
    return table.drop(columns="smith", errors="ignore")


def describe(sites: Sites, subsets: Subsets, model: Parametrised | HasModel | None) -> pd.DataFrame:
    points, table = np.asarray(sites.coords), {}
    if len(sites.variables) > 1:
        for place, codes in enumerate(np.sort(np.asarray(sites.variable)[subsets]).T, 1):
            table[f"variable_{place}"] = np.array(sites.variables)[codes]
    table["distance"] = _widths(model, sites, subsets)
    if _have_directions(sites, subsets.shape[1]):
        lags = points[subsets[:, 1]] - points[subsets[:, 0]]
        lags = lags if sites.frame is None else lags @ np.asarray(sites.frame).T
        # A tiny negative angle would otherwise round up to π itself.
        table["direction"] = np.arctan2(lags[:, 1], lags[:, 0]) % np.pi % np.pi
    return pd.DataFrame(table)


def _have_directions(sites: Sites, order: int) -> bool:
    return order == 2 and (sites.lonlat or sites.coords.shape[1] == 2)


def _widths(model: Parametrised | HasModel | None, sites: Sites, subsets: Subsets) -> np.ndarray:
    if model is None:
        return widths(np.asarray(sites.coords), subsets)
    if not isinstance(model := unwrapped(model), Parametrised):
        raise ValueError(f"model must be a model, a kernel or a fit, not {model!r}.")
    widest = np.zeros(len(subsets))
    for i, j in itertools.combinations(subsets.T, 2):
        widest = np.maximum(widest, _stretched_distances(model, unlabelled(sites), i, j))
    return widest


@compiled
def _stretched_distances(model: Parametrised, sites: Sites, i: Array, j: Array) -> Array:
    """Distances after each module that has directions has moved the sites."""

    def between(model: Parametrised, a: Site, b: Site) -> Array:
        if isinstance(model, Independent):
            own = jnp.stack([between(part, a, b) for part in model.models])[a.variable]
            return jnp.where(a.variable == b.variable, own, distance(a, b))
        for _, module in reversed(list(modules(model))):
            a, b = module.stretched(a, b) if isinstance(module, Oriented) else (a, b)
        return distance(a, b)

    return over_pairs(functools.partial(between, model), sites, i, j)


def _sums(
    table: pd.DataFrame, means: list[str], edges: np.ndarray, directions: int | None, noise: float
) -> pd.DataFrame:
    """Sums within bins, in which every replicate of every subset counts once."""
    which = bin_numbers(table["distance"].to_numpy(), edges, noise)
    keys = table.filter(like="variable_")
    if directions is not None:
        sector = np.pi / whole_number(directions, "directions", least=1)
        # The nudge keeps the diagonals of a grid, which may lie on a boundary, on one side of it.
        keys["direction"] = np.floor(table["direction"] / sector + 0.5 + 1e-7) % directions * sector
    keys["low"], keys["high"] = edges[which], edges[(which + 1) % len(edges)]
    kept = (which >= 0) & (which < len(edges) - 1) & (table["replicates"] > 0)
    sums = table[["distance", *means]].mul(table["replicates"], axis=0)
    sums.insert(1, "subsets", 1)
    sums.insert(2, "replicates", table["replicates"])
    return keys.join(sums)[kept].groupby(list(keys)).sum()


def bin_numbers(distances: np.ndarray, edges: np.ndarray, noise: float) -> np.ndarray:
    """A bin holds its upper edge, and the first its lower one too."""
    widened = edges + slack(np.nan_to_num(edges), noise) * np.where(np.arange(len(edges)), 1, -1)
    return np.searchsorted(widened, distances) - 1


def bin_edges(bins: ArrayLike, span: Callable[[], tuple[float, float]]) -> np.ndarray:
    if np.ndim(bins) == 0:
        count = whole_number(bins, "bins", least=1)
        return np.linspace(0, span()[1], count + 1)
    edges = np.asarray(bins, dtype=float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(f"bins must be a number of bins or increasing edges, not {bins!r}.")
    return edges
