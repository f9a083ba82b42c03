"""Fits to several variables: recovery, comparison with separate models, and conditional levels."""

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.core.parameters import entries

pytestmark = pytest.mark.slow

PLACES = pd.DataFrame(np.random.default_rng(0).uniform(0, 30, (10, 2)), columns=["x", "y"])
LAMBDA = [[0, 0.8, 1.2], [0.8, 0, 1.0], [1.2, 1.0, 0]]
RHO = [[1, 0.7, 0.2], [0.7, 1, 0.5], [0.2, 0.5, 1]]
TWO = pd.concat({name: PLACES.assign(variable=name) for name in ("wind", "gust")})
THREE = pd.concat({name: PLACES.assign(variable=name) for name in "abc"}).iloc[2:-3]
"""The first and the last variable are each absent from some locations."""


def husler_reiss(reach, smoothness, cross):
    return mj.BrownResnick(mj.CrossVariogram(mj.PowerVariogram(reach, smoothness), cross))


def simulated(truth, sites, n=200):
    return np.asarray(mj.simulate(jax.random.key(1), truth, sites, n))


def assert_recovered(truth, start, design, n=200):
    fit = mj.fit(start, simulated(truth, design.sites, n), design, progress=False)
    true = np.array([entry.get(truth) for entry in entries(truth)])
    errors = np.array(list(fit.stderr.values()))
    assert fit.converged
    assert (abs(fit.estimates - true) < 3 * errors).all(), fit.summary()
    assert (errors < 0.25 * np.maximum(true, 0.5)).all(), fit.summary()
    print(fit.summary())
    return fit


@pytest.fixture(scope="module")
def joint():
    return assert_recovered(husler_reiss(12, 1.2, 0.8), husler_reiss(1, 0.5, 3.0), mj.pairwise(TWO))


def test_a_fit_keeps_the_names_of_two_variables(joint, tmp_path):
    joint.save(tmp_path / "fit.json")
    assert "('wind', 'gust')" in mj.load(tmp_path / "fit.json").summary()
    assert list(mj.practical_range(joint).index)[1] == ("wind", "gust")


def test_three_variables_by_vecchia():
    start = husler_reiss(3, 0.5, 1 - np.eye(3))
    assert_recovered(husler_reiss(12, 1.2, LAMBDA), start, mj.vecchia(THREE, 3))


def test_three_variables_with_the_matern_kernel():
    truth = mj.Schlather(mj.MultivariateMatern(8, [0.4, 0.7, 1.2], RHO))
    start = mj.Schlather(mj.MultivariateMatern(30, [1, 1, 1], np.eye(3)))
    assert_recovered(truth, start, mj.pairwise(THREE), n=1000)


def test_two_variables_with_the_separable_kernel():
    truth = mj.ExtremalT(mj.Separable(mj.Exponential(20), 0.7), 3)
    start = mj.ExtremalT(mj.Separable(mj.Exponential(2), -0.3), 1)
    assert_recovered(truth, start, mj.pairwise(TWO))


def test_smith_by_least_squares():
    truth = mj.Smith([[[60.0, 15], [15, 30]], [[25, -10], [-10, 70]]])
    start = mj.Smith([10 * np.eye(2), 20 * np.eye(2)])
    fit = mj.fit_least_squares(start, simulated(truth, TWO, 5000), mj.pairwise(TWO))
    assert fit.converged
    np.testing.assert_allclose(fit.model.cov, truth.cov, atol=4)


def test_least_squares_on_the_quadruplewise_coefficient():
    design, z = mj.cross_quadruplewise(TWO), simulated(husler_reiss(12, 1.2, 0.8), TWO, 5000)
    fit = mj.fit_least_squares(husler_reiss(5, 1, 1.5), z, design, statistic="extremal_coefficient")
    assert fit.converged
    np.testing.assert_allclose(fit.estimates, [12, 1.2, 0.8], rtol=0.1)
    table = mj.empirical_coefficients(z, design)
    assert table.loc[0, ["variable_1", "variable_4"]].tolist() == ["wind", "gust"]
    fitted = mj.cross_coefficient(fit, table["distance"], ("wind", "gust"), order=4)
    np.testing.assert_allclose(table["coefficient"], fitted, rtol=0.05)


def test_least_squares_on_the_coefficient_of_all_sites():
    truth, z = husler_reiss(12, 1.2, 0.8), simulated(husler_reiss(12, 1.2, 0.8), TWO, 5000)
    start, design = mj.replace(truth, cross=2.0), mj.full(TWO)
    fit = mj.fit_least_squares(start, z, design, fixed=("range", "smoothness"))
    assert fit.converged
    estimate = mj.empirical_coefficients(z, design)["coefficient"][0]
    assert fit.model.extremal_coefficient(TWO) == pytest.approx(estimate, rel=1e-3)
    assert fit.params["cross"] == pytest.approx(0.8, abs=0.1)


def test_clic_star_tells_joint_from_separate_variables(joint):
    alone, design = mj.BrownResnick(mj.PowerVariogram(12, 1.2)), mj.pairwise(TWO)
    apart = mj.Independent({"wind": alone, "gust": alone})
    z = simulated(husler_reiss(12, 1.2, 0.8), TWO)
    separate = mj.fit(apart, z, design, progress=False)
    assert list(mj.compare({"separate": separate, "joint": joint}).index) == ["joint", "separate"]
    wind = mj.fit(alone, z[:, :10], mj.pairwise(PLACES), progress=False)
    np.testing.assert_allclose(separate.estimates[:2], wind.estimates, rtol=1e-4)
    assert separate.stderr["wind.variogram.range"] == pytest.approx(wind.stderr["range"], rel=1e-3)

    z = simulated(apart, TWO)
    separate = mj.fit(apart, z, design, progress=False)
    tied = mj.fit(husler_reiss(1, 0.5, 3.0), z, design, bounds={"cross": (0, 2)}, progress=False)
    assert mj.compare([tied, separate]).index[0].startswith("Independent")


def test_conditional_levels_given_another_variable(joint):
    z = simulated(joint.model, TWO, 200_000)
    threshold = -1 / np.log(1 - 1 / 10)
    for given, columns in (("wind", np.arange(20) % 10), (("wind", 3), np.full(20, 3))):
        levels = mj.conditional_return_level(joint, TWO, period=10, given=given)
        passed = z[:, columns] > threshold
        shares = (passed & (z > levels.to_numpy())).sum(axis=0) / passed.sum(axis=0)
        np.testing.assert_allclose(shares, 0.1, atol=0.008)
    # Sites that list the variables in another order are matched to the fit's by name.
    turned = mj.conditional_return_level(joint, TWO[::-1], period=10, given=("wind", 3))
    pd.testing.assert_series_equal(turned[::-1], levels)
