from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, genextreme, norm

import maxjax as mj

SITES = pd.DataFrame({"x": [0.0, 3, 0], "y": [0.0, 0, 8], "acres": [1.0, 2, 4]}, list("abc"))
MODEL = mj.BrownResnick(mj.PowerVariogram(10.0, 1.0))
INDEPENDENT = mj.replace(MODEL, range=1e-3)
DATA = pd.DataFrame(
    genextreme.rvs(0.2, [10, 20, 30], 2, (80, 3), random_state=0), columns=SITES.index
)
KEY, N = jax.random.key(0), 100_000


@pytest.fixture(scope="module")
def margins():
    return mj.fit_gev(DATA, SITES)


def both_exceed(z1, z2, distance):
    """By the Hüsler–Reiss distribution."""
    a = np.sqrt(2 * distance / 10)
    v = norm.cdf(a / 2 + np.log(z2 / z1) / a) / z1 + norm.cdf(a / 2 + np.log(z1 / z2) / a) / z2
    return 1 - np.exp(-1 / z1) - np.exp(-1 / z2) + np.exp(-v)


def level(period):
    return -1 / np.log1p(-1 / period)


def test_a_pair_agrees_with_its_closed_form(margins):
    expected = pytest.approx(both_exceed(level(20), level(100), 8), rel=1e-8)
    assert mj.joint_exceedance(MODEL, SITES, period=[100, 20], among=["c", "a"]) == expected
    levels = {"c": margins.return_level(100)["c"], "a": margins.return_level(20)["a"]}
    assert mj.joint_exceedance(MODEL, SITES.loc[["a", "c"]], margins, levels=levels) == expected
    cold = mj.fit_gev(-DATA.to_numpy(), minima=True)
    below = [-levels["a"], -levels["c"]]
    assert mj.joint_exceedance(MODEL, SITES, cold, levels=below, among=["a", "c"]) == expected


@pytest.mark.parametrize("k", [1, 2, 3])
def test_independent_sites_are_binomial(k):
    found = mj.joint_exceedance(INDEPENDENT, SITES, period=10, at_least=k)
    assert found == pytest.approx(binom.sf(k - 1, 3, 0.1), rel=1e-6)


def test_levels_beyond_the_support(margins):
    levels = margins.return_level(10).to_dict() | {"b": 1e3}
    with pytest.warns(mj.MarginsWarning, match="'b' lies beyond the endpoint"):
        assert mj.joint_exceedance(MODEL, SITES, margins, levels=levels) == 0
        two = mj.joint_exceedance(MODEL, SITES, margins, levels=levels, at_least=2)
    assert two == pytest.approx(both_exceed(level(10), level(10), 8))


def test_conditional_levels_solve_their_definition(margins):
    z = mj.conditional_return_level(MODEL, SITES, period=25, given="a", given_period=10)
    assert z["a"] == pytest.approx(level(250))
    np.testing.assert_allclose(both_exceed(z[1:], level(10), np.array([3, 8])), 1 / 250, rtol=1e-8)
    found = mj.conditional_return_level(INDEPENDENT, SITES, margins, period=25, given="a")
    np.testing.assert_allclose(found[1:], margins.return_level(25)[1:], rtol=1e-8)


def test_exposure_agrees_with_exact_probabilities(margins):
    counts = mj.exposure(KEY, MODEL, SITES, period=10, n=N)
    for k in (1, 2, 3):
        exact = mj.joint_exceedance(MODEL, SITES, period=10, at_least=k)
        assert counts.exceedance(k) == pytest.approx(exact, abs=4 * np.sqrt(exact / N))
    levels = margins.return_level(10)
    acres = mj.exposure(KEY, MODEL, SITES, margins, levels=levels, weights="acres", n=N)
    assert acres.total == 7 and abs(acres.mean - 0.7) < 4 * acres.stderr < 0.03
    assert acres.exceedance(7) == counts.exceedance(3)


def test_loss_has_the_mean_of_its_margins(margins):
    loss = mj.exposure(KEY, MODEL, SITES, margins, damage=lambda y: y / 100, weights="acres", n=N)
    means = genextreme.mean(-margins.shape, margins.loc, margins.scale)
    assert abs(loss.mean - means @ SITES["acres"] / 100) < 4 * loss.stderr


def test_tail_measures():
    result = mj.Exposure(np.array([0.0] * 7 + [1, 2, 10]), 10.0)
    assert result.quantile(0.8) == 1 and result.exceedance(2) == pytest.approx(0.2)
    assert result.expected_shortfall(0.8) == pytest.approx(6)
    assert result.expected_shortfall(0.5) == pytest.approx(13 / 5)


def test_posterior_draws_mix_models():
    draws = {"range": np.array([1e-3, 1e5])}
    result = mj.exposure(KEY, MODEL, SITES, period=4, n=20_000, posterior=draws)
    assert result.exceedance(3) == pytest.approx((1 / 64 + 1 / 4) / 2, abs=0.03)


def test_refusals(margins):
    with pytest.raises(ValueError, match="exposure"):
        mj.joint_exceedance(MODEL, np.arange(6.0), period=10)
    with pytest.raises(ValueError, match="either"):
        mj.joint_exceedance(MODEL, SITES)
    with pytest.raises(ValueError, match="no site 'd'"):
        mj.conditional_return_level(MODEL, SITES, period=10, given="d")
    with pytest.raises(ValueError, match=r"margins.at"):
        mj.exposure(KEY, MODEL, np.arange(4.0), margins, levels=30)


def test_exposure_among_some_sites_answers_the_same_question(margins):
    levels = margins.return_level(5)[["c", "a"]].to_dict()
    exact = mj.joint_exceedance(MODEL, SITES, margins, levels=levels)
    assert exact == pytest.approx(both_exceed(level(5), level(5), 8))
    named = mj.exposure(KEY, MODEL, SITES, margins, levels=levels, weights="acres", n=N)
    assert named.total == 5 and named.exceedance(5) == pytest.approx(exact, rel=0.03)
    chosen = mj.exposure(KEY, MODEL, SITES, period=5, among=["c", "a"], weights=[1, 2, 4], n=N)
    np.testing.assert_array_equal(chosen.samples, named.samples)
    with pytest.raises(ValueError, match=r"period=\.\.\., among=\.\.\.\)\.exceedance\(6\)"):
        mj.joint_exceedance(MODEL, np.arange(9.0), period=10, among=range(6))


def test_levels_for_a_fit_with_no_margins_draw_a_warning():
    fit = mj.load(Path(__file__).parents[1] / "released/01cfd81/least_squares.json")
    with pytest.warns(mj.MarginsWarning, match="unit Fréchet scale") as caught:
        found = mj.joint_exceedance(fit, fit.sites, levels=60, among=[0, 1])
    assert caught[0].filename == __file__
    assert found == mj.joint_exceedance(fit.model, fit.sites, levels=60, among=[0, 1])
