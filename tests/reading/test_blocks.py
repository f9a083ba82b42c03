from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import maxjax as mj

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

DATES = pd.date_range("2000-01-01", "2003-12-31")
SERIES = pd.DataFrame(np.random.default_rng(0).gamma(1, 5, (len(DATES), 2)), DATES, ["a", "b"])


@pytest.mark.parametrize(
    ("options", "label", "first", "last"),
    [
        ({}, 2001, "2001-01", "2001-12"),
        ({"block": "water_year"}, 2002, "2001-10", "2002-09"),
        ({"start_month": 7}, 2002, "2001-07", "2002-06"),
        ({"months": [6, 7, 8]}, 2001, "2001-06", "2001-08"),
        ({"months": [11, 12, 1, 2]}, 2002, "2001-11", "2002-02"),
        ({"block": "season"}, "2002Q1", "2001-12", "2002-02"),
        ({"block": "month"}, "2002-02", "2002-02", "2002-02"),
    ],
)
def test_blocks(options, label, first, last):
    part = SERIES[first:last]
    assert mj.block_maxima(SERIES, **options).loc[label].tolist() == part.max().tolist()
    lowest = mj.block_maxima(SERIES, minima=True, min_coverage=1, **options)
    assert lowest.loc[label].tolist() == part.min().tolist()


def test_a_block_with_too_few_days_is_missing():
    series = SERIES.drop(SERIES["2001-03":"2001-07"].index)
    series.loc["2002-01":"2002-05", "a"] = np.nan
    expected = [[False, False], [True, True], [True, False], [False, False]]
    assert mj.block_maxima(series).isna().to_numpy().tolist() == expected
    assert mj.block_maxima(series, min_coverage=0.5).notna().all(axis=None)
    assert mj.block_maxima(SERIES, block="water_year")["a"].isna().tolist()[::4] == [True, True]


def test_totals_do_not_bridge_absent_days():
    expected = SERIES.rolling(5).sum().groupby(DATES.year).max()
    np.testing.assert_allclose(mj.block_maxima(SERIES, days=5, min_coverage=1), expected)
    series = pd.Series(0.0, DATES)
    series[["2001-05-01", "2001-05-03"]] = 10
    assert mj.block_maxima(series.drop(pd.Timestamp("2001-05-02")), days=2).loc[2001, 0] == 10


def test_hourly_and_monthly_records():
    hours = pd.Series(1.0, pd.date_range("2001-01-01", "2002-03-01", freq="h"))
    np.testing.assert_array_equal(mj.block_maxima(hours, days=2)[0], [48, np.nan])
    monthly = mj.block_maxima(SERIES, block="month")
    pd.testing.assert_frame_equal(mj.block_maxima(monthly, min_coverage=1), mj.block_maxima(SERIES))


def test_a_seasonal_record_is_recognised():
    with pytest.warns(mj.ReadWarning, match="only in Jun, Jul"):
        found = mj.block_maxima(SERIES[DATES.month.isin([6, 7])])
    pd.testing.assert_frame_equal(found, mj.block_maxima(SERIES, months=[6, 7]))


