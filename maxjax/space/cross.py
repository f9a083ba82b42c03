"""Designs across variables: those of Genton, Padoan and Sang, section 4.

Their 2-CI and 3-CI, which hold all pairs and all triples, are `pairwise` and `composite`.
"""

import itertools

import numpy as np
from jaxtyping import Int

from maxjax.space.composite import select_subsets, with_cutoff
from maxjax.space.design import Design, labelled
from maxjax.space.neighbours import Points, located
from maxjax.space.sites import Sites, SitesLike, locations
from maxjax.space.subsets import Subsets, refuse_too_many


def cross_pairwise(
    sites: SitesLike, *, colocated: bool = False, cutoff: float | None = None
) -> Design:
    """2-C: the pairs of two different variables.

    Args:
        sites: the sites, of two variables or more.
        colocated: whether the pairs at one location are kept. The paper's Table 1 leaves them out.
        cutoff: keep only the pairs that are at most this far apart.

    Returns:
        A `Design` of pairs.

    Examples:
        >>> sites = mj.Sites([0.0, 1.0, 0.0, 1.0], variable=["wind", "wind", "gust", "gust"])
        >>> mj.cross_pairwise(sites).subsets.tolist()
        [[0, 3], [1, 2]]
    """
    return _across("cross_pairwise", sites, 2, colocated, cutoff)


def cross_triplewise(
    sites: SitesLike, *, colocated: bool = True, cutoff: float | None = None
) -> Design:
    """3-C: the triples of three different variables, the paper's set D₃*.

    Args:
        sites: the sites, of three variables or more.
        colocated: whether a triple may hold a location more than once.
        cutoff: keep only the triples in which no two sites are farther apart than this.

    Returns:
        A `Design` of triples.

    Examples:
        >>> sites = mj.Sites([0.0, 1.0] * 3, variable=[0, 0, 1, 1, 2, 2])
        >>> mj.cross_triplewise(sites).n_terms
        8
    """
    return _across("cross_triplewise", sites, 3, colocated, cutoff)


def weighted_triplewise(sites: SitesLike, *, cutoff: float | None = None) -> Design:
    """3-W: two variables at one location, with one of them at another. It is the paper's (12).

    With p variables at each of q locations there are pq(p − 1)(q − 1) terms. If some variables
    are absent from some locations, it holds those of the terms that exist.

    Args:
        sites: the sites, of two variables or more.
        cutoff: keep only the terms whose two locations are at most this far apart.

    Returns:
        A `Design` of triples.

    Examples:
        >>> sites = mj.Sites([0.0, 1.0, 0.0, 1.0], variable=["wind", "wind", "gust", "gust"])
        >>> mj.weighted_triplewise(sites).n_terms
        4
    """
    sites, points = _several("weighted_triplewise", sites, 2)
    pairs, beside = _own_pairs(sites, points, cutoff), _beside(sites)
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    refuse_too_many(int((beside[pairs[:, 0]] >= 0).sum()) - len(pairs), 3)
    terms = np.vstack([np.column_stack([pairs, third[pairs[:, 0]]]) for third in beside.T])
    terms = terms[(terms[:, 2] >= 0) & (terms[:, 2] != terms[:, 0])]
    need = "two variables at one location, and one of them at another"
    return _design("weighted_triplewise", sites, terms, cutoff, need)


def cross_quadruplewise(sites: SitesLike, *, cutoff: float | None = None) -> Design:
    """Two variables, each at the same two locations: the subsets of the paper's θ^[4].

    It serves `empirical_coefficients` and `fit_least_squares`. `CrossVariogram` has no density on
    its terms.

    Args:
        sites: the sites, of two variables or more.
        cutoff: keep only the terms whose two locations are at most this far apart.

    Returns:
        A `Design` with four sites in each term.

    Examples:
        >>> sites = mj.Sites([0.0, 1.0, 0.0, 1.0], variable=["wind", "wind", "gust", "gust"])
        >>> mj.cross_quadruplewise(sites).subsets.tolist()
        [[0, 1, 2, 3]]
    """
    sites, points = _several("cross_quadruplewise", sites, 2)
    pairs, beside = _own_pairs(sites, points, cutoff), _beside(sites)
    variable, found = np.asarray(sites.variable)[pairs[:, 0]], []
    for later, others in enumerate(beside.T):
        kept = pairs[(variable < later) & (others[pairs] >= 0).all(axis=1)]
        found.append(np.column_stack([kept, others[kept]]))
    need = "two variables that share two locations"
    return _design("cross_quadruplewise", sites, np.vstack(found), cutoff, need)


def _across(
    name: str, sites: SitesLike, order: int, colocated: bool, cutoff: float | None
) -> Design:
    sites, points = _several(name, sites, order)
    terms = select_subsets(points, order, cutoff=cutoff)
    for labels in [np.asarray(sites.variable), *([] if colocated else [locations(sites)])]:
        for i, j in itertools.combinations(range(order), 2):
            terms = terms[labels[terms[:, i]] != labels[terms[:, j]]]
    need = f"{order} different variables{'' if colocated else ' at different locations'}"
    return _design(name, sites, terms, cutoff, need)


def _several(name: str, sites: SitesLike, least: int) -> tuple[Sites, Points]:
    sites, points = located(sites)
    if (count := len(np.unique(sites.variable))) < least:
        other = "use weighted_triplewise" if count > 1 else "give the sites a column named variable"
        raise ValueError(
            f"{name} needs {least} variables or more, and the sites have {count}: {other}."
        )
    return sites, points


def _own_pairs(sites: Sites, points: Points, cutoff: float | None) -> Subsets:
    """The pairs of sites of one variable."""
    pairs, variable = select_subsets(points, 2, cutoff=cutoff), np.asarray(sites.variable)
    return pairs[variable[pairs[:, 0]] == variable[pairs[:, 1]]]


def _beside(sites: Sites) -> Int[np.ndarray, "sites variables"]:
    """The site of each variable at each site's location, or −1."""
    places = locations(sites)
    table = np.full((places.max() + 1, len(sites.variables)), -1, dtype=np.int32)
    table[places, sites.variable] = np.arange(len(sites))
    return table[places]


def _design(name: str, sites: Sites, terms: Subsets, cutoff: float | None, need: str) -> Design:
    if not len(terms):
        within = "" if cutoff is None else f" within cutoff={cutoff:g}"
        raise ValueError(
            f"{name} has no term, since the sites do not hold {need}{within}. "
            f"{'Use' if cutoff is None else 'Raise the cutoff, or use'} vecchia or pairwise."
        )
    return labelled(Design(sites, terms), with_cutoff(name.replace("_", " "), cutoff))
