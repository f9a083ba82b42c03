"""The Vecchia design: each site given its nearest predecessors."""

import numpy as np
from jaxtyping import Int, PRNGKeyArray, Scalar

from maxjax.core import HasModel, Parametrised, array_module, is_concrete, whole_number
from maxjax.space.dependence import strongest_earlier
from maxjax.space.design import Design, labelled
from maxjax.space.neighbours import located, nearest_earlier
from maxjax.space.orderings import Ordering, order_sites
from maxjax.space.sites import Sites, SitesLike, locations, sites_at
from maxjax.space.subsets import refuse_too_many


def vecchia(
    sites: SitesLike,
    order: int = 4,
    *,
    ordering: Ordering = "middle_out",
    omega: float | Scalar = -1.0,
    key: PRNGKeyArray | None = None,
    cycles: bool = False,
    model: Parametrised | HasModel | None = None,
) -> Design:
    """The Vecchia likelihood, Σ log f(site, neighbours) + ω Σ log f(neighbours).

    This is (6) of Huser, Stein and Zhong, with 2D − 1 terms for D sites.

    Args:
        sites: the sites.
        order: the most sites in a term: a site and its `order − 1` nearest predecessors. Among
            equally near ones, the earlier in the ordering wins. From D on, the likelihood is
            the full one.
        ordering: `"coordinate"` (by y, then x), `"random"`, `"middle_out"`, `"maximin"`, or a
            permutation of the sites, by position or by name.
        omega: the weight of the conditioning sets, from −1 up. At −1 the likelihood is a product
            of conditional densities.
        key: for the random ordering, and to break maximin's ties at random.
        cycles: with several variables, whether a term may close a cycle of locations and
            variables, such as two variables at two locations. `CrossVariogram` has no density
            there, so by default a neighbour that would close one is passed over for the next.
        model: a model, a kernel or a fit. A site's neighbours are then the predecessors that depend
            on it most strongly, and the nearer wins a tie. Of D > 2048 sites, only the 2²² / D
            nearest are ranked, and at least 100 for each variable.

    Returns:
        A `Design`. Its first D subsets are the sites in order, each followed by its neighbours,
        and the other D − 1 are the conditioning sets. −1 pads a short row.

    Examples:
        >>> design = mj.vecchia([0.0, 1.0, 3.0], order=2, ordering="coordinate")
        >>> design.subsets.tolist()
        [[0, -1], [1, 0], [2, 1], [0, -1], [1, -1]]
    """
    sites, points = located(sites)
    order = min(whole_number(order, "order", least=2), len(sites))
    refuse_too_many(2 * len(sites) - 1, order, "Lower the order.")
    known = is_concrete(omega)
    if np.ndim(omega) != 0 or (known and not -1 <= omega < np.inf):
        raise ValueError(f"omega must be a finite number from −1 up, not {omega!r}.")
    sequence = order_sites(sites, ordering, key)
    forest = not cycles and order >= 4 and len(sites.variables) > 1
    # The first site at each location is always taken, so these candidates fill a forest's term.
    wanted = len(sites.variables) * order if forest else order - 1
    if model is None or len(sites) == 1:
        neighbours = nearest_earlier(points[sequence], wanted)
    else:
        neighbours = strongest_earlier(model, sites, sequence, wanted)
    if forest:
        neighbours = _without_cycles(sites_at(sites, sequence), neighbours, order - 1)
    count, given = len(sequence), np.where(neighbours >= 0, sequence[neighbours], -1)
    joint = np.column_stack([sequence, given])
    subsets = np.vstack([joint, np.column_stack([given, np.full(count, -1)])[1:]])
    weights = array_module(omega).where(np.arange(len(subsets)) < count, 1.0, omega)
    design = Design(sites, subsets, weights)
    label = f"Vecchia, {ordering if isinstance(ordering, str) else 'given'} ordering"
    label += "" if model is None else ", neighbours by dependence"
    if not known or omega != -1:
        return labelled(design, f"{label}, omega {float(omega):g}" if known else label)
    # A site that is given all its predecessors divides by the term just before its own.
    whole_past = (neighbours[1:] >= 0).sum(axis=1) == np.arange(1, count)
    first = np.arange(np.logical_and.accumulate(whole_past).sum())
    return labelled(design, label, cancelled=np.concatenate([first, count + first]))


def _without_cycles(
    sites: Sites, candidates: Int[np.ndarray, "sites more"], count: int
) -> Int[np.ndarray, "sites count"]:
    """The first candidates that keep each term a forest, in which sites are the edges.

    A site joins its location to its variable. `tree` tells which variables a term has joined.
    """
    places, variable, kinds = locations(sites), np.asarray(sites.variable), len(sites.variables)
    rows, tree = np.arange(len(sites)), np.tile(np.arange(kinds), (len(sites), 1))
    term, size = np.full((len(sites), count + 1), -1), np.ones(len(sites), dtype=int)
    term[:, 0] = rows
    for candidate in candidates.T:
        beside = (term >= 0) & (places[term] == places[candidate, None])
        met, member = beside.any(axis=1), term[rows, beside.argmax(axis=1)]
        own, other = tree[rows, variable[candidate]], tree[rows, variable[member]]
        taken = (candidate >= 0) & (size <= count) & ~(met & (own == other))
        tree = np.where((taken & met)[:, None] & (tree == own[:, None]), other[:, None], tree)
        term[taken, size[taken]] = candidate[taken]
        size += taken
    return term[:, 1:]