@pytest.mark.parametrize(
    "options", [{"block": "week"}, {"months": [0]}, {"days": 0}, {"min_coverage": 80}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mj.block_maxima(SERIES, **options)


def test_anomalies_recover_the_noise_and_gain_from_neighbours():
    t = np.arange(len(DATES))[:, None] / 365.2425
    noise = np.random.default_rng(1).normal(size=(len(DATES), 8))
    spread = np.exp(0.5 * np.cos(2 * np.pi * t) + 0.15 * t)
    values = np.arange(8) + 3 * np.sin(2 * np.pi * t) + 0.5 * t + spread * noise
    series = pd.DataFrame(values, DATES).mask(np.random.default_rng(2).random(noise.shape) < 0.1)
    alone = mj.anomalies(series)
    pooled = mj.anomalies(series, np.arange(8.0), radius=20)
    errors = [np.sqrt(np.nanmean((found - noise) ** 2)) for found in (alone, pooled)]
    assert errors[1] < 0.8 * errors[0] < 0.12
    assert alone.isna().equals(series.isna())
    with pytest.raises(ValueError, match="constant"):
        mj.anomalies(series.assign(flat=1.0))


@pytest.mark.parametrize(
    ("block", "name"),
    [("year", "year"), ("water_year", "year"), ("season", "season"), ("month", "month")],
)
def test_the_block_is_recorded(block, name):
    assert mj.block_maxima(SERIES, block=block).attrs == {"block": name}
    assert SERIES.attrs == {}


def test_a_step_that_changes():
    series, _ = mj.read_series(Path(__file__).with_name("inputs") / "step_changes.csv.gz")
    with pytest.warns(mj.ReadWarning, match="from 6 h at 'Aa' to 24 h"):
        assert mj.block_maxima(series, min_coverage=1)["Aa"].tolist() == [22.0, 18.7, 21.7, 27.6]


def record(*spans):
    dates = pd.DatetimeIndex(np.concatenate([pd.date_range(a, b, freq=h) for a, b, h in spans]))
    return pd.Series(np.random.default_rng(len(dates)).gamma(1, 5, len(dates)), dates)


@pytest.mark.parametrize("step", ["h", "12h"])
def test_a_step_that_changes_within_a_year(step):
    early, late = (
        record(("2000", "2003-07-09", "D")),
        record(("2003-07-10", "2003-12-31 23:00", step)),
    )
    series = pd.concat([early, late])
    with pytest.warns(mj.ReadWarning, match="step of the record varies"):
        found = mj.block_maxima(series, block="month", min_coverage=1)
        totals = mj.block_maxima(series, block="month", days=2)[0]
    np.testing.assert_array_equal(found[0], series.resample("MS").max())
    expected = series.rolling("2D").sum().resample("MS").max()
    np.testing.assert_allclose(totals.drop("2003-07"), expected.drop("2003-07-01"))


def test_a_few_weeks_of_hours_do_not_make_a_year():
    series = record(("2000", "2003-12-31", "D"), ("2004", "2004-01-16", "h"))
    assert mj.block_maxima(series)[0].isna().tolist() == [False] * 4 + [True]


def test_steps_that_differ_by_site():
    own = {step: record(("2001", "2002-12-31 23:00", step)) for step in ("h", "6h", "D")}
    own["6h"] = own["6h"][:"2002-06"]
    with pytest.warns(mj.ReadWarning, match="1 h at 'h' to 24 h at 'D'"):
        found = mj.block_maxima(pd.DataFrame(own), days=2)
    expected = pd.DataFrame({k: v.rolling("2D").sum().resample("YS").max() for k, v in own.items()})
    expected.loc["2002", "6h"] = np.nan
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("days", [1, 3])
@pytest.mark.parametrize("hours", [(7, 9), (6, 18), (0, 7)])
def test_gauges_read_at_different_hours(days, hours):
    own = {k: SERIES[k].shift(hour, "h") for k, hour in zip("ab", hours, strict=True)}
    own["b"].index += pd.to_timedelta(np.random.default_rng(0).integers(0, 40, len(DATES)), "min")
    found = mj.block_maxima(pd.DataFrame(own), days=days, min_coverage=1)
    pd.testing.assert_frame_equal(found, mj.block_maxima(SERIES, days=days))


@pytest.mark.parametrize(("share", "complete"), [(0.15, True), (0.25, False), (0.6, False)])
def test_scattered_gaps_are_not_a_longer_step(share, complete):
    hours = record(("2001", "2002-12-31 23:00", "h"))
    gappy = hours.mask(np.random.default_rng(0).random(len(hours)) < share)
    found = mj.block_maxima(pd.DataFrame({"full": hours, "gappy": gappy}))
    assert found["gappy"].notna().tolist() == [complete] * 2


def test_totals_run_on_through_a_change_of_clocks():
    hours = pd.Series(1.0, pd.date_range("2001", periods=8760, freq="h", tz="Europe/Zurich"))
    hours["2001-03-25"] = 2
    assert mj.block_maxima(hours, days=3, min_coverage=1)[0].to_dict() == {2001: 72 + 23}


def test_totals_need_a_step_of_a_day_or_less():
    with pytest.raises(ValueError, match="a day or less apart"):
        mj.block_maxima(SERIES[::7], days=14)


def test_blocks_lost_to_a_nightly_pause_are_named_beside_a_complete_site():
    hours = record(("2001", "2002-12-31 23:00", "6h"))
    series = pd.DataFrame({"full": hours, "daytime": hours[hours.index.hour > 0]})
    with pytest.warns(mj.ReadWarning, match=r"at 'daytime' pause.*75%.*min_coverage=0\.6\."):
        assert mj.block_maxima(series)["daytime"].isna().all()
    found = mj.block_maxima(series, min_coverage=0.6)
    np.testing.assert_array_equal(found, series.groupby(series.index.year).max())
