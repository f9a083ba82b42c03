"""What ABC compares: a few numbers for each data set, and the distance between two such sets."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from maxjax.bayes.abc.curves import CURVES, ESTIMATORS, fitted_curve
from maxjax.bayes.abc.scores import Score, Scores, scores_at
from maxjax.bayes.priors import Priors
from maxjax.compute import map_rows
from maxjax.core import whole_number
from maxjax.likelihood import Replicates
from maxjax.models import MaxStable
from maxjax.numerics import stored
from maxjax.space import Sites, Subsets, widths, within

Gaps = Bool[np.ndarray, "replicates sites"]
Rows = Float[np.ndarray, "datasets values"]
Statistic = Callable[[Replicates], ArrayLike]

_MOST_PAIRS, _FEWEST_RANKS = 2000, 5


@dataclasses.dataclass(frozen=True)
class Tuples:
    """The summary that averages the extremal coefficients of subsets of similar shape.

    This is section 3.3 of Erhardt and Smith. Shapes differ by the sum of the absolute differences
    of their sorted side lengths, and Ward's method groups them.

    Args:
        order: the number of sites in a subset.
        clusters: the number of groups, or fewer if there are fewer shapes.
        max_subsets: the most subsets to use. Past it they are a sample, which the key fixes.
            Clustering takes about 8 · max_subsets² bytes.

    Examples:
        >>> mj.abc.Tuples(4, clusters=20)
        Tuples(order=4, clusters=20, max_subsets=5000)
    """

    order: int = 3
    _: dataclasses.KW_ONLY
    clusters: int = 100
    max_subsets: int = 5000

    def __post_init__(self) -> None:
        for name, least in ("order", 2), ("clusters", 1), ("max_subsets", 1):
            whole_number(getattr(self, name), name, least)


SummaryLike = str | Tuples | Score | Statistic


class Summary(NamedTuple):
    """A summary that is ready for data sets with one pattern of gaps on one set of sites."""

    label: str
    statistic: Statistic
    traceable: bool = True
    notes: tuple[str, ...] = ()

    @property
    def is_pure(self) -> bool:
        return self.traceable or isinstance(self.statistic, Scores)

    def of(self, data: Float[np.ndarray, "datasets replicates sites"], size: int) -> Rows:
        """A row for each of at most `size` data sets."""
        if isinstance(self.statistic, Scores):
            return self.statistic(data)
        if self.traceable:
            return map_rows(_apply, self.statistic, data, size=size)
        return np.stack([np.asarray(self.statistic(z.copy()), dtype=float).ravel() for z in data])


def prepare(
    summary: SummaryLike,
    key: PRNGKeyArray,
    priors: Priors,
    gaps: Gaps,
    rescale: bool,
    z: Rows | None = None,
) -> Summary:
    """What a user's `summary` stands for."""
    if callable(summary) and not isinstance(summary, type):
        return _own(summary, gaps)
    if isinstance(summary, Score) or (isinstance(summary, str) and summary == "score"):
        score = summary if isinstance(summary, Score) else Score()
        scores, label = scores_at(score, key, priors, z, rescale, int((~gaps).sum(axis=0).max()))
        return Summary(label, scores, traceable=False)  # type: ignore[arg-type]
    names = [*CURVES, "triplets", "score"]
    if not isinstance(summary, Tuples) and not (isinstance(summary, str) and summary in names):
        raise ValueError(
            f"summary must be {', '.join(map(repr, names))}, Tuples(order), Score(design) or a "
            f"function of the data, not {summary!r}."
        )
    if not isinstance(priors.free.model, MaxStable):
        raise ValueError(
            f"The summary {summary!r} is for max-stable families, which "
            f'{type(priors.free.model).__name__} is not. Give "score" or a function of the data.'
        )
    estimator = "rescaled coefficients" if rescale else "coefficients"
    if summary == "madogram":
        estimator = "madograms"
    elif rescale and (~gaps).sum(axis=0).max() < 2:
        raise ValueError(
            'With one value at each site, rescaling leaves nothing: use summary="madogram".'
        )
    summary = Tuples(3) if summary == "triplets" else summary
    if isinstance(summary, Tuples):
        return _clustered(summary, estimator, key, priors.sites, gaps)
    pairs, shares, notes = _subsets(key, priors.sites, gaps, 2, _MOST_PAIRS)
    curve = fitted_curve(summary, estimator, priors, pairs, shares)
    label = f"the curve fitted to the {estimator} of {len(pairs):,} pairs"
    return Summary(label, curve, notes=notes)


class _ClusterMeans(eqx.Module):
    estimator: str = eqx.field(static=True)
    subsets: Subsets
    cluster: Int[np.ndarray, "terms"]
    weights: Float[Array, "terms"]
    clusters: int = eqx.field(static=True)
    complete: bool = eqx.field(static=True)

    def __call__(self, z: Replicates) -> Float[Array, "clusters ..."]:
        if self.estimator == "ranks":
            estimates = _rank_statistics(z, self.subsets)
        elif self.complete:
            # Without the masks for gaps, this takes a third of the time.
            inverse = 1 / z.T
            scale = inverse.mean(axis=1, keepdims=True) if "rescaled" in self.estimator else 1.0
            least = functools.reduce(jnp.minimum, _members(inverse / scale, self.subsets))
            estimates = 1 / least.mean(axis=1)
        else:
            estimates = ESTIMATORS[self.estimator](z, self.subsets)
        return jax.ops.segment_sum((self.weights * estimates.T).T, self.cluster, self.clusters)


