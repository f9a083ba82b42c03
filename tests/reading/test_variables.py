"""Several variables from files to margins, plots and the command line."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import maxjax as mj
from maxjax import cli
from maxjax.cli.arguments import parser
from maxjax.cli.choices import FAMILIES, build_design, build_model
from maxjax.likelihood.terms import checked

NAMES = pd.Index(list("abcdefgh"), name="site")
SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 30, (8, 2)).round(1), NAMES, ["x", "y"])
TRUTH = mj.BrownResnick(mj.CrossVariogram(mj.PowerVariogram(12, 1), 0.8))


@pytest.fixture(scope="module")
def tables():
    """Wind lacks the last site and the last years, and gusts the first."""
    both = pd.concat([SITES.assign(variable=name) for name in ("wind", "gust")])
    x = np.log(np.asarray(mj.simulate(jax.random.key(0), TRUTH, both, 60)))
    years = pd.Index(range(1961, 2021), name="year")
    wind = pd.DataFrame(20 + 0.1 * SITES["x"].to_numpy() + 2 * x[:, :8], years, NAMES)
    gust = pd.DataFrame(3000 + 500 * x[:, 8:], years, NAMES)
    return {"wind": wind.iloc[:-3, :-1], "gust": gust.iloc[2:, 1:]}


@pytest.fixture
def files(tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_keep_compiled_code", lambda: None)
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


def test_the_plot_of_coefficients_keeps_the_variables_apart(tables):
    maxima, sites = mj.read_maxima(tables, SITES)
    data = mj.rank_frechet(maxima), sites, TRUTH
    ax = mj.plot.extremal_coefficients(*data, ax=Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == ["wind", "wind with gust", "gust", "Model"]
    ax = mj.plot.extremal_coefficients(*data, variables=("gust", "wind"), ax=Figure().subplots())
    assert tuple(ax.lines[1].get_xydata()[0]) == pytest.approx((0, 1.31084), abs=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("extra", ["", "--separate", "--likelihood cross-pairwise"])
@pytest.mark.parametrize("count", [2, 3])
def test_every_family_starts_from_a_valid_model(family, extra, count):
    sites = mj.Sites(pd.concat([SITES.assign(variable=name) for name in "uvw"[:count]]))
    options = parser().parse_args(f"fit u v --model {family} {extra}".split())
    model, design = build_model(options, sites), build_design(options, sites)
    assert checked(model, np.ones(len(sites)), design).shape == (1, 8 * count)


@pytest.mark.slow
def test_the_command_line(files, capsys, tmp_path):
    command = "fit speed=wind.csv gust.csv --sites sites.csv --shape 1 --likelihood pairwise --json"
    assert cli.main(f"{command} --out fit.json --table table.csv --plots plots".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["variables"] == ["speed", "gust"]
    assert report["params"]["cross"] == pytest.approx(0.8, abs=0.25)
    assert mj.load("fit.json").margins.return_level(10)["gust"].min() > 3000
    assert pd.read_csv("table.csv")["variable"].tolist() == 7 * ["speed"] + 7 * ["gust"]
    plots = {path.stem for path in (tmp_path / "plots").iterdir()}
    assert {"coefficients", "return_levels_speed", "contours_gust"} <= plots


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("wind.csv wind.csv --sites sites.csv", "NAME=FILE"),
        ("wind.csv gust.csv", "wind.csv has no coordinates"),
        ("wind.csv gust.csv --sites a --sites b --sites c", "once for each DATA"),
        ("wind.csv --sites sites.csv --separate", "does not apply to one variable"),
    ],
)
def test_the_command_line_explains_mistakes(files, capsys, command, message):
    assert cli.main(["fit", *command.split()]) == 1
    assert message in capsys.readouterr().err


def test_independent_variables_each_measure_distance_in_their_own_way():
    sites = mj.Sites([[0.0, 0], [0, 1], [0, 0], [0, 1]], [0, 0, 1, 1])
    parts = [mj.Schlather(mj.Anisotropic(mj.Exponential(1), ratio, 0)) for ratio in (4, 9)]
    table = mj.empirical_coefficients(np.ones((2, 4)), sites, model=mj.Independent(parts))
    np.testing.assert_allclose(table["distance"], [2, 0, 1, 1, 0, 3])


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


def test_coefficients_are_named_by_variable_and_site(tables):
    assert "loc[wind:a]" in mj.fit_gev(*mj.read_maxima(tables, SITES)).coefficients.index
