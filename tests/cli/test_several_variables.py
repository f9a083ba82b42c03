import json

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.cli.arguments import parser
from maxjax.cli.choices import FAMILIES, build_design, build_model
from maxjax.likelihood import checked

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
def files(run, tables):
    for name, table in {**tables, "sites": SITES}.items():
        table.to_csv(f"{name}.csv")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("extra", ["", "--separate", "--likelihood cross-pairwise"])
@pytest.mark.parametrize("count", [2, 3])
def test_every_family_starts_from_a_valid_model(family, extra, count):
    sites = mj.Sites(pd.concat([SITES.assign(variable=name) for name in "uvw"[:count]]))
    options = parser().parse_args(f"fit u v --model {family} {extra}".split())
    model, design = build_model(options, sites), build_design(options, sites)
    assert checked(model, np.ones(len(sites)), design).shape == (1, 8 * count)


@pytest.mark.slow
def test_two_files_are_fitted_together(run, files, tmp_path):
    command = "fit speed=wind.csv gust.csv --sites sites.csv --shape 1 --likelihood pairwise --json"
    code, out, err = run(f"{command} --out fit.json --table table.csv --plots plots")
    assert code == 0, err
    report = json.loads(out)
    assert report["variables"] == ["speed", "gust"]
    assert report["params"]["cross"] == pytest.approx(0.8, abs=0.25)
    maxima, sites = mj.read_maxima({"speed": "wind.csv", "gust": "gust.csv"}, SITES)
    z = mj.fit_gev(maxima, sites, shape="1").to_frechet(maxima)
    expected = mj.log_likelihood(mj.load("fit.json").model, z, mj.pairwise(sites))
    assert report["log_likelihood"] == pytest.approx(float(expected))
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
def test_mistakes_are_explained(run, command, message):
    for name in ("wind", "gust"):
        pd.DataFrame(np.eye(8), range(2001, 2009), NAMES).to_csv(f"{name}.csv")
    SITES.to_csv("sites.csv")
    code, _, error = run(f"fit {command}")
    assert code == 1 and message in error
