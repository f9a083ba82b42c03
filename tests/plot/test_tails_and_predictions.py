import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import genpareto

import maxjax as mj
from maxjax import plot

KEY, MODEL = jax.random.key(0), mj.Logistic(0.5)
SITES = np.random.default_rng(0).uniform(0, 5, (6, 2))
DAYS = pd.date_range("1991", "2020-12-31")
Z = np.asarray(mj.simulate(KEY, MODEL, SITES, len(DAYS)))
RAIN = pd.DataFrame(genpareto.ppf(np.exp(-1 / Z), 0.1, scale=4), DAYS, list("abcdef"))


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def test_a_pareto_tail_has_a_straight_mean_excess_and_one_shape():
    x, y = plot.mean_excess(RAIN).lines[0].get_data()
    np.testing.assert_allclose(y[:8], (4 + 0.1 * x[:8]) / 0.9, rtol=0.08)
    x, y = plot.mean_excess(RAIN, "b", thresholds=[0.9]).lines[0].get_data()
    assert y[0] == pytest.approx((RAIN.b[RAIN.b > x[0]] - x[0]).mean())
    ax = plot.shape_stability(RAIN, thresholds=[0.8, 0.9, 0.95])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.1, atol=0.06)
    with pytest.raises(ValueError, match="too few to choose"):
        plot.mean_excess(RAIN[:50])


def test_the_plots_of_margins_show_the_exceedances_in_years():
    tails = mj.fit_gpd(RAIN, SITES)
    above = np.sort(RAIN.b[RAIN.b > tails.threshold["b"]])
    x, y = plot.qq_margins(tails, RAIN, "b").lines[0].get_data()
    np.testing.assert_allclose(y, above)
    np.testing.assert_allclose(x[:-10], y[:-10], rtol=0.1)
    ax = plot.qq_margins(tails, RAIN)
    assert np.mean(ax.lines[0].get_ydata()) == pytest.approx(1, abs=1e-3)
    ax = plot.return_level_curve(tails, "b", RAIN)
    assert ax.lines[1].get_xdata().max() == pytest.approx(30, rel=0.01)
    assert "years" in ax.get_xlabel()


def test_the_true_model_follows_the_data_and_its_inverse_does_not():
    panels = plot.tail_dependence(RAIN, SITES, [MODEL, mj.Inverted(MODEL)], bins=3)
    data, right, wrong = (line.get_ydata() for line in panels[1].lines)
    assert abs(data - right)[:5].max() < 0.05 < (data - wrong).min()


def test_maps_of_draws_agree_with_those_of_quantiles():
    grid = np.indices((3, 3)).reshape(2, -1).T
    table = mj.predict(MODEL, [2.0], SITES[:1], grid, levels=3)
    draws = mj.simulate_conditional(KEY, MODEL, [2.0], SITES[:1], grid, 8192)
    maps = plot.prediction(table, grid, SITES[:1]), plot.prediction(draws, grid, levels=3)
    for exact, drawn in zip(*maps, strict=True):
        assert exact.get_title() == drawn.get_title()
        values = (ax.collections[0].get_array() for ax in (exact, drawn))
        np.testing.assert_allclose(*values, rtol=0.12)


def test_a_calibrated_model_has_a_flat_histogram():
    ax = plot.calibration(mj.leave_one_out(MODEL, Z[:1000], SITES), bins=5)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], 1, atol=0.1)
