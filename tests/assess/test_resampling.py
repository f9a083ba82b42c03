import dataclasses
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxjax as mj

KEY = jax.random.key(1)
NAMES = [f"s{i}" for i in range(8)]
SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (8, 2)), NAMES, ["x", "y"])
DESIGN = mj.pairwise(SITES)
TRUTH = mj.BrownResnick(mj.PowerVariogram(4.0, 1.0))
YEARS = pd.RangeIndex(1981, 2021, name="year")


def fitted(z, **options):
    return mj.fit(TRUTH, z, DESIGN, fixed="smoothness", **options)


def rows_of(resample, rows):
    return np.asarray(jax.random.choice(jax.random.fold_in(KEY, resample), rows, rows.shape))


def assert_close(estimates, fit):
    """Two climbs to one optimum agree to a small part of a standard error."""
    assert (abs(estimates - fit.estimates) < 1e-3 * np.sqrt(np.diag(fit.cov))).all()


@pytest.fixture(scope="module")
def z():
    fields = np.array(mj.simulate(jax.random.key(0), TRUTH, SITES, len(YEARS)))
    fields[:10, 2] = np.nan
    return pd.DataFrame(fields, YEARS, NAMES)


@pytest.fixture(scope="module")
def maxima(z):
    return 20 + SITES["x"] + 5 * (z**0.1 - 1) / 0.1 + 0.1 * np.arange(len(z))[:, None]


@pytest.fixture(scope="module")
def fit(z):
    return fitted(z)


def test_the_bootstrap_refits_whole_replicates(fit, z):
    result = mj.bootstrap(KEY, fit, z, DESIGN, resamples=299)
    assert_close(result.estimates[11], fitted(z.to_numpy()[rows_of(11, np.arange(40))]))
    assert result.stderr["range"] == pytest.approx(fit.stderr["range"], rel=0.2)
    ordered = np.sort(result.samples["range"])
    assert result.conf_int(0.9)["range"] == pytest.approx((ordered[14], ordered[284]))
    assert result.bias["range"] == pytest.approx(ordered.mean() - fit.params["range"])
    assert result.models()[3].variogram.range == result.estimates[3, 0]
    fewer = mj.bootstrap(KEY, fit, z[NAMES[::-1]], DESIGN, resamples=11)
    np.testing.assert_array_equal(fewer.estimates, result.estimates[:11])


def test_a_percentile_interval_needs_enough_refits(fit):
    def of(count):
        estimates = np.tile(np.arange(1.0, count + 1)[:, None], len(fit.names))
        return mj.Resampling(fit, "bootstrap", estimates, ("converged",) * count, "known")

    with warnings.catch_warnings(action="error"):
        assert of(39).conf_int()["range"] == pytest.approx((1, 39))
        assert of(199).conf_int(0.9)["range"] == pytest.approx((10, 190))
    with pytest.warns(mj.MaxjaxWarning, match="needs 39 refits"):
        of(38).conf_int()


def test_the_parametric_bootstrap_simulates_the_fit_and_keeps_the_gaps(fit, z):
    result = mj.parametric_bootstrap(KEY, fit, z, DESIGN, resamples=200)
    fields = mj.simulate(jax.random.fold_in(KEY, 9), fit.model, SITES, len(z))
    assert_close(result.estimates[9], fitted(np.where(z.isna(), np.nan, fields)))
    assert result.stderr["range"] == pytest.approx(fit.stderr["range"], rel=0.3)


