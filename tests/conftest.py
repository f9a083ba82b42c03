import gc
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of small objects, and the collector would keep walking over them.
gc.set_threshold(100_000, 50, 100)

MAPS = Path("/proc/self/maps")
REFERENCE = Path(__file__).parent / "reference"
os.environ.setdefault("MAXJAX_CACHE", str(Path(__file__).parents[1] / "build" / "kernels"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the checkout. CI must have it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        reason = "the real data sets are read from ../shared, which is absent"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Modules share compiled functions until those near Linux's limit of 65,530 memory maps."""
    yield
    if not MAPS.exists() or MAPS.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compiles():
    """The names of the functions that XLA is asked to compile during the test."""
    names = []

    def listen(event, _, **details):
        if "backend_compile" in event:
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def corner():
    """Sixty Brown–Resnick fields on a 4 × 4 corner of the grid: z, sites and all their pairs."""
    sites = pd.read_csv(REFERENCE / "grid_sites.csv", index_col=0)
    sites = sites[(sites.x < sites.x.min() + 4) & (sites.y < sites.y.min() + 4)]
    z = pd.read_csv(REFERENCE / "grid_frechet.csv", index_col=0)[sites.index][:60]
    return z.to_numpy(), sites, mj.pairwise(sites)


@pytest.fixture(scope="session")
def power():
    return mj.BrownResnick(mj.PowerVariogram(1.0, 1.0))


@pytest.fixture(scope="session")
def swiss(shared):
    """The Swiss rain: z, sites and all their pairs."""
    sites = pd.read_csv(shared / "data/swiss_rain_sites.csv", index_col=0)
    z = pd.read_csv(shared / "data/swiss_rain_frechet.csv", index_col=0)
    return z, sites, mj.pairwise(sites)


@pytest.fixture(scope="session")
def raw(corner):
    """The corner's fields as GEV maxima by year, with gaps."""
    z, sites, _ = corner
    y = 20 + 2 * sites.x.to_numpy() + 5 * (z**0.1 - 1) / 0.1
    y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    return pd.DataFrame(y, pd.RangeIndex(1961, 2021, name="year"), sites.index)


@pytest.fixture(scope="session")
def stepwise(corner, power, raw):
    """A fit to them in two steps, with trend surfaces."""
    margins = mj.fit_gev(raw, corner[1], loc="x", scale="1", shape="1")
    return mj.fit(power, raw, corner[2], margins=margins, joint=False)


@pytest.fixture
def reloaded(tmp_path):
    """A result, once it has been saved and loaded."""

    def reloaded(result):
        result.save(tmp_path / "saved.json")
        return mj.load(tmp_path / "saved.json")

    return reloaded
