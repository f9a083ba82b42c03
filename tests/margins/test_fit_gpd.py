import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import genpareto

import maxjax as mj
from maxjax.margins import GevTransform, surfaces_of

DAYS = pd.date_range("1991", "2020-12-31", name="date")
SUMMERS = DAYS[DAYS.month.isin([6, 7, 8])]
SITES = pd.DataFrame({"x": [0.0, 1, 3, 6, 7], "y": [0.0, 2, 1, 3, 0]}, list("abcde"))
DESIGN = mj.censored(mj.pairwise(SITES), 0.9)


def rain_from(z, days=SUMMERS):
    """Dry on 60% of the days, and otherwise generalised Pareto."""
    p = -np.expm1(-1 / np.asarray(z))
    amounts = genpareto.isf(np.minimum(p / 0.4, 1), 0.1, scale=4 + SITES.x.to_numpy() / 2)
    return pd.DataFrame(amounts, days, SITES.index)


@pytest.fixture(scope="module")
def rain():
    series = rain_from(mj.simulate(jax.random.key(0), mj.Logistic(0.6), SITES, len(SUMMERS)))
    return series.mask(np.random.default_rng(0).random(series.shape) < 0.03)


@pytest.fixture(scope="module")
def tails(rain):
    return mj.fit_gpd(rain, SITES, threshold=0.9)


@pytest.fixture(scope="module")
def fit(rain, tails):
    return mj.fit(mj.Logistic(0.5), rain, DESIGN, margins=tails)


def test_colorado_agrees_with_scipy(shared):
    table = pd.read_csv(shared / "data/colorado_rain_daily.csv.gz", parse_dates=["date"])
    series = table.pivot(index="date", columns="site", values="rain")
    with warnings.catch_warnings(action="ignore", category=mj.MarginsWarning):
        margins = mj.fit_gpd(series)
    np.testing.assert_allclose(margins.threshold, series.quantile(0.98))
    assert margins.per_year == 214
    for site, found in margins.to_frame().iterrows():
        values = series[site].dropna()
        excess = values[values > found.threshold].to_numpy() - found.threshold
        shape, _, scale = genpareto.fit(excess, 0.1, floc=0, scale=excess.mean())
        assert (found["shape"], found.scale) == pytest.approx((shape, scale), abs=2e-4)
        best = genpareto.logpdf(excess, shape, scale=scale).sum()
        assert best - 1e-8 <= found.log_likelihood < best + 1e-5
        assert found.rate == pytest.approx(len(excess) / len(values))


def test_formulas_maximise_the_pooled_likelihood(rain):
    margins = mj.fit_gpd(rain, SITES, threshold=0.9, scale="x", shape="1")
    excess = (rain - rain.quantile(0.9)).where(lambda d: d > 0).to_numpy()

    def loss(p):
        return -np.nansum(genpareto.logpdf(excess, p[2], scale=p[0] + p[1] * SITES.x.to_numpy()))

    best = minimize(loss, [4, 0.5, 0.1], method="Nelder-Mead", tol=1e-9)
    found = [margins.params[n] for n in ("scale[Intercept]", "scale[x]", "shape[Intercept]")]
    assert found == pytest.approx(best.x, abs=1e-5)
    assert margins.log_likelihood == pytest.approx(-best.fun)


def test_ranks_serve_below_the_threshold_and_the_tail_above(rain, tails):
    z, above = tails.to_frechet(rain), rain > tails.threshold
    np.testing.assert_allclose(z.mask(above), mj.rank_frechet(rain).mask(above))
    survival = genpareto.sf(rain, tails.shape, tails.threshold, tails.scale)
    expected = -1 / np.log1p(-(above.sum() / rain.count()).to_numpy() * survival)
    np.testing.assert_allclose(z.to_numpy()[above], expected[above])
    back = tails.from_frechet(z)
    np.testing.assert_allclose(back, rain, atol=1e-10)
    assert ((back == 0) == (rain == 0)).all(axis=None)


