"""Several devices. JAX fixes their number as it starts, so each check is a program of its own."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj

SITES = np.array([(x, y) for y in range(4) for x in range(4)], dtype=float)
TRUTH = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0))


def a_study_splits_by_repeat():
    options = {"n": 20, "repeats": 14, "fixed": "smoothness", "guess": False}
    inputs = jax.random.key(0), TRUTH, {"pairs": mj.pairwise(SITES)}
    split, single = mj.study(*inputs, **options), mj.study(*inputs, **options, devices=1)
    pd.testing.assert_frame_equal(split, single, rtol=1e-9)


def each_device_takes_its_own_rows():
    from maxjax.compute.devices import AXIS, map_rows

    def where(_, row):
        return row, jax.lax.axis_index(AXIS)

    rows, devices = map_rows(where, None, np.arange(7), size=12)
    assert rows.tolist() == list(range(7)) and devices.tolist() == [0, 1, 2, 0, 1, 2, 0]


def a_likelihood_splits_by_term():
    design, z = (
        mj.vecchia(SITES, 2, ordering="maximin"),
        mj.simulate(jax.random.key(0), TRUTH, SITES, 20),
    )
    sharded = mj.shard(design)
    assert "all-reduce" in jax.jit(mj.log_likelihood).lower(TRUTH, z, sharded).compile().as_text()

    def results(design):
        fit = mj.fit(TRUTH, z, design)
        slopes = jax.jit(jax.grad(mj.log_likelihood, (0, 1)))(TRUTH, z, design)
        return jax.tree.leaves([mj.log_likelihood(TRUTH, z, design), slopes, fit.params, fit.cov])

    for split, single in zip(results(sharded), results(design), strict=True):
        np.testing.assert_allclose(split, single, rtol=1e-8, atol=1e-10)
    options = {"n": 20, "repeats": 2, "sensitivity": None, "guess": False}
    assert mj.study(jax.random.key(0), TRUTH, {"": sharded}, **options)["converged"].all()


CHECKS = [a_study_splits_by_repeat, each_device_takes_its_own_rows, a_likelihood_splits_by_term]


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
def test_on_three_devices(check):
    result = subprocess.run([sys.executable, __file__, check.__name__], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_shard_refuses_devices_that_are_not_there():
    with pytest.raises(ValueError, match="devices is 1000, but JAX finds"):
        mj.shard(mj.pairwise(SITES), 1000)
    with pytest.raises(ValueError, match="design must be a Design"):
        mj.shard(SITES)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 3)
    globals()[sys.argv[1]]()
