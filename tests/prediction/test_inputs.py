"""The way to the model's scale and back, against SciPy's GEV."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import genextreme

import maxjax as mj
from maxjax.prediction import given

MODEL = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0))
NEW = pd.DataFrame({"x": [1.5, 2.5], "y": [1.5, 2.0]}, index=["p", "q"])


def frechet(y, margins, row=None):
    loc = margins.loc if row is None else margins.loc.loc[row]
    return -1 / genextreme.logcdf(y, -margins.shape, loc, margins.scale)


def test_gaps_are_left_out_and_observed_or_repeated_sites_are_not_wanted():
    found = given(MODEL, [1.0, np.nan, 3.0], [0.0, 1.0, 2.0], [2.0, 1.0, 5.0, 1.0, 0.0])
    assert found.z.tolist() == [1.0, 3.0] and found.n_new == 2
    assert found.sites.coords[:, 0].tolist() == [0.0, 2.0, 1.0, 5.0]
    assert found.restored(np.array([[7.0, 8.0]])).tolist() == [[3.0, 7.0, 8.0, 7.0, 1.0]]


@pytest.mark.parametrize("formulas", [{}, {"loc": "x", "scale": "1", "shape": "1"}])
def test_labelled_data_meet_their_margins_in_any_order(corner, raw, formulas):
    sites = corner[1]
    margins, row = mj.fit_gev(raw, sites, **formulas), raw.dropna().iloc[0]
    some = sites.iloc[:3:-1]
    new = pd.concat([NEW, sites.iloc[[0, 5]]])
    found = given(MODEL, row.iloc[4:], some, new, margins)
    np.testing.assert_allclose(found.z, frechet(row, margins)[:3:-1])
    back = found.restored(np.array([2.0, 3.0, 4.0]))
    np.testing.assert_allclose(frechet(back[:2], margins.at(NEW)), [2.0, 3.0])
    assert frechet(back[2], margins)[0] == pytest.approx(4.0)
    assert back[3] == row.iloc[5] and found.index.equals(new.index)
    bare = given(MODEL, row.to_numpy()[:3:-1], some.to_numpy(), NEW.to_numpy(), margins)
    np.testing.assert_allclose(bare.z, found.z)


def test_a_trend_is_read_at_the_row(corner, raw, reloaded):
    sites, rising = corner[1], raw.add(0.2 * np.arange(len(raw)), axis=0)
    margins = reloaded(mj.fit_gev(rising, sites, loc="x + year", scale="1", shape="1"))
    year = rising.dropna().index[-1]
    for row in (rising.loc[year], rising.loc[[year]]):
        found = given(MODEL, row, sites, NEW, margins)
        np.testing.assert_allclose(found.z, frechet(rising.loc[year], margins, year))
        back = found.restored(np.array([2.0, 3.0]))
        np.testing.assert_allclose(frechet(back, margins.at(NEW), year), [2.0, 3.0])
    for row in (rising.loc[year].to_numpy(), rising.loc[year].rename(1800)):
        with pytest.raises(ValueError, match="change in time.*named by its row"):
            given(MODEL, row, sites, NEW, margins)


def test_new_sites_take_the_frame_and_the_variables_of_the_observed_ones():
    sites = pd.DataFrame({"lon": [7.0, 7.0, 8.0], "lat": 46.0, "variable": ["a", "b", "a"]})
    new = pd.DataFrame({"lon": [-353.0, 30.0, 8.0], "lat": 46.0, "variable": "b"})
    found = given(mj.Logistic(0.5), [1.0, 2.0, 3.0], sites, new)
    assert found.sites.variable.tolist() == [0, 1, 0, 1, 1]
    np.testing.assert_array_equal(found.sites.frame, mj.Sites(sites).frame)
    assert found.restored(np.array([5.0, 6.0])).tolist() == [2.0, 5.0, 6.0]
    with pytest.raises(ValueError, match="column named variable"):
        given(mj.Logistic(0.5), [1.0, 2.0, 3.0], sites, new[["lon", "lat"]])


def test_values_may_be_traced(corner, raw, stepwise):
    def there_and_back(row):
        found = given(stepwise, row, corner[1], NEW)
        return found.restored(found.z[:2])

    row = raw.dropna().iloc[0].to_numpy()
    np.testing.assert_allclose(jax.jit(there_and_back)(row), there_and_back(row))


class Height(mj.Variogram):
    def between(self, a, b):
        return mj.distance(a, b) + abs(a.covariates["height"] - b.covariates["height"])


def test_bad_input_is_named(corner, power, raw):
    sites, row = corner[1].assign(height=np.arange(16.0)), raw.iloc[0]
    ranked = mj.fit(power, raw, corner[2], margins="ranks")
    margins = mj.fit_gev(raw, sites, loc="height", scale="1", shape="1")
    for message, arguments in {
        "one replicate": (MODEL, raw, sites, NEW),
        "no value at any site": (MODEL, row * np.nan, sites, NEW),
        "coordinates of sites": (MODEL, row, sites, [1.0, 2.0]),
        "by ranks.*fit.model": (ranked, row, sites, NEW),
        "'p', 'q' of new_sites.*needs height": (MODEL, row, sites, NEW, margins),
        "reads the covariate 'height'": (mj.BrownResnick(Height()), row, sites, NEW),
        "Gaussian does not model": (mj.Gaussian(mj.Exponential(1)), row, sites, NEW, margins),
    }.items():
        with pytest.raises(ValueError, match=message):
            given(*arguments)