def test_new_values_keep_their_order_and_may_be_traced(tails):
    y = np.linspace(-1, 60, 2000)[:, None].repeat(5, axis=1)
    z = tails.to_frechet(y)
    assert (np.diff(z, axis=0) >= 0).all() and (z > 0).all()
    np.testing.assert_allclose(jax.jit(tails.to_frechet)(y), z)
    np.testing.assert_allclose(jax.jit(tails.from_frechet)(z), tails.from_frechet(z), atol=1e-9)


def test_return_levels_are_in_years(rain, tails):
    rate = (rain > tails.threshold).sum() / rain.count()
    expected = genpareto.isf(1 / (50 * 92 * rate), tails.shape, tails.threshold, tails.scale)
    np.testing.assert_allclose(tails.return_level(50), expected)
    np.testing.assert_allclose(tails.return_level([0.5, 50]).loc[50], expected)
    with pytest.raises(ValueError, match="below the threshold at 'a'.*more than 0.11"):
        tails.return_level(0.1)
    with pytest.raises(ValueError, match="rows with no dates"):
        mj.fit_gpd(rain.to_numpy()).return_level(50)


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        (DAYS, 365.25),
        (DAYS[DAYS.month.isin([12, 1, 2])], 90.25),
        (SUMMERS[np.random.default_rng(0).random(len(SUMMERS)) < 0.8], 92),
        (SUMMERS.to_period("D"), 92),
        (pd.date_range("2001", "2004", freq="6h"), 1461),
        (pd.period_range("1901-06", "2000-03", freq="M"), 12),
    ],
)
def test_the_rows_of_a_year_come_from_the_dates(rows, count):
    series = pd.Series(np.random.default_rng(0).exponential(size=len(rows)), rows)
    assert mj.fit_gpd(series).per_year == count


def test_errors_are_those_of_leaving_out_each_year(rain):
    """At fixed thresholds, so that the rate carries their error."""
    series, years = rain["a"].dropna(), rain["a"].dropna().index.year
    margins = mj.fit_gpd(series, threshold=0.7)
    level, found = margins.threshold.item(), []
    for year in years.unique():
        rest = series[years != year]
        shape, _, scale = genpareto.fit(rest[rest > level].to_numpy(), 0.1, floc=level, scale=4)
        rate = (rest > level).mean()
        found.append(
            [
                scale,
                shape,
                rate,
                *genpareto.isf(1 / 92 / rate / np.array([0.05, 5]), shape, level, scale),
            ]
        )
    errors = margins.stderr.loc["a", ["scale", "shape", "rate"]].tolist()
    errors += margins.return_level_interval([0.05, 5])["stderr"].tolist()
    np.testing.assert_allclose(errors, np.std(found, axis=0) * np.sqrt(29), rtol=0.1)


def test_the_ends_of_a_long_return_level_are_those_of_its_profile_likelihood():
    """Every year is the same, so the sandwich is below the plain error and adds nothing."""
    days = pd.DatetimeIndex(
        [d for y in range(2001, 2021) for d in pd.date_range(str(y), periods=50)]
    )
    values = np.tile(genpareto.ppf(np.arange(0.5, 50) / 50, 0.2), 20)
    margins = mj.fit_gpd(pd.Series(values, days), threshold=0.5)
    excess = values[values > margins.threshold.item()] - margins.threshold.item()
    ends = margins.return_level_interval(100)[["lower", "upper"]].iloc[0]

    def loss(shape, gap):
        return -genpareto.logpdf(excess, shape, scale=gap / genpareto.isf(1 / 2500, shape)).sum()

    for gap in ends - margins.threshold.item():
        least = minimize(loss, margins.shape.item(), gap, method="Nelder-Mead", tol=1e-9).fun
        assert 2 * (least + margins.log_likelihood) == pytest.approx(2.093**2, rel=0.01)


