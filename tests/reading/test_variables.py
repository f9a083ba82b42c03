"""Several variables, from their files to one table."""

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


@pytest.fixture
def files(tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {**tables, "sites": SITES}.items():
        table.to_csv(f"{name}.csv")


@pytest.mark.filterwarnings("error")
def test_one_table_for_each_variable(tables, files):
    maxima, sites = mj.read_maxima(["wind.csv", "gust.csv"], "sites.csv")
    assert maxima.index.tolist() == list(range(1961, 2021))
    for name, table in tables.items():
        np.testing.assert_allclose(maxima[name].dropna(), table)
        pd.testing.assert_frame_equal(sites.loc[name, ["x", "y"]], SITES.loc[table.columns])
    assert mj.Sites(sites).names == tuple(maxima.columns)
    assert sites.groupby("variable", sort=False).size().to_dict() == {"wind": 7, "gust": 7}
    own = {name: SITES.loc[table.columns] for name, table in tables.items()}
    pd.testing.assert_frame_equal(mj.read_maxima(tables, own)[0], maxima)
    long = maxima.stack("site", future_stack=True).reset_index()
    found, _ = mj.read_maxima(long, SITES, variable=["wind", "gust"])
    pd.testing.assert_frame_equal(found.dropna(axis=1, how="all")[maxima.columns], maxima)


def test_tables_that_do_not_belong_together_are_refused(tables):
    wind, gust = tables.values()
    degrees = SITES.set_axis(["lon", "lat"], axis=1)
    for path, sites, message in [
        ({"wind": wind, "gust": gust.reset_index(drop=True)}, SITES, "Label both alike"),
        ({"wind": wind, "gust": gust.set_axis(gust.index - 100)}, SITES, "no row in common"),
        (tables, {"wind": SITES, "gust": degrees}, "same kind of coordinates"),
        (tables, {"wind": SITES}, "no coordinates for 'gust'"),
        (tables, {"rain": SITES}, "names 'rain'"),
        (tables, SITES[:-1], "Variable 'gust': No coordinates for the site 'h'"),
        ([wind, gust], SITES, "Otherwise name them"),
    ]:
        with pytest.raises(ValueError, match=message):
            mj.read_maxima(path, sites)
    with pytest.warns(mj.ReadWarning, match="count as different locations"):
        mj.read_maxima(tables, {"wind": SITES, "gust": SITES + 0.01})


def test_a_long_table_with_a_column_of_variables(tables):
    maxima, _ = mj.read_maxima(tables, SITES)
    long = (
        maxima.stack(["variable", "site"], future_stack=True).dropna().rename("value").reset_index()
    )
    found, _ = mj.read_maxima(long, SITES, variable=["wind", "gust"])
    pd.testing.assert_frame_equal(found, maxima)
    with pytest.raises(ValueError, match="variable=, among 'wind', 'gust'"):
        mj.read_maxima(long, SITES)


def test_a_wide_table_is_not_read_as_two_variables(tables):
    with pytest.raises(ValueError, match="holds one variable"):
        mj.read_maxima(tables["wind"], variable=["wind", "gust"])


def test_anomalies_do_not_pool_variables():
    dates = pd.date_range("2001", "2004-12-31", name="date")
    cycle = 5 * np.sin(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)[:, None]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(dates), 8)), dates, NAMES)
    series, sites = mj.read_series({"heat": noise + cycle, "wind": noise - cycle}, SITES)
    both = mj.anomalies(series, sites, radius=20)
    np.testing.assert_allclose(both["heat"], mj.anomalies(noise + cycle, SITES, radius=20), 0, 1e-5)
