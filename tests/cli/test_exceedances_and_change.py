"""The flags for thresholds, and for dependence and margins that change."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj

RANDOM, MODEL = np.random.default_rng(0), mj.BrownResnick(mj.PowerVariogram(20.0, 1.0))
SITES = pd.DataFrame(RANDOM.uniform(0, 30, (8, 3)), list("abcdefgh"), ["x", "y", "height"])
DAYS = pd.date_range("2001", "2012-12-31", name="date")
Z = np.asarray(mj.simulate(jax.random.key(0), MODEL, SITES, len(DAYS)))
RAIN = pd.DataFrame(8 * np.log(Z / 2).clip(0), DAYS, SITES.index)
MAXIMA = pd.DataFrame(30 + 5 * np.log(Z[:90]), pd.RangeIndex(1931, 2021, name="year"), SITES.index)
PAIRS = mj.pairwise(SITES)


@pytest.fixture
def fit(run):
    for name, table in {"rain": RAIN, "maxima": MAXIMA, "sites": SITES.rename_axis("site")}.items():
        table.to_csv(f"{name}.csv")

    def fit(flags, status=0):
        code, out, err = run(f"fit --sites sites.csv --likelihood pairwise --json {flags}")
        assert code == status, err
        return json.loads(out) if out else err

    return fit


def test_a_threshold_fits_tails_and_a_censored_design(fit):
    flags = "--months 4-9 --run 2 --shape 1 --period 5 --joint-exceedance a b --out fit.json"
    report = fit(f"rain.csv --threshold 0.95 {flags} --plots plots --table table.csv")
    summer = RAIN[DAYS.month.isin(range(4, 10))]
    tails = mj.fit_gpd(summer, SITES, threshold=0.95, shape="1", run=2)
    own = mj.fit(MODEL, summer, mj.censored(PAIRS, 0.95), margins=tails)
    assert report["stderr"] == pytest.approx(own.stderr, rel=1e-3) and report["n_groups"] == 12
    assert report["return_levels"]["block"] == "year"
    np.testing.assert_allclose(pd.read_csv("table.csv")["return_level"], tails.return_level(5))
    risk = mj.joint_exceedance(mj.load("fit.json"), SITES, period=5, among=["a", "b"])
    assert report["joint_exceedance"]["estimate"] == pytest.approx(risk) and risk < 1 / 183 / 3
    drawn = {"design", "margins", "return_levels", "tail_dependence", "mean_excess"}
    assert {file.stem for file in Path("plots").iterdir()} == drawn | {"shape_stability"}


@pytest.mark.parametrize(
    ("flags", "model"), [("--inverted", mj.Inverted(MODEL)), ("--pareto max", mj.Pareto(MODEL))]
)
def test_the_other_processes(fit, flags, model):
    report = fit(f"rain.csv --threshold 0.95 --margins rank {flags}")
    own = mj.fit(model, RAIN, mj.censored(PAIRS, 0.95), margins="ranks")
    assert report["log_likelihood"] == pytest.approx(own.log_likelihood)


def test_kernels_that_change_across_the_map(fit):
    report = fit("maxima.csv --warp 4 --stiffness 30 --plots plots")
    model = mj.BrownResnick(mj.Warped(MODEL.variogram, SITES, 4, stiffness=30))
    own = mj.fit(model, MAXIMA, PAIRS, margins=mj.fit_gev(MAXIMA, SITES), joint=False)
    assert report["params"] == pytest.approx(own.params, rel=1e-3, abs=1e-3)
    assert {"deformation", "local_dependence"} < {file.stem for file in Path("plots").iterdir()}
    report = fit("maxima.csv --model schlather --varying-range center(height)")
    assert abs(report["params"][name := "range[center(height)]"]) < 3 * report["stderr"][name]


def test_links_of_the_margins(fit):
    report = fit("maxima.csv --scaling year --scale height --scale-link log")
    own = mj.fit_gev(MAXIMA, SITES, scaling="year", scale="height", scale_link="log")
    assert report["margins"]["log_likelihood"] == pytest.approx(own.log_likelihood)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("rain.csv --threshold 25", "is a probability"),
        ("rain.csv --threshold 0.5", "dry days"),
        ("rain.csv --threshold 0.95 --block month", "--block does not apply"),
        ("rain.csv --threshold 0.95 --margins joint", "is for block maxima"),
        ("rain.csv --threshold 0.95 --minima", "negate the values"),
        ("rain.csv --threshold 0.95 --inverted --pareto max", "--pareto does not apply"),
        ("maxima.csv --threshold 0.9", "no dates"),
        ("rain.csv --inverted", "give --threshold"),
        ("rain.csv --margins gpd", "needs fit --threshold"),
        ("maxima.csv --stiffness 1", "without --warp"),
        ("maxima.csv --model logistic --warp", "--warp does not apply"),
        ("maxima.csv --kernel power --varying-range height", "needs a correlation"),
    ],
)
def test_what_does_not_apply_is_refused(fit, flags, message):
    assert message in fit(flags, status=1)
