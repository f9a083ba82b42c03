"""`simulate_conditional`, against `conditional_cdf` and against fields that were drawn whole."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxjax as mj
from benchmarks.prediction import MODELS, hidden_rank, p_values, ring
from maxjax.core import with_fields
from maxjax.fitting import with_internals

KEY = jax.random.key(0)
POINTS = np.array([[0.0, 0], [1.5, 0.2], [0.4, 1.3], [1.2, 1.6], [0.8, 0.7]])
Z = np.array([3.0, 0.8, 2.2, 6.0])
POWER = MODELS["Brown–Resnick"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_uniform(probabilities):
    assert stats.kstest(probabilities, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (POWER, 1),
        (POWER, 2),
        (MODELS["Logistic"], 4),
        (MODELS["Tukey, a > 0"], 1),
        (mj.Gaussian(mj.Exponential(2.0)), 4),
        (mj.Pareto(POWER, "mean"), 2),
        (mj.Pareto(mj.Logistic(0.6), "max"), 4),
        (MODELS["Inverted"], 2),
        slow(POWER, 4),
        slow(MODELS["Extremal-t"], 3),
        slow(MODELS["Schlather"], 2),
        slow(MODELS["Smith"], 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_draws_follow_the_conditional_cdf(model, count):
    z, sites = (Z if model.positive_data else np.log(Z))[:count], POINTS[[*range(count), -1]]
    draws = mj.simulate_conditional(KEY, model, z, sites[:-1], sites[-1:], 2048)
    assert_uniform(model.conditional_cdf(np.hstack([np.tile(z, (2048, 1)), draws]), sites))


@pytest.mark.parametrize(
    ("name", "count", "repeats"),
    [
        ("Brown–Resnick", 4, 300),
        *(slow(name, 4, 300) for name in ("Tukey, a > 0", "Tukey, a < 0", "Two variables")),
        slow("Logistic", 25, 300),
        slow("Brown–Resnick", 25, 40),
    ],
)
def test_a_hidden_site_has_a_uniform_rank_whatever_is_given(name, count, repeats):
    sites = ring(count, 2 if name == "Two variables" else 1)
    table = pd.DataFrame([hidden_rank(MODELS[name], sites, i) for i in range(repeats)])
    assert min(p_values(table)) > 1e-3


def test_that_check_catches_a_sampler_that_uses_one_site():
    table = pd.DataFrame([hidden_rank(POWER, ring(4), i, given=1) for i in range(300)])
    uniform, independent = p_values(table)
    assert uniform > 1e-3 > independent


def test_new_sites_are_drawn_jointly():
    """Given one site, and over its own law, the others have the law of the model."""
    z = np.asarray(mj.simulate(KEY, POWER, POINTS[:1], 3000))

    def draw(key, row):
        return mj.simulate_conditional(key, POWER, row, POINTS[:1], POINTS[1:3], 1)[0]

    fields = jax.jit(jax.vmap(draw))(jax.random.split(KEY, len(z)), z)
    assert_uniform(np.exp(-POWER.extremal_coefficient(POINTS[1:3]) / fields.max(axis=1)))


@pytest.mark.parametrize("model", [POWER, MODELS["Logistic"]], ids=["chain", "logistic"])
@pytest.mark.parametrize("z", [[9.0, 0.5], [2.0, 0.5]], ids=["one above", "none above"])
def test_a_censored_fit_knows_only_that_a_value_is_below(model, z, stepwise):
    made = with_fields(stepwise.internals.provenance, threshold=0.8, route="known")
    fit = with_internals(with_fields(stepwise, model=model, margins=None), provenance=made)
    draws = np.asarray(mj.simulate_conditional(KEY, fit, z, POINTS[:2], POINTS[-1:], 2048))
    u, sites = -1 / np.log(0.8), POINTS[[0, 1, -1]]

    def cdf(first):
        rows = np.column_stack([np.full(2049, first), np.full(2049, u), [*draws[:, 0], np.nan]])
        return np.exp(-np.asarray(model.exponent(rows, sites)))

    found = cdf(u) if z[0] < u else cdf(z[0] + 1e-3) - cdf(z[0] - 1e-3)
    assert_uniform(found[:-1] / found[-1])


def test_a_fit_gives_the_scale_of_the_data_and_an_observed_site_its_value(corner, raw, stepwise):
    sites, row = corner[1][:4], raw.iloc[:, :4].dropna().iloc[0].copy()
    row.iloc[3], new = np.nan, corner[1][2:5]
    draws = np.asarray(mj.simulate_conditional(KEY, stepwise, row, sites, new, 2048))
    assert (draws[:, 0] == row.iloc[2]).all()
    quantiles = mj.predict(stepwise, row, sites, new).to_numpy()
    shares = (draws[:, 1:, None] < quantiles[1:]).mean(axis=0)
    np.testing.assert_allclose(shares, [[0.05, 0.5, 0.95]] * 2, atol=0.035)


def test_independent_variables_tell_nothing_of_each_other():
    model = mj.Independent({"rain": POWER, "wind": POWER})
    old, new = mj.Sites(POINTS[:1], ["rain"]), mj.Sites(POINTS[[0, 4]], ["wind", "rain"])
    draws = np.asarray(mj.simulate_conditional(KEY, model, [50.0], old, new, 2048))
    assert_uniform(np.exp(-1 / draws[:, 0]))
    assert_uniform(POWER.conditional_cdf(np.insert(draws[:, 1:], 0, 50, 1), POINTS[[0, 4]]))


def test_chains_that_have_not_mixed_say_so():
    model, points = mj.BrownResnick(mj.PowerVariogram(3.0, 1.5)), ring(25).coords[:-1]
    z = mj.simulate(KEY, model, points, 1)[0]
    with pytest.warns(mj.ConvergenceWarning, match="not mixed in 16 sweeps"):
        mj.simulate_conditional(KEY, model, z, points, POINTS[4:], 4, max_sweeps=16)


@pytest.mark.parametrize(
    ("model", "z", "message"),
    [
        (MODELS["Smith"], Z, "no density at the 4 observed sites"),
        (MODELS["Tukey, a > 0"], [1.0, 2, 2, 3], "two values are equal"),
        (POWER, [np.nan] * 4, "no value"),
        (POWER, [Z, Z], "one replicate"),
    ],
)
def test_what_cannot_be_drawn_is_refused(model, z, message):
    with pytest.raises(ValueError, match=message):
        mj.simulate_conditional(KEY, model, z, POINTS[:4], POINTS[4:], 4)


def test_it_lowers_for_cuda_with_no_callback():
    def draw(z):
        return mj.simulate_conditional(KEY, POWER, z, POINTS[:4], POINTS[4:], 4)

    assert "callback" not in jax.jit(draw).trace(Z).lower(lowering_platforms=("cuda",)).as_text()
