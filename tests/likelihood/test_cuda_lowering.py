"""No GPU is needed to see that a program lowers for one, with nothing left on the host."""

import re

import jax
import numpy as np
import pytest

import maxjax as mj

SITES = np.array([(x, y) for y in range(2) for x in range(3)], dtype=float)
Z = jax.ShapeDtypeStruct((10, 6), float)
BROWN_RESNICK = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0))
CASES = [
    pytest.param(BROWN_RESNICK, 3, id="Brown-Resnick"),
    pytest.param(mj.Logistic(0.5), 4, id="logistic"),
    pytest.param(BROWN_RESNICK, 5, id="order 5", marks=pytest.mark.slow),
    pytest.param(mj.ExtremalT(mj.Matern(2.0, 1.0), 3.0), 3, id="t", marks=pytest.mark.slow),
    pytest.param(mj.Tukey(mj.Exponential(2.0), -0.5, 1.0), 2, id="Tukey"),
    pytest.param(mj.Smith(np.eye(2)), 2, id="Smith"),
]


def assert_lowers(function, *arguments):
    """Export refuses a host callback. The CPU's own linear algebra would show as a custom call."""
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    targets = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    assert exported.platforms == ("cuda",)
    assert not [name for name in targets if "callback" in name or "lapack" in name]


def test_a_host_callback_would_be_noticed():
    with pytest.raises((ValueError, NotImplementedError)):
        assert_lowers(lambda z: jax.pure_callback(np.log, Z, z), Z)


@pytest.mark.parametrize(("model", "order"), CASES)
def test_likelihood_gradient_and_simulation(model, order):
    design = mj.vecchia(SITES, order)
    assert_lowers(mj.log_likelihood, model, Z, design)
    assert_lowers(jax.grad(mj.log_likelihood), model, Z, design)
    assert_lowers(lambda key, model: mj.simulate(key, model, SITES, 10), jax.random.key(0), model)


def test_a_batch_of_simulations_and_fits():
    def repeat(key):
        return mj.fit(BROWN_RESNICK, mj.simulate(key, BROWN_RESNICK, SITES, 10), mj.pairwise(SITES))

    assert_lowers(jax.vmap(repeat), jax.random.split(jax.random.key(0), 4))
