"""A file of each present format, which later versions must still open. Never regenerate one."""

from pathlib import Path

import pytest

import maxjax as mj

HERE = Path(__file__).parent


def test_a_fit_of_version_2():
    fit = mj.load(HERE / "fit_2.json")
    assert fit.stderr["alpha"] == pytest.approx(0.063250014)
    assert fit.conf_int()["alpha"] == pytest.approx((0.38719252, 0.66910151))
    assert "in 12 independent groups" in fit.summary() and "fitted first" in fit.summary()
    both = mj.delta_method(fit, lambda model, margins: model.alpha * margins.return_level(50)["a"])
    assert both["stderr"].item() == pytest.approx(1.9806023)


def test_margins_of_version_1():
    margins = mj.load(HERE / "margins_1.json")
    expected = [34.855865, 1.2109825, 32.633128, 37.693268]
    assert margins.return_level_interval(50).loc["d"].tolist() == pytest.approx(expected)
    assert margins.units == "mm"


def test_a_posterior_of_version_1():
    posterior = mj.load(HERE / "posterior_1.json")
    assert repr(posterior.model) == "Schlather(correlation=Cauchy(range=2, smoothness=0.7))"
    assert posterior.notes == ("A note.",) and posterior.sites.names == tuple("abcd")


def test_margins_of_version_2():
    margins = mj.load(HERE / "margins_2.json")
    assert "in 36 months" in margins.summary() and margins.loc.index.freqstr == "M"
    assert margins.loc.iloc[-1].tolist() == pytest.approx([30.780753, 30.780753, 30.780753])


def test_a_fit_of_version_3():
    fit = mj.load(HERE / "fit_3.json")
    assert fit.stderr["alpha"] == pytest.approx(0.059607082)
    assert "one for each month" in fit.summary() and "fitted first" in fit.summary()


def test_monthly_margins_of_version_1():
    assert "in 36 months" in mj.load(HERE / "margins_1_monthly.json").summary()


def test_a_margin_of_version_1_that_did_not_converge_has_no_level():
    levels = mj.load(HERE / "margins_1_not_converged.json").return_level(100)
    assert levels.isna().to_dict() == {"z2": False, "z24": True}


def test_a_fit_of_version_4():
    """It has tails, a threshold, and both kernels that change across the map."""
    fit = mj.load(HERE / "fit_4.json")
    assert fit.stderr["range[height]"] == pytest.approx(0.025517432)
    assert "censored at 0.8" in fit.summary() and "with a run of 1" in fit.summary()

    def risk(model, margins):
        return mj.joint_exceedance(model, fit.sites, margins, levels=25, among=["a", "b"])

    expected = [0.03916026, 0.01586493, 0.00662703, 0.09568641]
    assert mj.delta_method(fit, risk).iloc[0].tolist() == pytest.approx(expected, rel=1e-4)


def test_margins_of_version_3():
    change = mj.attribution(mj.load(HERE / "margins_3.json"), {"gmst": 1}, {"gmst": 0}, period=10)
    assert change["probability_ratio"].tolist() == pytest.approx([1.69755994, 1.39991535])


def test_a_fit_of_version_5():
    summary = mj.load(HERE / "fit_5.json").summary()
    assert "nine in ten of its pairs are within 1," in summary
