import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.assess import pieces
from maxjax.numerics import empirical

GRID = np.array([(x, y) for y in range(3) for x in range(3)]) * 0.1
SUBSETS = np.array([[0, 1, -1], [2, 5, -1], [3, 4, 8]])
ESTIMATORS = [empirical.extremal_coefficients, empirical.madograms, empirical.f_madograms]


def common_shock(n, seed=0):
    """max(U, V_j) / 2 with unit Fréchet parts, for which k sites have θ = (k + 1) / 2."""
    parts = 1 / np.random.default_rng(seed).exponential(size=(n, len(GRID) + 1))
    return np.maximum(parts[:, :1], parts[:, 1:]) / 2


Z = common_shock(50)
GAPPY = np.where(np.random.default_rng(1).uniform(size=Z.shape) < 0.2, np.nan, np.ceil(Z))


def test_formulas_with_gaps_ties_and_short_rows():
    theta, madogram, f_madogram = (estimate(GAPPY, SUBSETS) for estimate in ESTIMATORS)
    for row, subset in enumerate(SUBSETS):
        z = pd.DataFrame(GAPPY[:, subset[subset >= 0]]).dropna().to_numpy()
        assert empirical.complete_replicates(GAPPY, SUBSETS)[row] == len(z)
        assert theta[row] == pytest.approx(len(z) / np.sum(1 / z.max(axis=1)))
        if z.shape[1] == 2:
            assert madogram[row] == pytest.approx(abs(np.diff(np.log(z))).mean() / 2)
            assert f_madogram[row] == pytest.approx(abs(np.diff(np.exp(-1 / z))).mean() / 2)


@pytest.mark.parametrize("estimate", ESTIMATORS)
def test_estimators_work_under_vmap(estimate):
    batch = jax.jit(jax.vmap(estimate, (0, None)))(np.stack([Z, GAPPY]), SUBSETS)
    np.testing.assert_allclose(batch, [estimate(Z, SUBSETS), estimate(GAPPY, SUBSETS)])


@pytest.mark.parametrize("estimator", ["smith", "madogram", "f_madogram"])
@pytest.mark.parametrize("order", [2, 3, 9])
def test_every_estimator_finds_a_known_coefficient(estimator, order):
    table = mj.empirical_coefficients(common_shock(40_000), GRID, order, estimator=estimator)
    np.testing.assert_allclose(table["coefficient"], (order + 1) / 2, rtol=0.02)


def test_pairs_are_named_and_those_never_observed_together_are_nan():
    sites = pd.DataFrame({"x": [0, 3, 0], "y": [0, 0, 4]}, index=["a", "b", "c"])
    z = pd.DataFrame({"c": [np.nan, 1.0], "b": [2.0, np.nan], "a": [2.0, 3.0]})
    table = mj.empirical_coefficients(z, sites)
    assert (table["site_1"] + table["site_2"]).tolist() == ["ab", "ac", "bc"]
    assert table["replicates"].tolist() == [1, 1, 0]
    np.testing.assert_allclose(table["distance"], [3, 4, 5])
    np.testing.assert_allclose(table["direction"], [0, np.pi / 2, np.arctan2(4, -3)])
    np.testing.assert_allclose(table["madogram"], [0, np.log(3) / 2, np.nan])
    assert mj.empirical_coefficients(z, sites, bins=1)["subsets"].tolist() == [2]


def test_bins_pool_replicates_and_hold_their_upper_edge():
    pairs = mj.empirical_coefficients(GAPPY, GRID + 7)
    binned = mj.empirical_coefficients(GAPPY, GRID + 7, bins=[0, 0.1, 0.11, 0.2, np.inf])
    assert binned["subsets"].tolist() == [12, 14, 10]
    assert binned["high"].tolist() == [0.1, 0.2, np.inf]
    close = pairs[pairs["distance"] < 0.11]
    nu = np.average(close["f_madogram"], weights=close["replicates"])
    assert binned["coefficient"][0] == pytest.approx((1 + 2 * nu) / (1 - 2 * nu))
    assert mj.empirical_coefficients(GAPPY, GRID, bins=5)["subsets"].sum() == 36


def test_bins_by_direction():
    binned = mj.empirical_coefficients(Z, GRID, bins=[0, 0.15], directions=4)
    np.testing.assert_allclose(binned["direction"], np.arange(4) * np.pi / 4)
    assert binned["subsets"].tolist() == [6, 4, 6, 4]


def test_distance_by_a_models_anisotropy():
    kernel = mj.Anisotropic(mj.PowerVariogram(1, 1), 4, 0.3)
    table = mj.empirical_coefficients(Z, GRID, model=mj.BrownResnick(mj.Nugget(kernel, 1)))
    expected = np.asarray(kernel.matrix(GRID))[np.triu_indices(len(GRID), 1)]
    np.testing.assert_allclose(table["distance"], expected)


def test_variables_are_binned_apart():
    sites = mj.Sites(GRID[[0, 1, 0, 1]], ["rain", "wind", "wind", "rain"])
    binned = mj.empirical_coefficients(Z[:, :4], sites, bins=1)
    assert binned[["variable_1", "variable_2", "subsets"]].to_numpy().tolist() == [
        ["rain", "rain", 1],
        ["rain", "wind", 4],
        ["wind", "wind", 1],
    ]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"estimator": "median"}, "estimator must be"),
        ({"directions": 4}, "needs bins"),
        ({"order": 3, "bins": 2, "directions": 4}, "pairs"),
        ({"bins": [1, 0]}, "increasing"),
        ({"bins": [5, 6]}, "No subset"),
        ({"model": "brown"}, "model must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mj.empirical_coefficients(Z, GRID, **options)


def test_independent_variables_each_measure_distance_in_their_own_way():
    sites = mj.Sites([[0.0, 0], [0, 1], [0, 0], [0, 1]], [0, 0, 1, 1])
    parts = [mj.Schlather(mj.Anisotropic(mj.Exponential(1), ratio, 0)) for ratio in (4, 9)]
    table = mj.empirical_coefficients(np.ones((2, 4)), sites, model=mj.Independent(parts))
    np.testing.assert_allclose(table["distance"], [2, 0, 1, 1, 0, 3])


@pytest.mark.parametrize(
    "options",
    [
        {"bins": 3},
        {"bins": [0.15, 0.25], "directions": 2},
        {"bins": 2, "cutoff": 0.2},
        {"bins": 2, "order": 3, "estimator": "smith"},
    ],
)
def test_bins_are_the_same_in_pieces(options, monkeypatch):
    whole = mj.empirical_coefficients(Z, GRID, **options)
    monkeypatch.setattr(pieces, "PIECE", 12)
    pd.testing.assert_frame_equal(mj.empirical_coefficients(Z, GRID, **options), whole)


def test_bins_do_not_hold_all_pairs(monkeypatch):
    random = np.random.default_rng(0)
    sites, z = random.uniform(size=(100_000, 2)), 1 / random.exponential(size=(4, 100_000))
    with pytest.raises(ValueError, match="4,999,950,000 pairs.*cutoff"):
        mj.empirical_coefficients(z, sites, bins=10)
    monkeypatch.setattr(pieces, "PIECE", 2**13)
    tracemalloc.start()
    table = mj.empirical_coefficients(z[:, :800], sites[:800], bins=[0, 2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["subsets"].sum() == 800 * 799 // 2 > peak / 24
