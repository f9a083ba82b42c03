import jax
import numpy as np
import pytest
from scipy import optimize, stats

import maxjax as mj


@pytest.mark.parametrize("statistic", ["f_madogram", "extremal_coefficient"])
def test_agrees_with_scipy_on_the_closed_form(corner, power, statistic):
    z, sites, design = corner
    z = np.where(np.random.default_rng(0).random(z.shape) < 0.1, np.nan, z)
    z[:30, 0], z[30:, 1] = np.nan, np.nan
    first, second = design.subsets[(design.subsets > 1).any(axis=1)].T
    h = np.linalg.norm(sites.to_numpy()[first] - sites.to_numpy()[second], axis=1)
    share = np.isfinite(z[:, first] + z[:, second]).mean(axis=0)
    madogram = np.nanmean(abs(np.exp(-1 / z[:, first]) - np.exp(-1 / z[:, second])), axis=0) / 2
    rates = 1 / z / np.nanmean(1 / z, axis=0)
    coefficient = 1 / np.nanmean(np.minimum(rates[:, first], rates[:, second]), axis=0)

    def errors(x):
        theta = 2 * stats.norm.cdf(np.sqrt((h / x[0]) ** x[1] / 2))
        if statistic == "f_madogram":
            return share**0.5 * (madogram - (theta - 1) / (2 * theta + 2))
        return share**0.5 * (coefficient - theta)

    expected = optimize.least_squares(errors, [1, 1], xtol=1e-12, ftol=1e-14, bounds=(0, [9, 2]))
    fit = mj.fit_least_squares(mj.replace(power, range=1e5), z, design, statistic=statistic)
    assert fit.status is mj.Status.CONVERGED
    np.testing.assert_allclose(fit.estimates, expected.x, rtol=1e-4)
    assert fit.sum_of_squares == pytest.approx(2 * expected.cost, rel=1e-8)
    assert np.isnan(fit.log_likelihood) and "least squares" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("order", [3, 4])
def test_larger_subsets_recover_the_truth_under_jit_and_vmap(corner, power, order):
    sites = corner[1].to_numpy()[[0, 1, 3, 6, 9, 15]]
    truth = mj.replace(power, range=2.0, smoothness=1.3)
    z = mj.simulate(jax.random.key(1), truth, sites, 40_000).reshape(2, -1, 6)
    design = mj.composite(sites, order)
    fits = jax.jit(jax.vmap(lambda z: mj.fit_least_squares(power, z, design)))(z)
    assert fits.converged.all()
    np.testing.assert_allclose(fits.estimates, [[2.0, 1.3]] * 2, rtol=0.08)


def test_raw_maxima_get_a_warning(corner, power):
    with pytest.warns(mj.MarginsWarning, match="do not look unit Fréchet"):
        mj.fit_least_squares(power, 5 + corner[0], corner[2])


def test_bad_input_is_named(corner, power):
    z, sites, design = corner
    with pytest.raises(ValueError, match="statistic must be"):
        mj.fit_least_squares(power, z, design, statistic="variogram")
    with pytest.raises(ValueError, match="One replicate"):
        mj.fit_least_squares(power, z[0], design, statistic="extremal_coefficient")
    with pytest.raises(ValueError, match="no negative weight"):
        mj.fit_least_squares(power, z, mj.vecchia(sites, 3))
    with pytest.raises(ValueError, match="max-stable"):
        mj.fit_least_squares(power.variogram, z, design)
    with pytest.raises(ValueError, match="at most 5 sites"):
        mj.fit_least_squares(power, z, mj.composite(sites, 6, terms=21))
