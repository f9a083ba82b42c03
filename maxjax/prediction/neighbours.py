"""The observed sites that tell most of another, by the model's own dependence."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from maxjax.models import Derived, Model, Subsets
from maxjax.prediction.conditionals import both_below, pair_values
from maxjax.space import Sites, nearest

MOST = 4
_CANDIDATES = 100
"""For each variable: the nearest sites, among which the model chooses."""
_REFUSALS = 8
"""After so many sites that would make a term singular, it is taken as full."""
_FLAT = 1e-9
_PAIRS = 2**20


class Ranking(NamedTuple):
    """For each target, some observed sites, the most informative first, and their spreads.

    A spread is √Γ of the Brown–Resnick pair that agrees as often on the side of the median. It is
    NaN, and last, for a site that is the target or has no joint law with it.
    """

    sites: Int[np.ndarray, "targets candidates"]
    spreads: Float[np.ndarray, "targets candidates"]


def most_neighbours(model: Model, sites: Sites, censored: bool, most: int = MOST) -> int:
    """For how many given sites, up to `most`, the family has a conditional law."""
    family = model.model if isinstance(model, Derived) else model
    for count in range(min(most, (family.quick_order or most + 1) - 1), 1, -1):
        try:
            family.check_terms(sites, np.zeros((0, count + 1), dtype=int))  # type: ignore[arg-type]
            if censored:
                model.check_censoring(count + 1, margins=True)
        except ValueError:
            continue
        return count
    return 1


def ranking(model: Model, sites: Sites, observed: int, targets: np.ndarray) -> Ranking:
    """The first `observed` of the sites are ranked. Of equally dependent ones the nearer wins."""
    from scipy.special import ndtri

    family = model.model if isinstance(model, Derived) else model
    points, count = np.asarray(sites.coords), min(observed, _CANDIDATES * len(sites.variables))
    parts = []
    for some in np.array_split(targets, 1 + len(targets) * count // _PAIRS):
        near = nearest(points[:observed], points[some], count)
        pairs = np.column_stack([near.ravel(), np.repeat(some, count)])
        below, other = np.full(len(pairs), np.nan), pairs[:, 0] != pairs[:, 1]
        below[other] = both_below(family, sites, pairs[other], 0.5)  # type: ignore[arg-type]
        # A Gaussian site that depends negatively tells as much.
        theta = -np.log2(np.maximum(below, 0.5 - below)).reshape(near.shape).round(12)
        order = np.argsort(theta, axis=1, kind="stable")
        spreads = 2 * ndtri(np.clip(theta, 1, 2) / 2)
        parts.append([np.take_along_axis(a, order, axis=1) for a in (near, spreads)])
    return Ranking(*map(np.concatenate, zip(*parts, strict=True)))


def choose(
    model: Model,
    sites: Sites,
    targets: np.ndarray,
    candidates: np.ndarray,
    usable: Bool[np.ndarray, "targets candidates"],
    most: int,
) -> Int[np.ndarray, "targets most"]:
    """The first usable candidates with which each target has a density, padded with −1."""
    chosen = np.full((len(targets), most), -1)
    counts, refusals = np.zeros((2, len(targets)), dtype=int)
    for candidate, present in zip(candidates.T, usable.T, strict=True):
        trying = present & (counts < most) & (refusals < _REFUSALS)
        for count in np.unique(counts[trying])[::-1]:
            own = np.flatnonzero(trying & (counts == count))
            subsets = np.column_stack([chosen[own, :count], candidate[own], targets[own]])
            singular = _is_singular(model, sites, subsets)  # type: ignore[arg-type]
            refusals[own[singular]] += 1
            chosen[own[~singular], count] = candidate[own[~singular]]
            counts[own[~singular]] += 1
    return chosen


def _is_singular(model: Model, sites: Sites, subsets: Subsets) -> Bool[np.ndarray, "terms"]:
    """A variogram as smooth as Smith's is singular as that is, and does not say so."""
    singular, size = np.zeros(len(subsets), dtype=bool), subsets.shape[1]
    for terms, _ in model.singular_terms(sites, subsets):
        singular |= np.asarray(terms)
    family = model.model if isinstance(model, Derived) else model
    if size < 3 or not hasattr(family, "semivariance"):
        return singular
    gamma, (i, j) = np.zeros((len(subsets), size, size)), np.triu_indices(size, 1)
    gamma[:, i, j] = gamma[:, j, i] = pair_values(family, sites, subsets)
    covariance = gamma[:, :-1, -1:] + gamma[:, -1:, :-1] - gamma[:, :-1, :-1]
    root = np.sqrt(np.maximum(2 * gamma[:, :-1, -1:], 1e-300))
    return singular | (np.linalg.eigvalsh(covariance / root / root.mT)[:, 0] < _FLAT)
