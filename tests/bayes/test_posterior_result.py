import json
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import maxjax as mj
from maxjax.bayes.result import make_posterior
from maxjax.optimise import Free

SITES = mj.Sites(np.array([[0.0, 0.0], [2.0, 0.0], [0.0, 5.0]]))
SCHLATHER = mj.Schlather(mj.Exponential(1.0))


def weighted(model, points, weights, fixed=(), sites=SITES, notes=()):
    points, weights = np.reshape(points, (len(weights), -1)), np.divide(weights, np.sum(weights))
    free = Free(model, fixed)
    return make_posterior(free, sites, points, weights, "test", {}, notes=notes, problems=[])


@pytest.fixture(scope="module")
def gamma():
    """Even points whose weights make the range gamma, with shape 6 and scale ½."""
    ranges = np.linspace(0.01, 15, 1500)
    return weighted(SCHLATHER, ranges, stats.gamma(6, scale=0.5).pdf(ranges))


def test_summaries_use_the_weights(gamma):
    assert gamma.mean["range"] == pytest.approx(3, rel=1e-5)
    assert gamma.std["range"] == pytest.approx(1.5**0.5, rel=1e-4)
    expected = stats.gamma(6, scale=0.5).interval(0.9)
    assert gamma.interval(0.9)["range"] == pytest.approx(expected, rel=1e-4)
    assert gamma.model.correlation.range == gamma.mean["range"]
    assert gamma.r_hat is None and gamma.divergences is None
    assert pickle.loads(pickle.dumps(gamma)).mean == gamma.mean
    with pytest.raises(ValueError, match="read-only"):
        gamma.samples["range"][0] = 1
    with pytest.raises(ValueError, match="level must"):
        gamma.interval(90)


def test_bands_are_pointwise(gamma):
    law, h = stats.gamma(6, scale=0.5), np.array([0.0, 1.0, 4.0])
    rho, theta = gamma.correlation(h, level=0.9), gamma.extremal_coefficient(h, level=0.9)
    means = [law.expect(lambda r, x=x: np.exp(-x / r)) for x in h]
    np.testing.assert_allclose(rho["mean"], means, rtol=1e-4)
    np.testing.assert_allclose(rho["lower"], np.exp(-h / law.ppf(0.05)), rtol=1e-3)
    np.testing.assert_allclose(theta["upper"], 1 + np.sqrt((1 - rho["lower"]) / 2), rtol=1e-5)


def test_bands_follow_a_direction_and_are_in_kilometres_on_the_sphere():
    model = mj.Schlather(mj.Anisotropic(mj.Exponential(100.0), 4.0, 0.0))
    sites = mj.Sites([[-101.0, 35.0], [-100.0, 35.0], [-99.0, 35.0]], lonlat=True)
    result = weighted(model, [100.0], [1], ("ratio", "angle"), sites)
    east, north = (result.correlation(50, direction=a)["mean"].item() for a in (0, np.pi / 2))
    assert (east, north) == pytest.approx(np.exp([-0.5, -1]))
    with pytest.raises(ValueError, match="no correlation"):
        weighted(mj.Logistic(0.5), [0.5], [1]).correlation()


def test_a_posterior_keeps_its_frame_for_other_sites():
    model = mj.Schlather(mj.Anisotropic(mj.Exponential(100.0), 4.0, 0.0))
    sites = mj.Sites([[-101.0, 35.0], [-100.0, 35.0], [-99.0, 35.0]], lonlat=True)
    result = weighted(model, [100.0], [1], ("ratio", "angle"), sites)
    assert result.model.correlation.origin == pytest.approx((-100, 35), abs=0.01)


def test_a_posterior_refuses_sites_that_swap_its_variables():
    model = mj.Schlather(mj.MultivariateMatern(1.0, [0.5, 2.0], 0.3))
    sites, swapped = (mj.Sites([0.0, 1.0], names) for names in (["a", "b"], ["b", "a"]))
    result = weighted(model, [1.0], [1], ("smoothness", "cross"), sites)
    with pytest.raises(ValueError, match=r"for the variables \('a', 'b'\)"):
        result.simulate(jax.random.key(0), swapped, 5)


def test_predictive_fields_and_exposure_mix_over_the_draws():
    result = weighted(mj.Logistic(0.5), [0.1, 0.95], [3, 1])
    below = 0.75 * np.exp(-(3**0.1)) + 0.25 * np.exp(-(3**0.95))
    fields = np.asarray(result.simulate(jax.random.key(0), SITES, 8000))
    assert np.mean(fields.max(axis=1) < 1) == pytest.approx(below, abs=0.015)
    counts = mj.exposure(jax.random.key(0), result.model, SITES, levels=1.0, posterior=result)
    assert 1 - counts.exceedance(1) == pytest.approx(below, abs=0.03)


def test_arviz_gets_resampled_draws(gamma):
    pytest.importorskip("arviz")
    draws = gamma.to_arviz().posterior["range"]
    assert draws.shape == (1, 1500)
    assert float(draws.mean()) == pytest.approx(3, abs=0.01)


def test_the_summary_escapes_text():
    summary = weighted(SCHLATHER, [1.0, 3.0], [1, 1], notes=["<b>x</b>"]).summary(0.9)
    assert "90% interval" in summary and "<b>x</b>" in summary
    assert "<b>" not in summary._repr_html_()


def test_it_answers_to_the_names_of_a_fit(gamma):
    assert (gamma.params, gamma.stderr) == (gamma.mean, gamma.std)
    assert gamma.conf_int(0.8) == gamma.interval(0.8) and gamma.converged is gamma.reliable
    assert gamma.estimates.tolist() == [gamma.mean["range"]]
    report = json.loads(json.dumps(gamma.to_dict()))
    assert report["params"] == gamma.mean and report["stderr"] == gamma.std
    assert tuple(report["conf_int"]["range"]) == gamma.interval()["range"]


def test_it_is_saved_by_itself(gamma, reloaded):
    loaded = reloaded(gamma)
    assert loaded.summary() == gamma.summary() and loaded.names == gamma.names
    np.testing.assert_array_equal(loaded.weights, gamma.weights)
    partly = weighted(mj.Schlather(mj.Cauchy(1.0, 0.7)), [1, 2], [1, 1], fixed="smoothness")
    assert (
        repr(reloaded(partly).model) == "Schlather(correlation=Cauchy(range=1.5, smoothness=0.7))"
    )
