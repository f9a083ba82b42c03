"""Designs whose terms all have one size: pairwise, composite and full."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from maxjax.core import array_module, is_concrete, whole_number
from maxjax.space.design import Design, labelled
from maxjax.space.neighbours import Points, located
from maxjax.space.sites import SitesLike, as_sites
from maxjax.space.subsets import Subsets, narrowest, widths, within


def pairwise(
    sites: SitesLike,
    *,
    cutoff: float | None = None,
    weights: Callable[[np.ndarray], ArrayLike] | ArrayLike | None = None,
) -> Design:
    """The pairwise likelihood of Padoan, Ribatet and Sisson (2010).

    Args:
        sites: the sites.
        cutoff: keep only the pairs that are at most this far apart.
        weights: a function from an array of distances to weights, a symmetric matrix over the
            sites, or one number for each pair that is kept, in the order (0, 1), (0, 2), ….

    Returns:
        A `Design` with a term for each pair that is kept.

    Examples:
        >>> mj.pairwise([0.0, 1.0, 3.0], cutoff=2).subsets.tolist()
        [[0, 1], [1, 2]]
    """
    sites, points = located(sites)
    pairs = select_subsets(points, 2, cutoff=cutoff)
    label = with_cutoff("pairwise" if weights is None else "weighted pairwise", cutoff)
    if callable(weights):
        weights = weights(widths(points, pairs))
    elif weights is not None and np.ndim(weights) == 2:
        weights = _from_matrix(weights, pairs, len(sites))
    return labelled(Design(sites, pairs, weights), label)


def composite(
    sites: SitesLike, order: int, *, cutoff: float | None = None, terms: int | None = None
) -> Design:
    """The composite likelihood over subsets of `order` sites: (2) of Huser, Stein and Zhong.

    Args:
        sites: the sites.
        order: the number of sites in each term.
        cutoff: keep only the subsets in which no two sites are farther apart than this.
        terms: or keep this many of the narrowest. Among equally wide ones, those of earlier
            sites win.

    Returns:
        A `Design` with a term of weight 1 for each subset that is kept.

    Examples:
        >>> mj.composite([0.0, 1.0, 3.0, 7.0], 3, terms=2).subsets.tolist()
        [[0, 1, 2], [1, 2, 3]]
    """
    sites, points = located(sites)
    subsets = select_subsets(points, order, cutoff=cutoff, terms=terms)
    label = with_cutoff("composite", cutoff) if terms is None else "composite, narrowest subsets"
    return labelled(Design(sites, subsets), label)


def full(sites: SitesLike) -> Design:
    """The full likelihood: one term that holds every site.

    Args:
        sites: the sites. Most families have a density for at most five.

    Returns:
        A `Design` of one term.

    Examples:
        >>> mj.full([0.0, 1.0, 3.0])
        Design(full: 3 sites, 1 terms of order 3)
    """
    sites = as_sites(sites)
    return labelled(Design(sites, np.arange(len(sites))[None]), "full")


def select_subsets(
    points: Points, order: int, *, cutoff: float | None = None, terms: int | None = None
) -> Subsets:
    """The subsets that `composite` keeps, with its checks on the arguments."""
    order = whole_number(order, "order", least=1)
    if order > len(points):
        raise ValueError(f"Terms of order {order} need as many sites, and there are {len(points)}.")
    if cutoff is not None and terms is not None:
        raise ValueError("Give cutoff or terms, not both.")
    if terms is not None:
        terms, most = whole_number(terms, "terms", least=1), math.comb(len(points), order)
        if terms > most:
            raise ValueError(
                f"terms is {terms}, but {len(points)} sites have only {most} subsets of {order}."
            )
        return narrowest(points, order, terms)
    if cutoff is None:
        return within(points, order)
    if np.ndim(cutoff) != 0 or np.asarray(cutoff).dtype.kind not in "iuf" or not cutoff >= 0:
        raise ValueError(f"cutoff must be a distance, from 0 up, not {cutoff!r}.")
    if len(subsets := within(points, order, float(cutoff))) == 0:
        least = widths(points, narrowest(points, order, 1))[0]
        raise ValueError(
            f"cutoff={cutoff:g} leaves no term: the narrowest subset of {order} sites is "
            f"{least:.10g} wide. Raise the cutoff (in kilometres, for longitude and latitude)."
        )
    return subsets


def with_cutoff(kind: str, cutoff: float | None) -> str:
    return kind if cutoff is None else f"{kind}, cutoff {cutoff:g}"


def _from_matrix(weights: ArrayLike, pairs: Subsets, count: int) -> Array:
    matrix = array_module(weights).asarray(weights, dtype=float)
    if matrix.shape != (count, count):
        raise ValueError(f"weights has shape {matrix.shape}, but there are {count} sites.")
    if is_concrete(matrix) and not np.allclose(matrix, matrix.T, atol=0, equal_nan=True):
        raise ValueError("A matrix of weights must be symmetric.")
    return matrix[pairs[:, 0], pairs[:, 1]]
