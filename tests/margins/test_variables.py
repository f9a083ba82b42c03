"""Margins of several variables, as the readers give them."""

import numpy as np
import pandas as pd
import pytest

import maxjax as mj

NAMES = pd.Index(list("abcdefgh"), name="site")
SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 30, (8, 2)).round(1), NAMES, ["x", "y"])


@pytest.fixture(scope="module")
def tables():
    """Wind lacks the last site and the last years, and gusts the first."""
    x = np.random.default_rng(0).gumbel(size=(60, 16))
    years = pd.Index(range(1961, 2021), name="year")
    wind = pd.DataFrame(20 + 0.1 * SITES["x"].to_numpy() + 2 * x[:, :8], years, NAMES)
    gust = pd.DataFrame(3000 + 500 * x[:, 8:], years, NAMES)
    return {"wind": wind.iloc[:-3, :-1], "gust": gust.iloc[2:, 1:]}


@pytest.mark.parametrize(
    "formulas", [{"shape": "1"}, {"loc": "poly(x, 2) + year", "scale": "1", "shape": "1"}]
)
def test_each_variable_has_margins_of_its_own(tables, formulas, reloaded):
    maxima, sites = mj.read_maxima(tables, SITES)
    both = reloaded(mj.fit_gev(maxima, sites, **formulas))
    assert {"shape[wind:Intercept]", "shape[gust:Intercept]"} <= set(both.coefficients.index)
    new, time = pd.DataFrame({"x": [10.0, 20], "y": 15.0}), {"year": 2000}
    for name in tables:
        alone = mj.fit_gev(maxima[name], sites.loc[name], **formulas)
        np.testing.assert_allclose(
            both.to_frechet(maxima)[name], alone.to_frechet(maxima[name]), 1e-4
        )
        np.testing.assert_allclose(both.stderr.loc[name], alone.stderr, 1e-3)
        levels = (
            m.at(new.assign(variable=name), time=time).return_level(50) for m in (both, alone)
        )
        np.testing.assert_allclose(*levels, rtol=1e-5)
    with pytest.raises(ValueError, match="variable"):
        both.at(new)


def test_margins_without_sites_are_per_variable_too(tables):
    assert mj.fit_gev(mj.read_maxima(tables)[0], shape="1").shape.nunique() == 2


def test_coefficients_are_named_by_variable_and_site(tables):
    assert "loc[wind:a]" in mj.fit_gev(*mj.read_maxima(tables, SITES)).coefficients.index