class _Joined(eqx.Module):
    parts: list[Statistic]

    def __call__(self, z: Replicates) -> Float[Array, "values"]:
        from jax.scipy.stats import rankdata

        seen = ~jnp.isnan(z)
        ranks = rankdata(jnp.where(seen, z, jnp.inf), axis=0) / (seen.sum(axis=0) + 1)
        return jnp.concatenate(
            [jnp.ravel(part(jnp.where(seen, ranks, jnp.nan))) for part in self.parts]  # type: ignore[arg-type]
        )  # type: ignore[arg-type]


def of_ranks(key: PRNGKeyArray, sites: Sites, gaps: Gaps) -> Summary:
    """Many statistics of pairs and triplets, which no model shapes and no margin changes."""
    if (~gaps).sum(axis=0).max() < _FEWEST_RANKS:
        raise ValueError(f"The ranks at a site need {_FEWEST_RANKS} replicates or more.")
    kinds = Tuples(2, clusters=24, max_subsets=400), Tuples(3, clusters=16, max_subsets=200)
    parts = [_clustered(own, "ranks", key, sites, gaps) for own in kinds if own.order <= len(sites)]
    return Summary("ranks", _Joined([part.statistic for part in parts]))


def _members(by_site: Array, subsets: Subsets) -> list[Array]:
    """A gather for each place in a subset, which fuses where one for all of them does not."""
    return [stored(by_site)[sites] for sites in subsets.T]


def _rank_statistics(ranks: Replicates, subsets: Subsets) -> Float[Array, "terms statistics"]:
    """Means of powers of a subset's spread, and of the spread weighted towards either tail."""
    members = _members(ranks.T, subsets)
    low, high = functools.reduce(jnp.minimum, members), functools.reduce(jnp.maximum, members)
    spread, seen = jnp.where(jnp.isnan(low), 0.0, high - low), ~jnp.isnan(low)
    middle = jnp.where(seen, sum(members) / len(members), 0.0)
    values = [spread, jnp.sqrt(spread), spread**2, spread * middle**2, spread * (1 - middle) ** 2]
    return jnp.column_stack([value.sum(axis=1) for value in values]) / seen.sum(axis=1)[:, None]


def _clustered(
    tuples: Tuples, estimator: str, key: PRNGKeyArray, sites: Sites, gaps: Gaps
) -> Summary:
    subsets, shares, notes = _subsets(key, sites, gaps, tuples.order, tuples.max_subsets)
    cluster = ward_clusters(sites, subsets, tuples.clusters)
    totals = np.bincount(cluster, shares)
    weights = shares / totals[cluster]
    means = _ClusterMeans(estimator, subsets, cluster, weights, len(totals), not gaps.any())
    label = f"{len(subsets):,} {estimator} of {tuples.order} sites, in {len(totals)} clusters"
    return Summary(label, means, notes=notes)


def ward_clusters(sites: Sites, subsets: Subsets, clusters: int) -> Int[np.ndarray, "terms"]:
    """Each subset's group, from 0. Sorting the sides gives the best matching in (11)."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist

    if len(subsets) == 1:
        return np.zeros(1, dtype=int)
    points, sides = np.asarray(sites.coords), itertools.combinations(range(subsets.shape[1]), 2)
    lengths = np.sort([widths(points, subsets[:, side]) for side in sides], axis=0).T
    # Rounding makes the equal shapes of a grid equal. Other variables are far from any shape.
    lengths = np.round(lengths / (lengths.max() or 1.0), 9)
    shapes = np.column_stack([lengths, 1e6 * np.sort(np.asarray(sites.variable)[subsets], axis=1)])
    clusters = min(clusters, len(np.unique(shapes, axis=0)))
    return fcluster(linkage(pdist(shapes, "cityblock"), "ward"), clusters, "maxclust") - 1


def _subsets(
    key: PRNGKeyArray, sites: Sites, gaps: Gaps, order: int, most: int
) -> tuple[Subsets, Float[np.ndarray, "terms"], tuple[str, ...]]:
    """Subsets that have data, the share of replicates in which each is complete, and notes."""
    total, notes = math.comb(len(sites), order), []
    if total == 0:
        raise ValueError(f"This summary needs {order} sites, and there are {len(sites)}.")
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    if total <= 4 * most:
        subsets = within(np.asarray(sites.coords), order)
    else:
        drawn = [random.choice(len(sites), order, replace=False) for _ in range(2 * most)]
        subsets = np.unique(np.sort(drawn, axis=1), axis=0).astype(np.int32)
    if total > most:
        subsets = subsets[np.sort(random.permutation(len(subsets))[:most])]
        notes.append(
            f"The summary uses a sample of {len(subsets):,} of the {total:,} subsets of {order} "
            "sites, which the key fixes."
        )
    shares = np.array([1 - gaps[:, subset].any(axis=1).mean() for subset in subsets])
    if not shares.any():
        raise ValueError(f"z has no replicate in which a subset of {order} sites is complete.")
    if omitted := np.sum(shares == 0):
        notes.append(f"The summary omits {omitted:,} subsets with no complete replicate.")
    return subsets[shares > 0], shares[shares > 0], tuple(notes)


def _own(function: Statistic, gaps: Gaps) -> Summary:
    label = f"the function {getattr(function, '__name__', type(function).__name__)}"
    try:
        eqx.filter_eval_shape(_apply, function, jax.ShapeDtypeStruct(gaps.shape, float))
    except (TypeError, IndexError, AttributeError, ValueError):
        # It is not written for JAX. A mistake in it shows when it is called on the data.
        return Summary(label, function, traceable=False)
    return Summary(label, function)


def _apply(statistic: Statistic, z: Replicates) -> Float[Array, "values"]:
    return jnp.asarray(statistic(z), dtype=float).ravel()
