import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import maxjax as mj
from maxjax.bayes.result import make_posterior
from maxjax.optimise import Free

LAW, RANGES = stats.gamma(6, scale=0.5), np.linspace(0.01, 15, 1500)


def weighted(model, points, weights):
    sites, weights = mj.Sites([0.0, 2.0]), np.divide(weights, np.sum(weights))
    return make_posterior(Free(model), sites, points, weights, "test", {}, notes=[], problems=[])


@pytest.fixture(scope="module")
def gamma():
    return weighted(mj.Schlather(mj.Exponential(1.0)), RANGES[:, None], LAW.pdf(RANGES))


def test_the_histogram_is_weighted(gamma):
    ax = mj.plot.posterior(gamma, ax=Figure().subplots())
    assert ax.lines[0].get_xdata()[0] == pytest.approx(3, rel=1e-4)
    centres, densities = np.transpose([(b.get_center()[0], b.get_height()) for b in ax.patches])
    np.testing.assert_allclose(densities, LAW.pdf(centres), atol=0.01)
    with pytest.raises(ValueError, match="one or two of"):
        mj.plot.posterior(gamma, "sill")


def test_the_band_is_the_posteriors(gamma):
    ax = mj.plot.posterior_band(gamma, "correlation", [0.0, 1.0, 4.0], ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), gamma.correlation([0.0, 1.0, 4.0])["mean"])


def test_areas_are_weights():
    two = weighted(mj.BrownResnick(mj.PowerVariogram(1, 1)), np.array([[1, 1], [2, 1.5]]), [1, 3])
    small, large = mj.plot.posterior(two, ax=Figure().subplots()).collections[0].get_sizes()
    assert large == pytest.approx(3 * small)
