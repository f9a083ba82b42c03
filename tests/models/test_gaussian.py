import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import maxjax as mj
from maxjax.compute import compiled

SITES = np.random.default_rng(0).uniform(0, 10, (12, 2))
MODEL = mj.Gaussian(mj.PoweredExponential(4.0, 1.3))
value_and_gradient = compiled(jax.value_and_grad(mj.log_likelihood))


def correlation(range=4.0, smoothness=1.3):
    return np.exp(-((cdist(SITES, SITES) / range) ** smoothness))


def exact(z, matrix):
    """SciPy's density of the observed part of each row."""
    parts = [(row[seen], matrix[seen][:, seen]) for row, seen in zip(z, ~np.isnan(z), strict=True)]
    return np.array([stats.multivariate_normal.logpdf(x, cov=c) if len(x) else 0 for x, c in parts])


@pytest.fixture(scope="module", params=["complete", "gaps"])
def z(request):
    rng = np.random.default_rng(1)
    z = rng.multivariate_normal(np.zeros(12), correlation(), 40)
    if request.param == "gaps":
        z[rng.random(z.shape) < 0.2] = np.nan
        z[3] = np.nan
    return z


def test_density_is_scipys(z):
    np.testing.assert_allclose(MODEL.log_density(z, SITES), exact(z, correlation()), atol=1e-10)


def test_vecchia_at_full_order_is_the_likelihood(z):
    value = mj.log_likelihood(MODEL, z, mj.vecchia(SITES, 12, ordering="maximin"))
    assert value == pytest.approx(exact(z, correlation()).sum(), rel=1e-12)


def test_terms_of_mixed_sizes_and_their_gradient(z):
    subsets, weights = [(3,), (0, 5), (7, 2, 9), (1, 4, 6)], [2.0, -0.5, 1.0, 3.0]

    def expected(*values):
        matrix = correlation(*values)
        terms = [exact(z[:, list(s)], matrix[np.ix_(s, s)]).sum() for s in subsets]
        return np.dot(weights, terms)

    design = mj.Design(SITES, subsets, weights)
    value, gradient = value_and_gradient(MODEL, z, design)
    assert value == pytest.approx(expected(), rel=1e-12)
    slope = (expected(4 + 1e-5) - expected(4 - 1e-5)) / 2e-5
    assert gradient.correlation.range == pytest.approx(slope, rel=1e-6)


def test_fit_reaches_scipys_maximum(z):
    fit = mj.fit(mj.Gaussian(mj.PoweredExponential(0.5, 0.5)), z, mj.full(SITES))
    best = optimize.minimize(
        lambda values: -exact(z, correlation(*values)).sum(), [4.0, 1.3], method="Nelder-Mead"
    )
    assert fit.converged
    np.testing.assert_allclose(fit.estimates, best.x, rtol=2e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert np.isfinite(fit.clic)


def test_fields_have_the_correlation():
    fields = np.asarray(mj.simulate(jax.random.key(0), MODEL, SITES, 40_000))
    np.testing.assert_allclose(fields.T @ fields / len(fields), correlation(), atol=0.03)
    assert stats.kstest(fields[:, 5], "norm").pvalue > 0.01


def test_a_variogram_is_refused():
    with pytest.raises(ValueError, match="needs a correlation"):
        mj.Gaussian(mj.PowerVariogram(1.0, 1.0))
