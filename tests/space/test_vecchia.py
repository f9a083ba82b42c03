import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import maxjax as mj
from maxjax.space.neighbours import nearest, nearest_earlier
from maxjax.space.orderings import ORDERINGS, maximin, middle, middle_out

KEY = jax.random.key(0)
GRID = np.array([(x, y) for y in range(12) for x in range(12)], dtype=float)
_random = np.random.default_rng(0)
LAYOUTS = {
    "grid": GRID,
    "shuffled grid": _random.permutation(GRID),
    "scattered": _random.uniform(size=(200, 2)),
    "clusters": _random.normal(size=(150, 3)) + 100 * _random.integers(2, size=(150, 1)),
    "line": np.arange(40.0)[:, None],
    "two variables": np.repeat(GRID[:30], 2, axis=0),
}
layouts = pytest.mark.parametrize("points", LAYOUTS.values(), ids=LAYOUTS)


@layouts
def test_orderings_match_brute_force(points):
    distances = cdist(points, points)
    centre = distances.mean(axis=1).round(10).argmin()
    assert middle(points) == centre
    np.testing.assert_array_equal(middle_out(points), distances[centre].argsort(kind="stable"))
    chosen = [centre]
    while len(chosen) < len(points):
        gaps = distances[chosen].min(axis=0)
        gaps[chosen] = -1
        chosen.append(gaps.argmax())
    np.testing.assert_array_equal(maximin(points), chosen)


@layouts
@pytest.mark.parametrize("count", [1, 4, 20])
def test_neighbours_match_brute_force(points, count):
    distances = cdist(points, points)
    for i, row in enumerate(nearest_earlier(points, count)):
        expected = distances[i, :i].argsort(kind="stable")[:count].tolist()
        assert row.tolist() == expected + [-1] * (count - len(expected))
    expected = distances[:10, 10:].argsort(kind="stable")[:, :count]
    np.testing.assert_array_equal(nearest(points[10:], points[:10], count), expected)


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize("scale, shift", [(0.1, 0.0), (0.1, 5e5), (1e-7, 0.0), (1e3 / 3, -1e6)])
def test_the_unit_and_the_origin_do_not_matter(ordering, scale, shift):
    expected = mj.vecchia(GRID, 5, ordering=ordering, key=KEY)
    moved = mj.vecchia(GRID * scale + shift, 5, ordering=ordering, key=KEY)
    np.testing.assert_array_equal(moved.subsets, expected.subsets)


def test_coordinate_ordering_is_by_latitude_then_longitude():
    lonlat = _random.permutation(GRID) * 0.1 + [179.5, -0.3]
    design = mj.vecchia(mj.Sites(lonlat, lonlat=True), 3, ordering="coordinate")
    np.testing.assert_array_equal(design.subsets[: len(GRID), 0], np.lexsort(lonlat.T))


@pytest.mark.parametrize("omega", [-1.0, -0.5, 0.0])
@pytest.mark.parametrize("order", [2, 4, 7])
def test_evaluated_terms_add_up_to_the_listed_ones(order, omega):
    design = mj.vecchia(LAYOUTS["scattered"][:7], order, omega=omega)
    assert (design.n_terms, design.order) == (13, order)

    def net(subsets, weights):
        totals = {}
        for subset, weight in zip(np.asarray(subsets), np.asarray(weights), strict=True):
            members = frozenset(subset[subset >= 0].tolist())
            totals[members] = totals.get(members, 0) + weight
        return {members: weight for members, weight in totals.items() if weight}

    rows = np.concatenate(design.rows_by_size)
    assert net(design.subsets[rows], design.weights[rows]) == net(design.subsets, design.weights)
    if omega == -1:
        assert design.sizes == ((order - 1, order) if order < 7 else (7,))


def test_a_permutation_by_position_or_name():
    sites = pd.DataFrame({"x": [0, 1, 3], "y": 0}, index=["a", "b", "c"])
    expected = [[2, -1], [0, 2], [1, 0], [2, -1], [0, -1]]
    assert mj.vecchia(sites, 2, ordering=["c", "a", "b"]).subsets.tolist() == expected
    assert mj.vecchia(sites, 2, ordering=np.array([2, 0, 1])).subsets.tolist() == expected


def test_omega_may_be_traced():
    slope = jax.grad(lambda omega: mj.vecchia(GRID, omega=omega).weights.sum())(-1.0)
    assert slope == len(GRID) - 1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"order": 1}, "order must be"),
        ({"order": 2.5}, "order must be"),
        ({"ordering": "spiral"}, "middle_out"),
        ({"ordering": "random"}, "needs a key"),
        ({"ordering": [0, 0, 1]}, "permutation"),
        ({"omega": -2}, "omega"),
        ({"omega": np.nan}, "omega"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mj.vecchia(GRID[:3], **options)


@pytest.mark.slow
def test_maximin_on_a_hundred_thousand_sites():
    points = np.random.default_rng(1).uniform(size=(100_000, 2))
    subsets = mj.vecchia(points, 3, ordering="maximin").subsets[: len(points)]
    gaps = np.linalg.norm(points[subsets[1:, 0]] - points[subsets[1:, 1]], axis=1)
    assert (np.diff(gaps) <= 2e-9 * gaps[1:]).all()
    for i in (10, 5_000, 99_999):
        earlier = subsets[:i, 0]
        distances = cdist(points[subsets[i, :1]], points[earlier])[0]
        np.testing.assert_array_equal(subsets[i, 1:], earlier[distances.argsort()[:2]])
