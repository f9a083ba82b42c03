"""The risk functions with tails as margins, and with the processes for exceedances."""

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj

KEY, SITES, MODEL = jax.random.key(0), np.array([0.0, 1.0, 3.0]), mj.Logistic(0.6)
DAYS = pd.date_range("1991", "2020-12-31")
RAIN = pd.DataFrame(np.log1p(np.asarray(mj.simulate(KEY, MODEL, SITES, len(DAYS)))), DAYS)


@pytest.fixture(scope="module")
def tails():
    return mj.fit_gpd(RAIN, SITES, threshold=0.9)


def test_a_period_is_in_years_and_a_probability_is_for_a_day(tails):
    one = mj.joint_exceedance(MODEL, SITES, tails, period=10, among=[1])
    assert one == pytest.approx(1 / 3652.5)
    by_period = mj.joint_exceedance(MODEL, SITES, tails, period=0.1)
    by_level = mj.joint_exceedance(mj.Pareto(MODEL), SITES, tails, levels=tails.return_level(0.1))
    assert by_level == pytest.approx(by_period)
    assert by_period == pytest.approx((tails.return_level(0.1) < RAIN).all(axis=1).mean(), rel=0.2)
    assert mj.exposure(KEY, MODEL, SITES, tails, period=0.1).mean == pytest.approx(3 / 36.5, 0.15)
    with pytest.warns(mj.MaxjaxWarning, match="mostly noise"):
        mj.exposure(KEY, MODEL, SITES, tails, period=100)


def test_an_inverted_process_has_the_risks_of_its_fields():
    model = mj.Inverted(MODEL)
    counts = mj.exposure(KEY, model, SITES, period=[5, 10, 20], n=200_000)
    for least in 1, 2, 3:
        exact = mj.joint_exceedance(model, SITES, period=[5, 10, 20], at_least=least)
        assert exact == pytest.approx(counts.exceedance(least), rel=0.05)
    assert mj.joint_exceedance(model, SITES, period=1e4) == pytest.approx(1e-4 ** (3**0.6))
    with pytest.raises(ValueError, match="changes with the level"):
        mj.practical_range(model)


@pytest.mark.parametrize("model", [MODEL, mj.Inverted(MODEL)], ids=["max-stable", "inverted"])
def test_a_conditional_level_is_passed_on_that_share_of_the_days(model, tails):
    levels = mj.conditional_return_level(model, SITES, tails, period=4, given=0, given_period=10)
    both = {0: tails.return_level(10)[0], 2: levels[2]}
    assert mj.joint_exceedance(model, SITES, tails, levels=both) == pytest.approx(1 / 3652.5 / 4)


def test_a_fit_points_out_what_it_was_not_fitted_to(tails):
    fit = mj.fit(MODEL, RAIN, mj.censored(mj.pairwise(SITES), 0.9), margins="ranks")
    with pytest.warns(mj.MarginsWarning, match="a period counts its rows"):
        mj.joint_exceedance(fit, SITES, period=100)
    with pytest.warns(mj.MaxjaxWarning, match="below the fit's threshold"):
        mj.joint_exceedance(fit, SITES, tails, levels=1.0)


def test_a_kernel_that_changes_across_the_map_has_no_range():
    with pytest.raises(ValueError, match="no function of distance"):
        mj.practical_range(mj.Schlather(mj.Warped(mj.Exponential(1), SITES, 3)))
