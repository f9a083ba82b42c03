import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import maxjax as mj

SITES = np.random.default_rng(0).uniform(0, 5, (12, 2))
MODEL = mj.BrownResnick(mj.PowerVariogram(2, 1))


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


@pytest.mark.parametrize(("inverted", "threshold"), [(False, None), (False, 0.8), (True, 0.8)])
def test_the_true_models_map_is_the_datas(inverted, threshold):
    z = np.array(mj.simulate(jax.random.key(0), MODEL, SITES, 8000))
    z[:2000, 0] = np.nan
    data, model = (-z, mj.Inverted(MODEL)) if inverted else (z, MODEL)
    panels = mj.plot.local_dependence(data, SITES, model, threshold=threshold, neighbours=3)
    observed, expected, gap = (np.asarray(ax.collections[-1].get_array()) for ax in panels)
    np.testing.assert_allclose(gap, observed - expected, atol=1e-12)
    assert abs(gap).max() < 0.025 < np.ptp(expected) / 3


def test_the_deformed_map_shows_the_moved_sites():
    kernel = mj.replace(mj.Warped(MODEL.variogram, SITES, 4), warp=[[0.3, 0], [0, 0.2]])
    ax = mj.plot.deformation(mj.BrownResnick(kernel), SITES)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), kernel.deform(SITES).coords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.plot.deformation(MODEL, SITES), "one Warped"),
        (lambda: mj.plot.deformation(mj.Warped(MODEL.variogram, SITES)), "Give the sites"),
        (lambda: mj.plot.local_dependence(np.eye(12), SITES, threshold=98), "probability"),
        (lambda: mj.plot.local_dependence(np.eye(12), SITES, mj.Inverted(MODEL)), "threshold"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
