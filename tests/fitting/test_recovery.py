"""Every family's parameters are recovered from its own exact simulations."""

import jax
import numpy as np
import pytest

import maxjax as mj
from maxjax.core.parameters import entries

FAMILIES = {
    "brown-resnick": lambda: mj.BrownResnick(mj.PowerVariogram(3.0, 1.4)),
    "geometric-gaussian": lambda: mj.GeometricGaussian(mj.Exponential(3.0), 2.0),
    "extremal-t": lambda: mj.ExtremalT(mj.Exponential(6.0), 3.0),
    "schlather": lambda: mj.Schlather(mj.PoweredExponential(3.0, 1.4)),
    "smith": lambda: mj.Smith(np.array([[9.0, 3.0], [3.0, 5.0]])),
    "logistic": lambda: mj.Logistic(0.4),
    "tukey": lambda: mj.Tukey(mj.Exponential(4.0), 0.5, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_recovers_the_truth(family):
    truth, sites = FAMILIES[family](), np.random.default_rng(0).uniform(0, 10, (12, 2))
    z = mj.simulate(jax.random.key(0), truth, sites, 1000)
    start = jax.tree.map(lambda value: 0.5 * value, truth)
    fit = mj.fit(start, z, mj.pairwise(sites), sensitivity="outer")
    expected = np.array([entry.get(truth) for entry in entries(truth)])
    errors = np.sqrt(np.diag(fit.cov))
    assert fit.status is mj.Status.CONVERGED
    assert (abs(fit.estimates - expected) < 3.5 * errors).all()
    assert (errors < 0.25 * expected).all()


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 5])
def test_high_orders_reach_the_maximum_and_the_truth(order):
    truth, sites = FAMILIES["brown-resnick"](), np.random.default_rng(0).uniform(0, 10, (12, 2))
    z, design = mj.simulate(jax.random.key(0), truth, sites, 200), mj.vecchia(sites, order)
    fit = mj.fit(jax.tree.map(lambda value: 0.5 * value, truth), z, design)
    errors = np.sqrt(np.diag(fit.cov))
    assert (abs(fit.estimates - [3.0, 1.4]) < 3 * errors).all() and (errors < [0.15, 0.05]).all()
    for step in 0.05 * np.vstack([np.diag(errors), -np.diag(errors)]):
        moved = mj.replace(truth, **dict(zip(fit.names, fit.estimates + step, strict=True)))
        fall = fit.log_likelihood - mj.log_likelihood(moved, z, design)
        assert fall == pytest.approx(step @ fit.sensitivity @ step / 2, rel=0.05)
