import os
from pathlib import Path

import jax
import pandas as pd
import pytest

import maxjax as mj

jax.config.update("jax_enable_x64", True)

REFERENCE = Path(__file__).parent / "reference"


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
    """Compiled functions hold memory maps, and a whole run would exhaust them."""
    yield
    jax.clear_caches()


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
