"""The mistakes that people make with margins, none of which may pass in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gumbel_r

import maxjax as mj
from maxjax.margins.diagnostics import warn_unless_frechet

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

RANDOM = np.random.default_rng(0)
NAMES = pd.Index(list("abcdefgh"), name="site")
SITES = pd.DataFrame(RANDOM.uniform(0, 50, (8, 2)), NAMES, ["x", "y"])
YEARS = pd.Index(range(1961, 2021), name="year")
MAXIMA = pd.DataFrame(RANDOM.gumbel(20 + 0.2 * SITES["x"], 3, (60, 8)), YEARS, NAMES)
NEW = pd.DataFrame({"x": [10.0, 30.0], "y": 25.0})


@pytest.fixture(scope="module")
def margins():
    return mj.fit_gev(MAXIMA, SITES)


def test_data_on_another_scale_draw_a_warning(margins):
    z = margins.to_frechet(MAXIMA)
    mj.empirical_coefficients(z, SITES)
    for wrong in (MAXIMA, np.exp(-1 / z), 1 / z):
        with pytest.warns(mj.MarginsWarning, match="do not look unit Fréchet"):
            mj.empirical_coefficients(wrong, SITES)
    with pytest.warns(mj.MarginsWarning):
        warn_unless_frechet(MAXIMA[:10].to_numpy())


@pytest.mark.parametrize("replicates", [1, 3, 10, 100])
def test_completely_dependent_frechet_data_draw_none(replicates):
    for z in 1 / np.random.default_rng(1).exponential(size=(1000, replicates, 1)):
        warn_unless_frechet(np.pad(z.repeat(3, axis=1), 1, constant_values=np.nan))


def test_margins_that_are_kriged_twice_refuse_intervals(margins, reloaded):
    twice = margins.at(SITES + 1).at(NEW)
    for found in (twice, reloaded(twice)):
        with pytest.raises(ValueError, match="kriged themselves"):
            found.return_level_interval(100)
    saved = reloaded(margins)
    trend = mj.fit_gev(MAXIMA, SITES, loc="x + year").at(time={"year": 2000})
    surface = mj.fit_gev(MAXIMA, SITES, loc="x", scale="1", shape="1").at(NEW)
    for found in (saved, trend, surface, reloaded(saved.at(NEW))):
        assert found.return_level_interval(100).notna().all(axis=None)


def test_new_sites_in_another_unit(margins):
    with pytest.warns(mj.MarginsWarning, match="far outside"):
        margins.at(1000 * NEW)
    mj.fit_gev(MAXIMA, SITES, loc="1", scale="1", shape="1").at(1000 * NEW)


def test_margins_of_other_places(margins):
    model, coords = mj.Logistic(0.5), SITES.to_numpy()
    mj.joint_exceedance(model, coords, margins, levels=40, among=[0, 1])
    with pytest.warns(mj.MarginsWarning, match="coordinates differ"):
        mj.joint_exceedance(model, coords[::-1], margins, levels=40, among=[0, 1])


def test_tables_as_pandas_reads_them(margins):
    found = mj.fit_gev(MAXIMA, SITES[::-1].reset_index())
    pd.testing.assert_frame_equal(found.sites, SITES[::-1])
    np.testing.assert_allclose(found.loc[NAMES], margins.loc)
    with pytest.raises(ValueError, match="set_index"):
        mj.rank_frechet(MAXIMA.reset_index())
    with pytest.raises(ValueError, match="transpose"):
        mj.fit_gev(MAXIMA.T, SITES)


def test_a_square_is_not_dropped():
    for formula in ("x + x^2", "y + x ** 2"):
        with pytest.raises(ValueError, match=r"poly\(x, 2\)"):
            mj.fit_gev(MAXIMA, SITES, loc=formula)
    names = mj.fit_gev(MAXIMA, SITES, loc="(x + y)**2 + I(x**2)", scale="1", shape="1").params
    assert {"loc[x:y]", "loc[I(x ** 2)]"} <= set(names)


def test_the_way_to_gumbel_margins():
    with pytest.raises(ValueError, match="shape_penalty=1e6"):
        mj.fit_gev(MAXIMA, shape="0")
    found = mj.fit_gev(MAXIMA, shape_penalty=1e6)
    np.testing.assert_allclose([found.loc["a"], found.scale["a"]], gumbel_r.fit(MAXIMA["a"]), 1e-4)
