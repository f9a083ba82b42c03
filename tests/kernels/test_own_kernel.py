import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import maxjax as mj

_random = np.random.default_rng(0)
SITES = pd.DataFrame(_random.uniform(0, 4, size=(15, 2)), columns=["x", "y"])
SITES["height"] = _random.uniform(-1, 1, size=15)


class ByHeight(mj.Correlation):
    """An exponential correlation whose range depends on height (Paciorek and Schervish, 2006)."""

    range: float = mj.positive(distance=1)
    slope: float = mj.real()

    def between(self, a, b):
        ra, rb = (self.range * jnp.exp(self.slope * s.covariates["height"]) for s in (a, b))
        mean_square = (ra**2 + rb**2) / 2
        return ra * rb / mean_square * jnp.exp(-mj.distance(a, b) / jnp.sqrt(mean_square))


@pytest.mark.slow
def test_a_non_stationary_kernel_of_ones_own_simulates_and_fits():
    z = mj.simulate(jax.random.key(0), mj.Schlather(ByHeight(2, 0.7)), SITES, 500)
    fit = mj.fit(mj.Schlather(ByHeight(1, 0.1)), z, mj.pairwise(SITES))
    assert fit.converged
    for name, truth in {"range": 2, "slope": 0.7}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name] < truth / 2


@pytest.mark.slow
@pytest.mark.parametrize("lonlat", [False, True])
def test_a_fit_reports_anisotropy_in_its_canonical_form(lonlat):
    sites = mj.Sites(5 * SITES[["x", "y"]].to_numpy() + 30, lonlat=lonlat)
    length = 1500 if lonlat else 15
    truth = mj.BrownResnick(mj.Anisotropic(mj.PowerVariogram(length, 1), 4, 1.3))
    z, design = mj.simulate(jax.random.key(1), truth, sites, 300), mj.pairwise(sites)
    fit = mj.fit(truth, z, design)
    assert fit.converged
    for name, value in {"range": length / 2, "ratio": 1 / 4, "angle": 1.3 - np.pi / 2}.items():
        assert abs(fit.params[name] - value) < 3.5 * fit.stderr[name]
    assert mj.log_likelihood(fit.model, z, design) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert (fit.model.variogram.origin is not None) == lonlat