def test_intervals_of_return_levels_cover():
    series = pd.DataFrame(
        genpareto.ppf(np.random.default_rng(0).random((len(DAYS), 400)), 0.1), DAYS
    )
    table, truth = mj.fit_gpd(series).return_level_interval(100), genpareto.isf(1 / 36525, 0.1)
    assert 0.93 < ((table.lower < truth) & (truth < table.upper)).mean() < 0.98


def test_coarse_rounding_is_flagged(rain):
    with pytest.warns(mj.MarginsWarning, match="rounded .*lower the shape"):
        assert mj.fit_gpd(2.54 * (rain / 2.54).round()).flags["a"] == "rounded"


def test_repeating_each_day_or_each_site_adds_no_precision(rain):
    once = mj.fit_gpd(rain[["a"]], threshold=0.9, shape="1")
    again = rain[["a", "a"]].set_axis(["a", "copy"], axis=1).iloc[np.arange(len(rain)).repeat(3)]
    repeated = mj.fit_gpd(again, threshold=0.9, shape="1")
    np.testing.assert_allclose(repeated.stderr.loc["a"], once.stderr.loc["a"], rtol=0.03)


def test_runs_keep_the_peak_of_each_cluster_and_stop_at_a_gap(rain):
    series = rain["a"].copy()
    series[(SUMMERS.month == 8) & (SUMMERS.day == 31)] = 20.0
    series[(SUMMERS.month == 6) & (SUMMERS.day == 1)] = 21.0
    margins = mj.fit_gpd(series, threshold=0.9, run=3)
    above = series[series > margins.threshold.item()]
    peaks = above.groupby((above.index.to_series().diff().dt.days > 3).cumsum()).max()
    found = margins.to_frame().loc["a"]
    assert found.n == len(peaks) and found.extremal_index == len(peaks) / len(above)
    shape, level, scale = genpareto.fit(peaks.to_numpy(), floc=found.threshold)
    yearly = 92 * len(peaks) / series.count()
    expected = genpareto.isf(1 / (20 * yearly), shape, level, scale)
    assert margins.return_level(20).item() == pytest.approx(expected, rel=1e-3)
    undated = mj.fit_gpd(series.to_numpy(), threshold=0.9, run=3)
    assert undated.to_frame().n.item() == len(peaks) - 29


def test_doubtful_sites_are_flagged_and_leave_the_others_alone(rain, tails):
    series = rain.assign(dry=0.0, none=np.nan, brief=rain["a"][:100], coded=rain["a"])
    series.loc[SUMMERS[7], "coded"] = 9999
    with pytest.warns(mj.MarginsWarning, match="fewer than 5 exceedances.*'dry'.*9999"):
        margins = mj.fit_gpd(series, threshold=0.9)
    assert margins.flags[["dry", "none", "coded"]].tolist() == ["too few", "empty", "outlier"]
    assert margins.flags["brief"] != "ok" and margins.return_level(10)[["dry", "none"]].isna().all()
    np.testing.assert_allclose(margins.return_level(10)[:5], tails.return_level(10))
    with pytest.warns(mj.MarginsWarning, match="'dry' have no fitted margin"):
        assert margins.to_frechet(series)["dry"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 25}, "must be a probability"),
        ({"threshold": 0.9999}, "No GPD can be fitted.*Lower the threshold"),
        ({"run": 0}, "run"),
        ({"scale": "year"}, "changes in time"),
    ],
)
def test_bad_options_are_refused(rain, options, message):
    with pytest.raises(ValueError, match=message):
        mj.fit_gpd(rain, SITES, **options)


def test_saved_tails_are_the_same(rain, reloaded, tmp_path):
    margins = mj.fit_gpd(rain, SITES, threshold=0.9, shape="1", run=2)
    again = reloaded(margins)
    assert again.summary() == margins.summary() and "30 years" in again.summary()
    pd.testing.assert_frame_equal(again.to_frechet(rain), margins.to_frechet(rain))
    pd.testing.assert_frame_equal(
        again.return_level_interval(50), margins.return_level_interval(50)
    )
    document = json.loads((tmp_path / "saved.json").read_text())
    document["margins"]["tail"]["record"].pop()
    (tmp_path / "saved.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged.*record"):
        mj.load(tmp_path / "saved.json")


