"""Data that are not what `fit_gev` takes, and the blocks that return periods count."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import genextreme

import maxjax as mj
from maxjax.cli.outputs import write_table
from maxjax.margins import surfaces_of
from maxjax.margins.screening import outliers

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

CODES, DRY = (
    pd.read_csv(Path(__file__).with_name(name), index_col=0)
    for name in ("code_999.csv", "dry_years.csv")
)
VALUES = genextreme.rvs(0.1, 30, 2, (40, 3), random_state=0)
MONTHS = pd.period_range("2001-01", periods=40, freq="M")


def test_a_fit_that_hangs_on_two_codes_is_flagged():
    with pytest.warns(mj.MarginsWarning, match=r"outlier.*'A' in year 1994 \(999\).*2000"):
        assert mj.fit_gev(CODES).flags.tolist() == ["outlier", "ok", "ok"]
    level = mj.fit_gev(CODES.replace(999, np.nan)).return_level(50)["A"]
    assert level == pytest.approx(67.9, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"shape": "1"}, {"minima": True}])
@pytest.mark.parametrize("stray", [[99.9], [0.0], [-99.0, -99.0], [312.0, 8888.0]])
def test_stray_values_at_either_end_are_named(stray, options):
    maxima = VALUES.copy()
    maxima[5 : 5 + len(stray), 1] = stray
    with pytest.warns(mj.MarginsWarning, match=rf"Check site 1 in row 5 \({stray[0]:g}\)"):
        assert mj.fit_gev(maxima, **options).flags[1] in ("outlier", "not converged")


@pytest.mark.parametrize(("shape", "most"), [(-0.3, 0.001), (0.1, 0.002), (0.3, 0.005)])
def test_ordinary_samples_seldom_have_outliers(shape, most):
    maxima = genextreme.rvs(-shape, size=(40, 5000), random_state=1)
    assert outliers(maxima).any(axis=0).mean() < most


@pytest.mark.parametrize("options", [{}, {"shape": "1"}, {"shape_penalty": 9}])
def test_a_record_of_mostly_zeros_has_no_level(options):
    with pytest.warns(mj.MarginsWarning, match=r"mostly zeros [^;]*'z24'; zeros .*'z16'"):
        margins = mj.fit_gev(DRY, **options)
    levels = margins.return_level_interval(100)
    assert levels.loc["z24"].isna().all() and levels.loc["z2", "return_level"] > 100


def test_a_lone_record_of_zeros_has_no_level():
    flows = np.maximum(VALUES[:, 0] - 32, 0)
    with pytest.warns(mj.MarginsWarning, match="mostly zeros"):
        assert mj.fit_gev(flows, minima=True).return_level(10).isna().all()


def test_a_margin_that_did_not_converge_has_no_level(reloaded):
    maxima = np.column_stack([VALUES, DRY["z24"] + 5])
    with pytest.warns(mj.MarginsWarning, match=r"not converged [^;]*: 3"):
        margins = mj.fit_gev(maxima)
    for levels in (margins.return_level(50), reloaded(margins).from_frechet(pd.Series([9.0] * 4))):
        assert levels.isna().tolist() == [False, False, False, True]


DAYS = pd.date_range("2001-01-01", periods=800)


@pytest.mark.parametrize(
    "rows",
    [DAYS, DAYS.to_period(), DAYS.astype(str), pd.date_range("2001", periods=800, freq="6h"), None],
)
def test_daily_values_draw_a_warning(rows):
    noise = np.random.default_rng(0).gumbel(size=800)
    series = pd.DataFrame({"a": 5 * np.sin(np.arange(800) / 58) + noise}, rows)
    with pytest.warns(mj.MarginsWarning, match=r"daily or hourly.*block_maxima\(series\)"):
        mj.fit_gev(series)
    assert mj.fit_gev(noise).flags.item() == "ok"


@pytest.mark.parametrize(
    ("rows", "stated", "block"),
    [
        (MONTHS, "month", "month"),
        (MONTHS.to_timestamp(), None, "month"),
        (MONTHS.to_timestamp().tz_localize("UTC"), None, "month"),
        (pd.period_range("2001Q1", periods=40, freq="Q-NOV"), None, "season"),
        (pd.date_range("2001", periods=40, freq="10D"), None, "block"),
        (None, "season", "season"),
        (range(1981, 2021), "month", "year"),
        (None, None, "year"),
    ],
)
def test_the_block_is_named_and_kept(rows, stated, block, reloaded):
    maxima = pd.DataFrame(VALUES, rows)
    maxima.attrs = {"block": stated} if stated else {}
    margins = mj.fit_gev(maxima)
    assert f"in 40 {block}s" in margins.summary() == reloaded(margins).summary()


def test_tables_and_plots_name_the_block(tmp_path, reloaded):
    trend = mj.fit_gev(pd.DataFrame(VALUES, MONTHS), [0.0, 1.0, 3.0], loc="year")
    pd.testing.assert_frame_equal(reloaded(trend).loc, trend.loc)
    margins = reloaded(trend.at(time={"year": 2003}))
    assert surfaces_of(margins).block == "month"
    ax = mj.plot.return_levels(margins, 50, ax=Figure().subplots())
    assert ax.child_axes[0].get_ylabel() == "50-month return level"
    write_table(trend, 50, tmp_path / "table.csv")
    assert set(pd.read_csv(tmp_path / "table.csv")["block"]) == {"month"}
