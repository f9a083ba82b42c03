"""Tukey's density at three sites, against its pairs, simulation and its limit at a = 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import maxjax as mj
from maxjax.likelihood import likelihood_of
from maxjax.numerics.bivariate import log_bivariate_cdf

SITES, KERNEL = np.array([[0.0, 0.0], [1.0, 0.3], [0.4, 2.0]]), mj.PoweredExponential(4.0, 1.2)
CASES = [(0.3, 1.5), (0.8, 0.4), (-0.5, 2.0), (-1.6, 7.4)]
pytestmark = pytest.mark.slow


def pieces(ends, nodes=48):
    """A rule on each interval that bears a logarithmic singularity at either end."""
    t = np.linspace(-2.6, 2.6, nodes)
    unit, slope = np.tanh(np.pi / 2 * np.sinh(t)), np.pi / 2 * np.cosh(t) * (t[1] - t[0])
    low, half = np.array(ends[:-1])[:, None], np.diff(ends)[:, None] / 2
    return (low + half * (1 + unit)).ravel(), (half * slope * (1 - unit**2)).ravel()


@pytest.mark.parametrize(("a", "b"), CASES)
@pytest.mark.parametrize("site", range(3))
def test_it_integrates_to_the_density_of_a_pair(a, b, site):
    model, others = mj.Tukey(KERNEL, a, b), np.delete(np.arange(3), site)
    x, weights = pieces([-4.0, -0.3, 0.8, 4.0, 30.0])
    z = np.exp(np.insert(np.tile([0.8, -0.3], (len(x), 1)), site, x, axis=1))
    total = weights @ np.exp(model.log_density(z, SITES) + x)
    pair = model.log_density(z[0, others], SITES[others])
    assert np.log(total) == pytest.approx(float(pair), abs=1e-6)
    z[:, site] = np.nan
    assert float(model.log_density(z[0], SITES)) == pytest.approx(float(pair), abs=1e-6)


@pytest.mark.parametrize(("a", "b"), CASES)
def test_it_agrees_with_simulation(a, b):
    """In the CDF, and in the law of the last site given the others."""
    model = mj.Tukey(KERNEL, a, b)
    z = np.asarray(mj.simulate(jax.random.key(0), model, SITES, 100_000))
    levels = np.array([[1.0, 1.0, 1.0], [0.7, 2.0, 1.2], [5.0, 0.8, 3.0], [4.0, 9.0, 2.0]])
    share = (z[:, None] <= levels).all(axis=-1).mean(axis=0)
    np.testing.assert_allclose(np.exp(-model.exponent(levels, SITES)), share, atol=0.005)
    ranks = np.asarray(model.conditional_cdf(z[:2048], SITES))
    assert stats.kstest(ranks, "uniform").pvalue > 0.005


def test_the_limit_is_the_geometric_gaussian_process_even_for_outliers():
    z = np.exp([[0.1, 0.5, -0.4], [6.0, 0.0, 0.2], [-1.5, 5.0, 5.1], [0.0, 4.0, -1.0]])
    expected = mj.GeometricGaussian(KERNEL, 1.5**2).log_density(z, SITES)
    np.testing.assert_allclose(mj.Tukey(KERNEL, 0.0, 1.5).log_density(z, SITES), expected, 1e-5)


@pytest.mark.parametrize(("a", "b"), [(0.5, 1.0), (-0.8, 2.5), (0.0, 1.5)])
def test_the_scores_are_those_of_finite_differences(a, b):
    z = np.array(mj.simulate(jax.random.key(1), mj.Tukey(KERNEL, a, b), SITES, 64))
    z[0, 1], design = np.nan, mj.full(SITES)

    def model(values):
        return mj.Tukey(mj.PoweredExponential(*values[:2]), *values[2:])

    values, steps = np.array([4.0, 1.2, a, b]), 1e-3 * np.eye(4)
    sides = [[mj.log_likelihood(model(values + s), z, design) for s in e] for e in (steps, -steps)]
    likelihood = likelihood_of(model(values), z, design)
    expected = np.subtract(*sides) / 2e-3
    np.testing.assert_allclose(likelihood.local(values).gradient, expected, rtol=2e-3, atol=2e-3)


def test_a_triple_with_a_tie_is_left_out():
    model, z = mj.Tukey(KERNEL, 0.5, 1.0), np.array([[1.0, 2.0, 3.0], [2.0, 0.5, 2.0]])
    assert model.log_density(z, SITES)[1] == np.inf
    total = mj.log_likelihood(model, z, mj.full(SITES))
    assert total == pytest.approx(float(model.log_density(z[0], SITES)))


def test_the_bivariate_cdf_holds_in_the_tails():
    cases = [(-6.0, -5.0, 0.7), (-3.0, -2.0, -0.8), (1.0, -0.5, -0.95), (0.3, 0.4, 0.99)]
    x, weights = np.polynomial.legendre.leggauss(400)
    for h, k, r in cases:
        first = h - 5 * (x + 1)
        terms = stats.norm.pdf(first) * stats.norm.cdf((k - r * first) / np.sqrt(1 - r * r))
        found = log_bivariate_cdf(*jnp.array([[h], [k], [r]]))[0]
        assert float(found) == pytest.approx(np.log(5 * weights @ terms), abs=1e-6)
