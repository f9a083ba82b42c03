import jax
import numpy as np
import pytest
from scipy import stats

import maxjax as mj
from maxjax.compute import compiled

KEY = jax.random.key(0)
POINTS = np.array([[0.0, 0.0], [1.0, 0.0], [0.3, 2.0], [4.0, 3.0]])
MODELS = {
    "Brown-Resnick": lambda: mj.BrownResnick(mj.PowerVariogram(2, 1)),
    "logistic": lambda: mj.Logistic(0.6),
    "extremal-t": lambda: mj.ExtremalT(mj.Exponential(4), 2.5),
}


def assert_rate(happens, probability):
    assert stats.binomtest(happens.sum(), len(happens), float(probability)).pvalue > 1e-4


@pytest.mark.parametrize(
    "name, risk", [*((name, "max") for name in MODELS), *((name, "mean") for name in [*MODELS][:2])]
)
def test_storms_follow_the_exponent_measure(name, risk):
    """A storm passes levels somewhere with probability V(levels), over the rate of storms."""
    model = MODELS[name]()
    x = np.asarray(mj.simulate(KEY, mj.Pareto(model, risk), POINTS, 200_000))
    assert stats.kstest(getattr(x, risk)(axis=1), "pareto", (1,)).pvalue > 1e-3
    least = 1.0 if risk == "max" else 4.0
    nan = np.nan
    levels = least * np.array(
        [[1, nan, nan, nan], [nan, nan, nan, 1], [1, 2, nan, nan], [3, 1, 2, 1]]
    )
    *rates, theta = model.exponent(np.vstack([levels, np.ones(4)]), POINTS)
    for level, rate in zip(levels, rates, strict=True):
        assert_rate((x > level).any(axis=1), rate / (theta if risk == "max" else 1))


def test_coincident_sites_share_a_storms_peak():
    model = mj.Pareto(MODELS["Brown-Resnick"]())
    x = np.asarray(mj.simulate(KEY, model, POINTS[[0, 0, 0, 1]], 200_000))
    assert_rate(x[:, 3] > x[:, 0], 0.5)


def test_an_inverted_pair_passes_a_level_with_probability_p_to_the_theta():
    x = np.asarray(mj.simulate(KEY, mj.Inverted(MODELS["Brown-Resnick"]()), POINTS, 50_000))
    assert stats.kstest(1 / x[:, 2], "expon").pvalue > 1e-3
    for p in (0.5, 0.02):
        assert_rate((x[:, :2] > -1 / np.log1p(-p)).all(axis=1), p ** (2 * stats.norm.cdf(0.5)))


@pytest.mark.parametrize("wrap", [mj.Inverted, mj.Pareto])
def test_batches_are_as_single_calls_and_bad_parameters_give_nan(wrap):
    def draw(range):
        return mj.simulate(KEY, wrap(mj.Schlather(mj.Exponential(range))), POINTS, 5)

    x = compiled(jax.vmap(draw))(np.array([2.0, -1.0, np.nan]))
    np.testing.assert_allclose(x[0], draw(2.0), rtol=1e-9)
    assert np.isnan(x[1:]).all()