def test_tails_are_kriged_with_their_ranks_and_errors(tails, reloaded):
    new = pd.concat([SITES[:1], pd.DataFrame({"x": [4.0], "y": [1.5]}, ["new"])])
    carried = reloaded(tails.at(new))
    found, own = (one.return_level_interval(50).iloc[0, :2] for one in (carried, tails))
    np.testing.assert_allclose(found, own, rtol=1e-3)
    z = -1 / np.log([[0.3], [0.75], [0.99]])
    found, own = carried.from_frechet(z.repeat(2, 1)), tails.from_frechet(z.repeat(5, 1))
    np.testing.assert_allclose(found[:, 0], own[:, 0], rtol=0.05, atol=1e-6)
    np.testing.assert_allclose(found[:, 1], found[:, 1].clip(own.min(1), own.max(1)), atol=1e-6)


def test_the_delta_method_says_that_it_leaves_out_kriging(fit):
    with pytest.warns(mj.MarginsWarning, match="leaves out the error of kriging"):
        mj.delta_method(fit, lambda model, margins: margins.at([[4.0, 1.5]]).return_level(20))


def test_a_fit_takes_two_steps_and_groups_by_year(rain, tails, fit, reloaded):
    assert "GPD above the 0.9 quantile" in fit.summary() and "30 independent" in fit.summary()
    known = mj.log_likelihood(fit, tails.to_frechet(rain), DESIGN)
    assert [
        fit.log_likelihood,
        mj.log_likelihood(fit, rain, DESIGN, margins=tails),
    ] == pytest.approx([known] * 2)
    np.testing.assert_allclose(fit.margins.stderr, tails.stderr, atol=1e-8)
    for found in (fit, reloaded(fit)):
        levels = mj.delta_method(found, lambda model, margins: margins.return_level(20))
        np.testing.assert_allclose(levels.stderr, tails.return_level_interval(20).stderr, rtol=1e-4)
    with pytest.raises(ValueError, match="joint=True needs margins from fit_gev"):
        mj.fit(fit.model, rain, DESIGN, margins=tails, joint=True)


@pytest.mark.parametrize("first", [0, 900])
def test_score_errors_are_the_effect_of_a_row_on_the_margins(rain, first):
    """Against refits with a row doubled, which the data may lack. Its threshold stays put."""
    record = rain.round(0)
    surfaces = surfaces_of(mj.fit_gpd(record, SITES, threshold=0.8, shape="1"))
    places = np.roll(np.arange(len(record)), -first)
    transform, data = surfaces.transform(np.arange(5), places), record.to_numpy()[first:]
    assert not isinstance(transform, GevTransform)
    slopes = np.nan_to_num(np.log1p(data) + 0.3)[None]
    errors = transform.score_errors(data, slopes)[0]

    def total(rows):
        moved = transform.refitted(transform.record[rows], rows)
        return np.nansum(slopes * np.log(moved.standardise(data)[0]))

    every = np.arange(len(record))
    rows = np.argsort(np.nansum(transform.record, axis=1))[[0, 1500, 2000, 2400, 2600, 2700]]
    changes = [(total(np.append(every, row)) - total(np.delete(every, row))) / 2 for row in rows]
    np.testing.assert_allclose(errors[rows], changes, rtol=0.02, atol=0.02)


@pytest.mark.slow
def test_the_error_of_a_fit_is_that_of_its_jackknife(rain, fit):
    jackknife = mj.jackknife(fit, rain, DESIGN)
    assert fit.stderr["alpha"] == pytest.approx(jackknife.stderr["alpha"], rel=0.2)