def test_the_jackknife_skips_empty_replicates_and_agrees_with_the_sandwich(z):
    z = z.copy()
    z.iloc[0] = np.nan
    result = mj.jackknife(fit := fitted(z), z, DESIGN)
    values = result.samples["range"]
    assert len(values) == 39
    assert_close(result.estimates[4], fitted(z.mul(np.where(YEARS == 1986, np.nan, 1), axis=0)))
    assert result.stderr["range"] == pytest.approx(np.sqrt(38 * values.var()))
    assert result.stderr["range"] == pytest.approx(fit.stderr["range"], rel=0.1)
    assert result.bias["range"] == pytest.approx(38 * (values.mean() - fit.params["range"]))
    assert result.corrected["range"] == pytest.approx(39 * fit.params["range"] - 38 * values.mean())
    assert result.conf_int()["range"] == pytest.approx(fit.conf_int()["range"], rel=0.03)
    with pytest.raises(ValueError, match="method must be 'wald'"):
        result.conf_int(method="percentile")


def test_margins_are_refitted_with_their_covariates_in_time(maxima):
    formulas = {"loc": "x + year", "scale": "1", "shape": "1"}
    backwards = maxima[NAMES[::-1]]
    margins = mj.fit_gev(backwards, SITES.iloc[::-1], **formulas)
    fit = fitted(z := margins.to_frechet(maxima))
    result = mj.bootstrap(KEY, fit, z, DESIGN, resamples=3, margins=margins)
    resample = maxima.iloc[rows_of(2, np.arange(40))]
    when = pd.DataFrame({"when": resample.index})
    resample = resample.reset_index(drop=True)
    anew = mj.fit_gev(resample, SITES, **formulas | {"loc": "x + when"}, covariates=when)
    assert_close(result.estimates[2], fitted(anew.to_frechet(resample)))
    from_maxima = mj.bootstrap(KEY, fit, maxima, DESIGN, resamples=3, margins=margins)
    np.testing.assert_allclose(from_maxima.estimates, result.estimates, rtol=1e-5)


def test_simulated_maxima_get_margins_of_their_own(maxima):
    margins = mj.fit_gev(maxima, SITES, shape="1")
    fit = fitted(z := margins.to_frechet(maxima))
    result = mj.parametric_bootstrap(KEY, fit, z, DESIGN, resamples=2, margins=margins)
    fields = mj.simulate(jax.random.fold_in(KEY, 1), fit.model, SITES, len(z))
    new = margins.from_frechet(0 * z + np.asarray(fields))
    assert_close(result.estimates[1], fitted(mj.fit_gev(new, SITES, shape="1").to_frechet(new)))


def test_ranks_are_taken_afresh(maxima):
    fit = fitted(z := mj.rank_frechet(maxima))
    result = mj.bootstrap(KEY, fit, z, DESIGN, resamples=2, margins="ranks")
    resample = maxima.to_numpy()[rows_of(1, np.arange(40))]
    assert_close(result.estimates[1], fitted(mj.rank_frechet(resample)))


def test_a_studentised_interval_rests_on_each_refits_own_errors(maxima):
    def two_steps(maxima):
        margins = mj.fit_gev(maxima, SITES, loc="x", scale="1", shape="1")
        return fitted(maxima, margins=margins, joint=False)

    fit, y = two_steps(maxima), maxima.to_numpy()
    refits = [two_steps(y[rows_of(r, np.arange(40))]) for r in range(19)]
    logs = np.log([one.params["range"] / fit.params["range"] for one in refits])
    pivots = logs / [one.stderr["range"] / one.params["range"] for one in refits]
    factor = np.exp(-np.sort(pivots)[[18, 0]] * fit.stderr["range"] / fit.params["range"])
    result = mj.bootstrap(KEY, fit, maxima, DESIGN, resamples=19)
    expected = fit.params["range"] * factor
    assert result.conf_int(0.9, "studentised")["range"] == pytest.approx(expected, rel=1e-3)
    with pytest.warns(mj.MaxjaxWarning, match="needs 199 refits"):
        result.conf_int(0.99, "studentised")
    with pytest.raises(ValueError, match="give the maxima"):
        mj.bootstrap(KEY, fit, fit.margins.to_frechet(maxima), DESIGN)


