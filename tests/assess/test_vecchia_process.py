import types

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import maxjax as mj

SITES = np.random.default_rng(0).uniform(0, 10, (8, 2))
MODEL = mj.Gaussian(mj.PoweredExponential(6.0, 1.5))
TRUE = np.exp(-((cdist(SITES, SITES) / 6) ** 1.5))
KEY = jax.random.key(0)


def covariance(design):
    """Of the process z = B z + noise, from each site's regression on its neighbours."""
    slopes, variances = np.zeros((8, 8)), np.ones(8)
    for site, *given in design.subsets[1:8]:
        given = [i for i in given if i >= 0]
        slopes[site, given] = np.linalg.solve(TRUE[np.ix_(given, given)], TRUE[given, site])
        variances[site] = 1 - slopes[site] @ TRUE[site]
    root = np.linalg.inv(np.eye(8) - slopes) * np.sqrt(variances)
    return root @ root.T


@pytest.mark.parametrize("ordering", ["coordinate", "maximin"])
def test_fields_follow_the_likelihood(ordering):
    design = mj.vecchia(SITES, 3, ordering=ordering)
    fields, expected = (
        np.asarray(mj.simulate_vecchia(KEY, MODEL, design, 100_000)),
        covariance(design),
    )
    assert abs(expected - TRUE).max() > 0.04
    np.testing.assert_allclose(fields.T @ fields / len(fields), expected, atol=0.015)
    density = stats.multivariate_normal.logpdf(fields[:5], cov=expected).sum()
    assert mj.log_likelihood(MODEL, fields[:5], design) == pytest.approx(density)


def test_full_order_gives_the_true_fields():
    fields = mj.simulate_vecchia(KEY, MODEL, mj.vecchia(SITES, 8, ordering=range(8)), 3)
    np.testing.assert_allclose(fields, mj.simulate(KEY, MODEL, SITES, 3), atol=1e-10)


@pytest.mark.parametrize("ordering", ["coordinate", "random", "middle_out", "maximin"])
def test_divergence_falls_to_zero(ordering):
    designs = [mj.vecchia(SITES, order, ordering=ordering, key=KEY) for order in range(2, 9)]
    found = [float(mj.kl_divergence(MODEL, design)) for design in designs]
    ratios = [np.linalg.solve(covariance(design), TRUE) for design in designs]
    expected = [(np.trace(ratio) - 8 - np.linalg.slogdet(ratio)[1]) / 2 for ratio in ratios]
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert (np.diff(found) <= 0).all()
    assert found[0] > 0.1 and found[-1] == 0


def test_only_a_density_is_a_process():
    with pytest.raises(ValueError, match="omega=-1"):
        mj.kl_divergence(MODEL, mj.vecchia(SITES, 3, omega=0.0))
    with pytest.raises(ValueError, match="must come from vecchia"):
        mj.simulate_vecchia(KEY, MODEL, mj.composite(SITES, 3, terms=15), 1)
    traced = jax.jit(mj.kl_divergence)
    assert np.isnan(traced(MODEL, mj.vecchia(SITES, 3, omega=0.0)))


def test_a_fit_stands_for_its_model():
    fit, design = types.SimpleNamespace(model=MODEL), mj.vecchia(SITES, 3)
    assert mj.kl_divergence(fit, design) == mj.kl_divergence(MODEL, design)
    fields = (mj.simulate_vecchia(KEY, given, design, 100_000) for given in (fit, MODEL))
    np.testing.assert_array_equal(*fields)
