import numpy as np
import pytest

import maxjax as mj

POINTS = np.random.default_rng(0).uniform(0, 5, (30, 2))
GRID = np.indices((6, 5)).reshape(2, -1).T / 7
POWER = mj.PowerVariogram(2, 1)


@pytest.mark.parametrize(
    "model", [mj.BrownResnick(POWER), mj.Logistic(0.5), mj.Gaussian(mj.Exponential(1e-5))]
)
def test_an_isotropic_model_keeps_the_nearest_and_their_ties(model):
    np.testing.assert_array_equal(mj.vecchia(GRID, model=model).subsets, mj.vecchia(GRID).subsets)


def test_neighbours_are_the_nearest_on_the_models_own_map():
    warped = mj.replace(mj.Warped(POWER, POINTS, 5), warp=[[0.5, 0], [0, -0.8], [0.3, 0.4]])
    maps = [
        (mj.Inverted(mj.BrownResnick(mj.Anisotropic(POWER, 25, 0))), POINTS * [1, 5]),
        (mj.Anisotropic(mj.Exponential(2), 25, 0), POINTS * [1, 5]),
        (warped, warped.deform(POINTS)),
    ]
    for model, moved in maps:
        found = mj.vecchia(POINTS, ordering=range(30), model=model).subsets
        np.testing.assert_array_equal(found, mj.vecchia(moved, ordering=range(30)).subsets)
        assert (found != mj.vecchia(POINTS, ordering=range(30)).subsets).any()


def test_independent_variables_are_not_each_others_neighbours():
    sites = mj.Sites(np.tile(POINTS, (2, 1)), np.repeat(["wind", "rain"], 30))
    model = mj.Independent({"rain": mj.BrownResnick(POWER), "wind": mj.BrownResnick(POWER)})
    kinds = sites.variable[mj.vecchia(sites, model=model).subsets[10:60]]
    assert (kinds == kinds[:, :1]).all()


def test_what_is_no_model_is_refused():
    with pytest.raises(ValueError, match="model must be"):
        mj.vecchia(POINTS, model="BrownResnick")