def test_the_bootstrap_draws_whole_groups(z):
    groups = np.minimum(np.arange(40) // 3, 12)
    result = mj.bootstrap(KEY, fitted(z, groups=groups), z, DESIGN, resamples=2)
    rows = np.concatenate([np.flatnonzero(groups == g) for g in rows_of(1, np.arange(13))])
    drawn = np.pad(z.to_numpy()[rows], [(0, 52 - len(rows)), (0, 0)], constant_values=np.nan)
    assert_close(result.estimates[1], fitted(drawn))


def test_wald_intervals_need_no_errors_of_the_fit():
    rough = mj.load(Path(__file__).parents[1] / "released/01cfd81/least_squares.json")
    estimates, status = (
        np.random.default_rng(0).normal([27, 1], [2, 0.1], (99, 2)),
        ("converged",) * 99,
    )
    for method, df in (("bootstrap", 59), ("parametric bootstrap", 98)):
        result = mj.Resampling(rough, method, estimates, status, "known")
        half = stats.t.ppf(0.975, df) * estimates[:, 0].std(ddof=1) / rough.params["range"]
        expected = rough.params["range"] * np.exp([-half, half])
        assert result.conf_int(method="wald")["range"] == pytest.approx(expected)


def test_data_that_differ_by_rounding_are_still_the_fits(fit, z):
    same = (mj.bootstrap(KEY, fit, data, DESIGN, resamples=2) for data in (z, z * (1 + 1e-13)))
    np.testing.assert_allclose(*(result.estimates for result in same))


def test_a_correction_stays_among_the_allowed_values(fit):
    far = np.full((40, 1), 1.1 * fit.params["range"])
    result = mj.Resampling(fit, "jackknife", far, ("converged",) * 40, "known")
    assert result.corrected["range"] == pytest.approx(fit.params["range"] * np.exp(-3.9))


def test_failed_refits_are_counted_and_left_out(fit, z):
    with pytest.warns(mj.ConvergenceWarning, match=r"of 40 refits did not converge.*step limit"):
        result = mj.bootstrap(KEY, fit, z, DESIGN, resamples=40, max_steps=3)
    assert 0 < result.n_failed < 40
    assert len(result.samples["range"]) == 40 - result.n_failed
    assert result.summary()["failed"].tolist() == [result.n_failed]
    assert f"{result.n_failed} of 40 refits" in repr(result)
    none = dataclasses.replace(result, status=("stalled",) * 40)
    assert none.summary()[["bias", "stderr", "lower", "upper"]].isna().all(axis=None)


def test_a_resample_whose_margins_have_no_fit_is_a_failure(maxima):
    maxima = maxima.copy()
    maxima.iloc[6:, 0] = np.nan
    with pytest.warns(mj.MarginsWarning):
        margins = mj.fit_gev(maxima, SITES, scale="1", shape="1")
    fit = fitted(z := margins.to_frechet(maxima))
    with pytest.warns(mj.ConvergenceWarning, match="margins of some site have no fit"):
        result = mj.bootstrap(KEY, fit, z, DESIGN, resamples=8, margins=margins)
    short = np.array([(rows_of(r, np.arange(40)) < 6).sum() < 5 for r in range(8)])
    assert short.any() and not result.converged[short].any() and result.converged.any()


def test_wrong_input_is_refused(fit, z, maxima):
    with pytest.raises(ValueError, match="not the data of this fit"):
        mj.jackknife(fit, 2 * z, DESIGN)
    with pytest.raises(ValueError, match="not the design of this fit"):
        mj.jackknife(fit, z, mj.pairwise(SITES, cutoff=5))
    with pytest.raises(ValueError, match="fit must be the result"):
        mj.jackknife(TRUTH, z, DESIGN)
    with pytest.raises(ValueError, match="key comes first"):
        mj.bootstrap(0, fit, z, DESIGN)
    with pytest.raises(ValueError, match="resamples must be a whole number"):
        mj.bootstrap(KEY, fit, z, DESIGN, resamples=1)
    with pytest.raises(ValueError, match="margins must be the result of fit_gev"):
        mj.jackknife(fit, z, DESIGN, margins=True)
    with pytest.raises(ValueError, match="same sites and rows"):
        mj.jackknife(fit, z, DESIGN, margins=mj.fit_gev(maxima[5:], SITES, shape="1"))
    with pytest.warns(mj.ConvergenceWarning):
        unfinished = fitted(z, max_steps=1)
    with pytest.raises(ValueError, match="needs a fit that has converged"):
        mj.jackknife(unfinished, z, DESIGN)


@pytest.mark.slow
def test_further_starts_do_not_turn_refits_into_equivalent_forms():
    truth = mj.Gaussian(mj.Anisotropic(mj.Exponential(4.0), 5.0, 0.3))
    sites = np.random.default_rng(0).uniform(0, 10, (12, 2))
    z, design = mj.simulate(jax.random.key(0), truth, sites, 60), mj.pairwise(sites)
    fit = mj.fit(truth, z, design, starts=4)
    assert mj.jackknife(fit, z, design).stderr == pytest.approx(fit.stderr, rel=0.25)


@pytest.mark.slow
def test_a_single_field():
    design = mj.vecchia(np.array([(x, y) for x in range(12) for y in range(12)]), order=2)
    field = mj.simulate(KEY, TRUTH, design.sites, 1)[0]
    with pytest.warns(mj.StandardErrorWarning):
        fit = mj.fit(TRUTH, field, design, fixed="smoothness")
    result = mj.parametric_bootstrap(KEY, fit, field, design, resamples=200)
    options = {"n": 1, "repeats": 200, "fixed": "smoothness", "sensitivity": None}
    table = mj.study(jax.random.key(2), fit.model, {"": design}, **options)
    spread = np.log(table["estimate"]).std()
    assert np.log(result.samples["range"]).std() == pytest.approx(spread, rel=0.25)
    with pytest.raises(ValueError, match="parametric_bootstrap works with a single field"):
        mj.bootstrap(KEY, fit, field, design)


@pytest.mark.slow
def test_least_squares_is_refitted_by_least_squares_within_its_bounds(z):
    options = {"statistic": "extremal_coefficient", "bounds": {"smoothness": (0.9, 1.1)}}
    fit = mj.fit_least_squares(TRUTH, z, DESIGN, **options)
    result = mj.bootstrap(KEY, fit, z, DESIGN, resamples=30)
    again = mj.fit_least_squares(TRUTH, z.to_numpy()[rows_of(5, np.arange(40))], DESIGN, **options)
    np.testing.assert_allclose(result.estimates[5], again.estimates, rtol=1e-3)
    assert np.isfinite(result.conf_int(method="wald")["range"]).all()
    assert (result.samples["smoothness"].min(), result.samples["smoothness"].max()) == (0.9, 1.1)


@pytest.mark.slow
def test_a_joint_fit_refits_its_margins_jointly(maxima):
    def joint(maxima):
        margins = mj.fit_gev(maxima, SITES, loc="x + year", scale="1", shape="1")
        return fitted(maxima, margins=margins, sensitivity="outer")

    fit = joint(maxima)
    result = mj.jackknife(fit, maxima, DESIGN)
    assert_close(result.estimates[7], joint(maxima.mul(np.where(YEARS == 1988, np.nan, 1), axis=0)))
    simulated = mj.parametric_bootstrap(KEY, fit, maxima, DESIGN, resamples=60)
    fields = np.asarray(mj.simulate(jax.random.fold_in(KEY, 4), fit.model, SITES, len(maxima)))
    assert_close(simulated.estimates[4], joint(fit.margins.from_frechet(0 * maxima + fields)))
    for name in ("range", "loc[x]", "loc[year]"):
        assert abs(simulated.bias[name]) < simulated.stderr[name]
