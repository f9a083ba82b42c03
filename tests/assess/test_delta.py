from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm

import maxjax as mj

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

RELEASED = Path(__file__).parents[1] / "released" / "01cfd81"


def test_a_parameter_gets_its_own_interval(stepwise):
    table = mj.delta_method(stepwise, lambda model, _: mj.parameters(model), level=0.9)
    assert list(table) == ["estimate", "stderr", "lower", "upper"]
    np.testing.assert_allclose(table["stderr"], list(stepwise.stderr.values()), rtol=1e-5)
    np.testing.assert_allclose(
        table[["lower", "upper"]], list(stepwise.conf_int(0.9).values()), 1e-5
    )


def test_an_extremal_coefficient_agrees_with_its_closed_form(stepwise):
    (length, power), h = stepwise.estimates, 2.5
    a = np.sqrt((h / length) ** power / 2)
    gradient = norm.pdf(a) * a * np.array([-power / length, np.log(h / length)])
    found = mj.delta_method(stepwise, lambda model, _: model.extremal_coefficient([0, h])).iloc[0]
    assert found["estimate"] == pytest.approx(2 * norm.cdf(a))
    assert found["stderr"] == pytest.approx(np.sqrt(gradient @ stepwise.cov @ gradient), rel=1e-5)


def test_return_levels_keep_their_labels_and_errors(stepwise):
    table = mj.delta_method(stepwise, lambda _, margins: margins.return_level([10, 100]))
    expected = stepwise.margins.return_level_interval([10, 100])
    assert table.index.equals(expected.index)
    np.testing.assert_allclose(table["stderr"], expected["stderr"], rtol=1e-5)


def test_a_probability_stays_within_0_and_1(stepwise):
    def risk(model, margins):
        rare = mj.joint_exceedance(model, stepwise.sites, margins, levels=90, among=[0, 1])
        return rare, 1 - rare

    rare, common = (row for _, row in mj.delta_method(stepwise, risk, level=0.999).iterrows())
    assert 0 <= rare["lower"] < rare["estimate"] < 2 * rare["stderr"] < rare["upper"] < 1
    assert [common["upper"], common["lower"]] == pytest.approx(1 - rare[["lower", "upper"]])


def test_a_very_uncertain_probability_reaches_as_far_as_its_fourth_root_does(stepwise):
    at, error = stepwise.params["range"], stepwise.stderr["range"]

    def held_back(model, _):
        return min(1e-4 * max(1 + (model.variogram.range - at) / error, 0) ** 2, 7e-4)

    found = mj.delta_method(stepwise, held_back).iloc[0]
    quantile = np.log(stepwise.conf_int()["range"][1] / at) * at / error
    assert found["lower"] == 0
    assert found["upper"] == pytest.approx(1e-4 * (1 + quantile / 2) ** 4, rel=1e-4)


def test_the_other_risk_functions_work_inside_it(stepwise):
    sites, key = stepwise.sites.take([0, 1]), jax.random.key(0)

    def risks(model, margins):
        return {
            "exact": mj.joint_exceedance(model, sites, margins, levels=30),
            "simulated": mj.exposure(key, model, sites, margins, levels=30, n=20_000).exceedance(2),
            "level": mj.conditional_return_level(model, sites, margins, period=10, given=0).iloc[0],
        }

    table = mj.delta_method(stepwise, risks)
    np.testing.assert_allclose(table.loc["simulated"], table.loc["exact"], rtol=0.1)
    level = stepwise.margins.return_level_interval(100).iloc[0]
    assert table.loc["level", "stderr"] == pytest.approx(level["stderr"], rel=1e-4)


def test_a_released_joint_fit_has_its_cross_terms():
    fit = mj.load(RELEASED / "joint.json")
    found = mj.delta_method(fit, lambda m, g: m.variogram.range - 20 * g.params["scale[Intercept]"])
    weights = np.array([{"range": 1, "scale[Intercept]": -20}.get(name, 0) for name in fit.names])
    assert found["stderr"].item() == pytest.approx(np.sqrt(weights @ fit.cov @ weights), rel=1e-5)


def test_what_gives_no_honest_interval_is_named(stepwise):
    with pytest.warns(mj.MarginsWarning, match="no record of its margins' error"):
        mj.delta_method(mj.load(RELEASED / "two_steps.json"), lambda m, _: m.variogram.range)
    with pytest.raises(ValueError, match="needs standard errors"):
        mj.delta_method(mj.load(RELEASED / "least_squares.json"), lambda m, _: m.variogram.range)
    with pytest.warns(mj.MarginsWarning, match="exactly 0"):
        assert np.isnan(mj.delta_method(stepwise, lambda *_: 0.0)["upper"].item())
    with pytest.raises(ValueError, match="must give numbers"):
        mj.delta_method(stepwise, lambda model, _: model)
    with pytest.raises(ValueError, match="level"):
        mj.delta_method(stepwise, lambda *_: 1.0, level=95)
