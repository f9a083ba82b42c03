"""A real cluster on this machine, whose workers are processes that start in float32."""

import os
import signal
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import maxjax as mj
from maxjax.compute.running import Draws, gather, stream

pytestmark = pytest.mark.slow

KEY = jax.random.key(5)
TRUTH = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0))
PAIRS = mj.pairwise(np.array([(x, y) for y in range(3) for x in range(3)], dtype=float))
STUDY = {"key": KEY, "truth": TRUTH, "designs": {"pairs": PAIRS}, "n": 30, "repeats": 90}
STUDY |= {"guess": False, "batch_size": 2}


def dying_once(marker):
    """A simulator that kills its own process at repeat 41, unless `marker` exists."""

    def simulator(key, sites, n):
        if key == jax.random.split(jax.random.fold_in(KEY, 41))[1] and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return mj.simulate(key, TRUTH, sites, n)

    return simulator


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "env": {"JAX_ENABLE_X64": "0"}}
    with LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster, Client(cluster) as c:
        yield c


@pytest.fixture(scope="module")
def plain():
    return mj.study(**STUDY)


def test_workers_switch_on_float64_and_compile_once(client, tmp_path):
    def draw(scale, key):
        with (tmp_path / "traces").open("a") as file:
            print(os.getpid(), file=file)
        return scale * jax.random.normal(key)

    job = Draws(draw, jnp.array(1 / 3), KEY, 2)
    there = gather(stream(job, range(200), size=2, client=client))
    tracers = (tmp_path / "traces").read_text().split()
    assert len(tracers) == len(set(tracers)) and str(os.getpid()) not in tracers
    np.testing.assert_array_equal(there, gather(stream(job, range(200), size=2)))


def test_a_cluster_gives_the_same_table(client, plain):
    pd.testing.assert_frame_equal(mj.study(**STUDY, client=client), plain, rtol=1e-9)


def test_a_run_is_killed_and_resumed(client, plain, tmp_path):
    options = STUDY | {"simulator": dying_once(tmp_path / "died"), "out": tmp_path / "study"}
    program = (
        "import jax, pickle, sys, maxjax; jax.config.update('jax_enable_x64', True); "
        "maxjax.study(**pickle.load(sys.stdin.buffer))"
    )
    killed = subprocess.run([sys.executable, "-c", program], input=cloudpickle.dumps(options))
    assert killed.returncode == -signal.SIGKILL
    before = {path: path.stat().st_ino for path in options["out"].glob("repeats-*")}
    assert len(before) == 20
    pd.testing.assert_frame_equal(mj.study(**options, client=client), plain, rtol=1e-9)
    assert before == {path: path.stat().st_ino for path in before}


def test_a_worker_is_killed_midway(client, plain, tmp_path):
    workers = client.run(os.getpid).values()
    table = mj.study(**STUDY, simulator=dying_once(tmp_path / "died"), client=client)
    assert int((tmp_path / "died").read_text()) in workers
    pd.testing.assert_frame_equal(table, plain, rtol=1e-9)


def test_a_bootstrap_with_margins_gives_the_same_refits(client):
    maxima = 20 + 5 * np.log(np.asarray(mj.simulate(KEY, TRUTH, PAIRS.sites, 30)))
    margins = mj.fit_gev(maxima, PAIRS.sites, loc="x + y", scale="1", shape="1")
    z = margins.to_frechet(maxima)
    inputs, options = (KEY, mj.fit(TRUTH, z, PAIRS), z, PAIRS), {"resamples": 6, "margins": margins}
    there, here = mj.bootstrap(*inputs, **options, client=client), mj.bootstrap(*inputs, **options)
    np.testing.assert_allclose(there.estimates, here.estimates, rtol=1e-9)
