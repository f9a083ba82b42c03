import warnings

import jax
import numpy as np
import pytest

import maxjax as mj


@pytest.mark.slow
def test_differences_of_the_gradient_give_the_hessian(corner, power):
    z, sites, _ = corner
    sites = sites + np.random.default_rng(0).uniform(-0.3, 0.3, sites.shape)
    design = mj.vecchia(sites, 3)

    @jax.jit
    @jax.hessian
    def hessian(values):
        model = mj.replace(power, range=values[0], smoothness=values[1])
        return mj.log_likelihood(model, z, design)

    # At smoothness 2, a closed end, the difference is one-sided.
    for smoothness, rtol in [(0.8, 1e-7), (2.0, 1e-3)]:
        model = mj.replace(power, range=0.7, smoothness=smoothness)
        with warnings.catch_warnings(action="ignore", category=mj.StandardErrorWarning):
            found = mj.godambe(model, z, design).sensitivity
        np.testing.assert_allclose(found, -hessian(np.array([0.7, smoothness])), rtol=rtol)
