import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import maxjax as mj

GRID = np.array([(x, y) for y in range(10) for x in range(10)], dtype=float)
SCATTERED = np.random.default_rng(0).uniform(size=(16, 2))
# Table 1 of Huser, Stein and Zhong, for squared cutoffs 1, 2, 4, 5 and 8.
COUNTS = {
    2: [180, 342, 502, 790, 918],
    3: [0, 324, 772, 2436, 3332],
    4: [0, 81, 433, 3809, 6433],
    5: [0, 0, 64, 3232, 7392],
}


@pytest.mark.parametrize("order", COUNTS)
@pytest.mark.parametrize("step", [1.0, 0.1, 1000.0])
def test_term_counts_on_the_grid(order, step):
    for squared, count in zip([1, 2, 4, 5, 8], COUNTS[order], strict=True):
        sites, cutoff = (GRID + 70) * step, np.sqrt(squared) * step
        if count:
            assert mj.composite(sites, order, cutoff=cutoff).n_terms == count
        else:
            with pytest.raises(ValueError, match="leaves no term"):
                mj.composite(sites, order, cutoff=cutoff)


@pytest.mark.parametrize("order", [2, 3, 5, 15])
@pytest.mark.parametrize("points", [SCATTERED, GRID[(GRID < 4).all(axis=1)] * 0.3])
def test_subsets_match_brute_force(points, order):
    every = np.array(list(itertools.combinations(range(len(points)), order)))
    widths = np.array([pdist(points[subset]).max() for subset in every]).round(12)
    np.testing.assert_array_equal(mj.composite(points, order).subsets, every)
    cutoff = np.median(widths)
    kept = mj.composite(points, order, cutoff=cutoff).subsets
    np.testing.assert_array_equal(kept, every[widths <= cutoff])
    for terms in (1, 13, len(every) // 2, len(every)):
        expected = every[np.sort(widths.argsort(kind="stable")[:terms])]
        np.testing.assert_array_equal(mj.composite(points, order, terms=terms).subsets, expected)


def test_pairwise_weights_in_three_forms():
    distances = pdist(SCATTERED)
    expected = np.exp(-distances[distances <= 0.5])
    for weights in (lambda h: np.exp(-h), np.exp(-squareform(distances)), expected):
        design = mj.pairwise(SCATTERED, cutoff=0.5, weights=weights)
        np.testing.assert_allclose(design.weights, expected)


def test_full_is_one_term():
    assert mj.full(GRID[:4]).subsets.tolist() == [[0, 1, 2, 3]]


def test_a_design_that_is_too_large_is_refused_with_its_size():
    points = np.random.default_rng(0).uniform(size=(1000, 2))
    with pytest.raises(ValueError, match="8,250,291,250,200 terms"):
        mj.composite(points, 5)
    with pytest.raises(ValueError, match="too large: about"):
        mj.composite(points, 5, cutoff=0.5)
    assert mj.composite(points, 5, terms=2000).n_terms == 2000


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: mj.composite(GRID, 3, cutoff=2, terms=5), "not both"),
        (lambda: mj.composite(GRID[:3], 4), "need as many sites"),
        (lambda: mj.composite(GRID[:3], 2, terms=4), "only 3 subsets"),
        (lambda: mj.pairwise(GRID, cutoff=-1), "cutoff must be"),
        (lambda: mj.pairwise(GRID, cutoff=np.nan), "cutoff must be"),
        (lambda: mj.pairwise(GRID, cutoff=0.5), "is 1 wide"),
        (lambda: mj.pairwise(GRID[:3], weights=np.tri(3)), "symmetric"),
        (lambda: mj.pairwise(GRID[[0, 1, 0]]), "site 0 and site 2"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
