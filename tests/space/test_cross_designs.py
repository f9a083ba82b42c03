import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import maxjax as mj
from maxjax.likelihood.terms import checked
from maxjax.space.orderings import order_sites
from maxjax.space.sites import locations

PLACES = np.random.default_rng(0).uniform(0, 10, (9, 2))
LAMBDA = 1 - np.eye(3)
HUSLER_REISS = mj.BrownResnick(mj.CrossVariogram(mj.PowerVariogram(4, 1), LAMBDA))


def stacked(p, q):
    return mj.Sites(np.tile(PLACES[:q], (p, 1)), np.repeat(range(p), q))


SCATTERED = stacked(3, 9).take(np.random.default_rng(1).permutation(27)[:19])


def refuses(model, design):
    try:
        checked(model, np.ones(len(design.sites)), design)
    except ValueError as error:
        return str(error)
    return ""


def is_singular(sites, subset):
    """By the rank of the covariance of the Hüsler–Reiss increments."""
    points, variable = sites.coords[list(subset)], sites.variable[list(subset)]
    gamma = np.linalg.norm(points[:, None] - points, axis=-1) + (variable[:, None] != variable)
    return np.linalg.matrix_rank(gamma[:1] + gamma[:, :1] - gamma, 1e-9) < len(subset) - 1


@pytest.mark.parametrize(("p", "q"), [(2, 5), (3, 4), (4, 6)])
def test_term_counts(p, q):
    sites = stacked(p, q)
    assert mj.pairwise(sites).n_terms == math.comb(p * q, 2)
    assert mj.composite(sites, 3).n_terms == math.comb(p * q, 3)
    assert mj.cross_pairwise(sites).n_terms == math.comb(p, 2) * q * (q - 1)
    assert mj.cross_pairwise(sites, colocated=True).n_terms == math.comb(p, 2) * q**2
    assert mj.weighted_triplewise(sites).n_terms == p * q * (p - 1) * (q - 1)
    assert mj.cross_quadruplewise(sites).n_terms == math.comb(p, 2) * math.comb(q, 2)
    assert mj.vecchia(sites).n_terms == 2 * p * q - 1
    if p > 2:
        assert mj.cross_triplewise(sites).n_terms == math.comb(p, 3) * q**3
        apart = mj.cross_triplewise(sites, colocated=False)
        assert apart.n_terms == math.comb(p, 3) * math.perm(q, 3)


@pytest.mark.parametrize("cutoff", [None, 5.0])
@pytest.mark.parametrize(
    ("make", "size", "variables", "places"),
    [
        (mj.cross_pairwise, 2, 2, {2}),
        (mj.cross_triplewise, 3, 3, {1, 2, 3}),
        (mj.weighted_triplewise, 3, 2, {2}),
        (mj.cross_quadruplewise, 4, 2, {2}),
    ],
)
def test_terms_where_variables_are_at_different_locations(make, size, variables, places, cutoff):
    where = locations(SCATTERED)
    expected = [
        subset
        for subset in map(list, itertools.combinations(range(len(SCATTERED)), size))
        if len(set(SCATTERED.variable[subset])) == variables
        and len(set(where[subset])) in places
        and pdist(SCATTERED.coords[subset]).max() <= (cutoff or np.inf)
    ]
    assert sorted(np.sort(make(SCATTERED, cutoff=cutoff).subsets).tolist()) == expected


def test_designs_without_terms_are_refused():
    with pytest.raises(ValueError, match="needs 3 variables"):
        mj.cross_triplewise(stacked(2, 4))
    with pytest.raises(ValueError, match="needs 2 variables"):
        mj.cross_pairwise(PLACES)
    with pytest.raises(ValueError, match="two variables at one location"):
        mj.weighted_triplewise(mj.Sites(PLACES[:4], [0, 0, 1, 1]))
    with pytest.raises(ValueError, match="Raise the cutoff"):
        mj.cross_pairwise(stacked(2, 4), cutoff=1e-3)


@pytest.mark.parametrize("sites", [stacked(2, 9), stacked(3, 9), SCATTERED])
@pytest.mark.parametrize("ordering", ["middle_out", "maximin", "coordinate"])
@pytest.mark.parametrize("order", [3, 4, 5, 7])
def test_vecchia_takes_the_nearest_neighbours_that_leave_a_density(sites, ordering, order):
    design, sequence = mj.vecchia(sites, order, ordering=ordering), order_sites(sites, ordering)
    for i, site in enumerate(sequence):
        distances, term = (
            np.linalg.norm(sites.coords[sequence[:i]] - sites.coords[site], axis=1),
            [site],
        )
        for other in sequence[np.argsort(distances, kind="stable")]:
            if len(term) < order and not is_singular(sites, [*term, other]):
                term.append(other)
        assert design.subsets[i][design.subsets[i] >= 0].tolist() == term
    assert order > 5 or not refuses(HUSLER_REISS, design)


def test_exactly_the_singular_terms_are_refused():
    sites = stacked(3, 3)
    for subset in [*itertools.combinations(range(9), 4), *itertools.combinations(range(9), 5)]:
        message = refuses(HUSLER_REISS, mj.Design(sites, [subset]))
        assert ("close a cycle" in message) == is_singular(sites, subset)


def test_kernels_are_asked_through_wrappers():
    sites, kernel = stacked(2, 4), HUSLER_REISS.variogram
    cyclic, pairs = mj.vecchia(sites, cycles=True), mj.pairwise(sites)
    assert "cycle" in refuses(mj.BrownResnick(mj.Anisotropic(kernel, 2, 0.1)), cyclic)
    assert "cycle" in refuses(mj.BrownResnick(mj.Nugget(kernel, 0.0)), cyclic)
    assert not refuses(mj.BrownResnick(mj.Nugget(kernel, 0.1)), cyclic)
    assert not refuses(mj.GeometricGaussian(mj.Separable(mj.Exponential(2), 0.5), 2), cyclic)
    for blind in (
        mj.BrownResnick(mj.BoundedVariogram(mj.Exponential(2), 1)),
        mj.ExtremalT(mj.Matern(2, 1), 3),
        mj.Smith(np.eye(2)),
    ):
        assert "does not tell the variables" in refuses(blind, pairs)
        assert not refuses(blind, mj.cross_pairwise(sites))
    assert "the same cov" in refuses(mj.Smith([np.eye(2), np.eye(2)]), pairs)
    assert "at most 2 sites" in refuses(mj.Smith([np.eye(2), 2 * np.eye(2)]), cyclic)


def test_cross_on_the_edge_of_its_set_is_refused_where_it_matters():
    same = mj.BrownResnick(mj.CrossVariogram(mj.PowerVariogram(4, 1), 0.0))
    assert "edge" in refuses(same, mj.pairwise(stacked(2, 4)))
    assert not refuses(same, mj.cross_pairwise(stacked(2, 4)))
    in_line = mj.replace(HUSLER_REISS, cross=[[0, 1, 2], [1, 0, 1], [2, 1, 0]])
    assert "edge" in refuses(in_line, mj.cross_triplewise(stacked(3, 4)))
    assert not refuses(in_line, mj.weighted_triplewise(stacked(3, 4)))
