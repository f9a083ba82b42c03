import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import genextreme, t

import maxjax as mj
from maxjax.core import with_fields
from maxjax.margins import kriging, surfaces_of

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

NAMES = pd.Index([f"s{i}" for i in range(12)], name="site")
YEARS = pd.Index(range(1941, 2021), name="year")
SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 50, (12, 2)), NAMES, ["x", "y"])
LOC = 20 + 0.2 * SITES["x"].to_numpy()
MAXIMA = pd.DataFrame(genextreme.rvs(-0.1, LOC, 3, (80, 12), random_state=1), YEARS, NAMES)
WARMING = MAXIMA + 0.05 * (YEARS.to_numpy()[:, None] - 1980)


@pytest.fixture(scope="module")
def margins():
    return mj.fit_gev(MAXIMA, SITES)


def test_swiss_sites_reach_the_reference(shared):
    maxima, _ = mj.read_maxima(shared / "data/swiss_rain_maxima.csv")
    reference = pd.read_csv(shared / "reference/swiss_rain_gev_by_site.csv", index_col=0)
    table = mj.fit_gev(maxima).to_frame()
    assert (table["log_likelihood"] > reference["log_likelihood"] - 1e-6).all()
    np.testing.assert_allclose(table[reference.columns], reference, atol=1e-4)


def test_swiss_trend_surfaces_beat_the_reference(shared):
    data = shared / "data"
    maxima, sites = mj.read_maxima(data / "swiss_rain_maxima.csv", data / "swiss_rain_sites.csv")
    fit = mj.fit_gev(maxima, sites, loc="x + y", scale="x + y", shape="1")
    check = genextreme.logpdf(maxima, -fit.shape, fit.loc, fit.scale).sum()
    assert fit.log_likelihood == pytest.approx(check) and check > -14667.789


@pytest.mark.parametrize("name", ["summer_maxima", "winter_minima"])
def test_every_ushcn_site_has_a_finite_transformation(shared, name):
    data, _ = mj.read_maxima(shared / f"data/ushcn_{name}.csv")
    with warnings.catch_warnings(action="ignore", category=mj.MarginsWarning):
        fit = mj.fit_gev(data, minima="minima" in name)
    assert set(fit.flags) <= {"ok", "irregular"}
    assert np.isfinite(np.log(fit.to_frechet(data))).equals(data.notna())


def test_estimates_are_scipys_or_better(margins):
    for site in NAMES[:3]:
        c, loc, scale = genextreme.fit(MAXIMA[site], 0.0, loc=22, scale=3)
        row = margins.to_frame().loc[site]
        assert row["log_likelihood"] >= genextreme.logpdf(MAXIMA[site], c, loc, scale).sum()
        assert list(row[:3]) == pytest.approx([loc, scale, -c], abs=1e-3)


@pytest.mark.parametrize("formulas", [{}, {"loc": "x + y", "scale": "x", "shape": "1"}])
def test_units_do_not_matter(formulas):
    small = mj.fit_gev(MAXIMA, SITES, **formulas)
    large = mj.fit_gev(MAXIMA * 1e-6 + 1e-3, SITES * 1000 + 5e6, **formulas)
    np.testing.assert_allclose(large.shape, small.shape, atol=1e-6)
    np.testing.assert_allclose(large.scale * 1e6, small.scale, rtol=1e-6)


def test_data_meet_sites_by_name(margins):
    backwards = MAXIMA[NAMES[::-1]]
    pd.testing.assert_series_equal(mj.fit_gev(backwards, SITES).loc, margins.loc)
    z = margins.to_frechet(backwards)
    pd.testing.assert_frame_equal(z[NAMES], margins.to_frechet(MAXIMA))
    pd.testing.assert_frame_equal(margins.from_frechet(z), backwards)
    traced = jax.jit(margins.from_frechet)(z[NAMES].to_numpy())
    np.testing.assert_allclose(traced, MAXIMA)


def test_minima_keep_their_scale_and_sign(margins):
    cold = mj.fit_gev(-MAXIMA, SITES, minima=True)
    np.testing.assert_allclose(cold.loc, -margins.loc)
    np.testing.assert_allclose(cold.to_frechet(-MAXIMA), margins.to_frechet(MAXIMA))
    np.testing.assert_allclose(cold.from_frechet(cold.to_frechet(-MAXIMA)), -MAXIMA)
    low, high = cold.return_level_interval(50), margins.return_level_interval(50)
    np.testing.assert_allclose(low[["return_level", "lower"]], -high[["return_level", "upper"]])


def test_return_levels_are_quantiles(margins):
    expected = genextreme.isf([[0.1], [0.01]], -margins.shape, margins.loc, margins.scale)
    np.testing.assert_allclose(margins.return_level([10, 100]), expected)
    with pytest.raises(ValueError, match="above 1"):
        margins.return_level(0.99)


def test_return_level_intervals_cover():
    fit = mj.fit_gev(genextreme.rvs(-0.1, size=(60, 600), random_state=2))
    interval, truth = fit.return_level_interval(100), genextreme.isf(0.01, -0.1)
    assert 0.92 < ((interval["lower"] < truth) & (truth < interval["upper"])).mean() < 0.98


def test_pooled_errors_allow_for_dependence_between_sites():
    one = MAXIMA[["s0"]]
    copies = mj.fit_gev(np.tile(one, 9), loc="1", scale="1", shape="1")
    ratio = copies.stderr.iloc[0] / mj.fit_gev(one).stderr.iloc[0]
    assert ratio.between(0.7, 1.4).all()


def test_doubtful_sites_are_flagged_and_named():
    data = MAXIMA.copy()
    data["s0"], data["s1"] = np.nan, 7.0
    data.iloc[3:, 2], data.iloc[12:, 3] = np.nan, np.nan
    data["s4"] = np.minimum(data["s4"], data["s4"].median())
    data["s5"] = genextreme.ppf((np.arange(80) + 0.5) / 80, 0.65)
    data["s6"] = (data["s6"] / 5).round() * 5
    with pytest.warns(mj.MarginsWarning, match="constant.*'s1'"):
        fit = mj.fit_gev(data)
    flags = ["empty", "constant", "too few", "short", "endpoint", "irregular", "rounded", "ok"]
    assert fit.flags.tolist()[:8] == flags
    assert fit.loc[:3].isna().all() and fit.stderr.loc["s5"].isna().all()
    with pytest.warns(mj.MaxjaxWarning, match="'s1', 's2' have no fitted margin"):
        z = fit.to_frechet(data)
    assert np.isfinite(np.log(z.iloc[:, 3:])).equals(data.iloc[:, 3:].notna())


def test_penalty_maximises_the_stated_objective(margins):
    fit = mj.fit_gev(MAXIMA, shape_penalty=30)
    assert (fit.shape.abs() < margins.shape.abs()).all()

    def objective(step):
        shape = fit.shape + step
        fits = genextreme.logpdf(MAXIMA, -shape, fit.loc, fit.scale).sum(axis=0)
        return fits + 30 * np.log1p(-(shape**2))

    assert (objective(0) > np.maximum(objective(1e-4), objective(-1e-4))).all()


def test_value_outside_the_support_is_named(margins):
    data, site = MAXIMA.copy(), margins.shape.idxmax()
    data.loc[1950, site] = -1e4
    with pytest.raises(ValueError, match=f"'{site}' in year 1950"):
        margins.to_frechet(data)


def test_trend_in_time():
    fit = mj.fit_gev(WARMING, SITES, loc="x + year", scale="1", shape="1")
    estimate, error = fit.coefficients.loc["loc[year]"]
    assert abs(estimate - 0.05) < 3 * error < 0.02
    later = fit.at(time={"year": 2030})
    np.testing.assert_allclose(later.loc, fit.loc.loc[2020] + 10 * estimate)
    pd.testing.assert_frame_equal(fit.to_frechet(WARMING[10:20]), fit.to_frechet(WARMING)[10:20])
    index = pd.DataFrame({"heat": (YEARS - 1980) / 10}, YEARS)[::-1]
    same = mj.fit_gev(WARMING, SITES, loc="x + heat", scale="1", shape="1", covariates=index)
    assert same.log_likelihood == pytest.approx(fit.log_likelihood)
    with pytest.raises(ValueError, match=r"at\(time="):
        fit.from_frechet(np.ones((5, 12)))


def test_a_trend_for_each_site_equals_separate_fits():
    together = mj.fit_gev(WARMING, loc="C(site) * year")
    alone = mj.fit_gev(WARMING[["s3"]], loc="year")
    np.testing.assert_allclose(together.loc["s3"], alone.loc["s3"], rtol=1e-6)


def test_splines_keep_their_knots_at_new_sites():
    fit = mj.fit_gev(MAXIMA, SITES, loc="cr(x, df=3, constraints='center')", scale="1", shape="1")
    np.testing.assert_allclose(fit.at(SITES[2:5]).loc, fit.loc[2:5])
    np.testing.assert_allclose(fit.loc, LOC, atol=0.6)


def test_kriging_interpolates(margins):
    np.testing.assert_allclose(margins.at(SITES[::2]).scale, margins.scale[::2], rtol=1e-6)
    new = pd.DataFrame({"x": [12.0, 38.0], "y": [25.0, 25.0]})
    for drift in ("1", "x"):
        np.testing.assert_allclose(margins.at(new, drift=drift).loc, 20 + 0.2 * new["x"], atol=1.2)


def test_trend_runs_across_the_date_line():
    sites = pd.DataFrame({"lon": (SITES["x"] + 335) % 360 - 180, "lat": SITES["y"]})
    fit = mj.fit_gev(MAXIMA, sites, loc="lon", scale="1", shape="1")
    np.testing.assert_allclose(fit.loc, LOC, atol=0.5)
    np.testing.assert_allclose(fit.at(sites[sites["lon"] < 0]).loc, fit.loc[sites["lon"] < 0])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("height", "uses height"),
        ("x + I(2 * x)", "collinear"),
        ("x +", "not a formula"),
        ("z ~ x", "formula such as"),
        ("log(x - 25)", "failed"),
        ("I(print(x))", "may hold only"),
        ("I(x.T)", "may hold only"),
        ("np.load(x)", "may hold only"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        mj.fit_gev(MAXIMA, SITES, loc=formula)


def test_saved_margins_are_plain_data_and_hold_no_code(reloaded, tmp_path):
    fit = mj.fit_gev(WARMING, SITES, loc="bs(x, df=3) + year", shape="1")
    for original in (fit, fit.at(SITES[:4], time={"year": 2000})):
        pd.testing.assert_frame_equal(reloaded(original).to_frame(), original.to_frame())
    data = json.loads((tmp_path / "saved.json").read_text(), parse_constant=pytest.fail)
    data["margins"]["formulas"]["loc"] = "I(print(1))"
    (tmp_path / "saved.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match="may hold only"):
        mj.load(tmp_path / "saved.json")


def test_refit_of_a_resample_equals_a_new_fit():
    settings = {"loc": "x + year", "scale": "1", "shape": "1"}
    rows = np.random.default_rng(3).integers(80, size=80)
    first = surfaces_of(mj.fit_gev(WARMING, SITES, **settings)).transform(np.arange(12))
    fresh = mj.fit_gev(WARMING.iloc[rows], SITES, **settings)
    again = first.refitted(WARMING.to_numpy()[rows], rows)
    np.testing.assert_allclose(again.coefficients, fresh.coefficients["estimate"], rtol=1e-6)


def test_pure_form_gives_the_same_likelihood_with_gaps():
    data = MAXIMA.mask(np.eye(80, 12, dtype=bool))
    fit = mj.fit_gev(-data, SITES, loc="x", scale="1", shape="1", minima=True)
    pure = surfaces_of(fit).transform(np.arange(12))

    def likelihood(coefficients):
        z, jacobian = with_fields(pure, coefficients=coefficients).standardise(-data.to_numpy())
        z = jax.numpy.where(data.isna().to_numpy(), 1.0, z)
        return (jacobian + data.notna().to_numpy() * (-2 * jax.numpy.log(z) - 1 / z)).sum()

    value, gradient = jax.jit(jax.value_and_grad(likelihood))(pure.coefficients)
    assert value == pytest.approx(fit.log_likelihood) and abs(gradient).max() < 1e-3


def test_kriging_solves_the_textbook_system_at_the_reml_estimate():
    rng, coords = np.random.default_rng(4), np.random.default_rng(5).uniform(0, 50, (63, 2))
    h, drift = cdist(coords, coords), np.column_stack([np.ones(63), coords[:, 0] / 50])

    def correlation(length, nugget):
        return (1 - nugget) * np.exp(-h / length) + nugget * np.eye(63)

    values = (drift @ [3, 2] + rng.multivariate_normal(np.zeros(63), correlation(15, 0.1)))[:60]
    x = drift[:60]

    def deviance(at):
        precision = np.linalg.inv(correlation(*at)[:60, :60])
        residual = values - x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision @ values)
        logs = np.linalg.slogdet(x.T @ precision @ x)[1] - np.linalg.slogdet(precision)[1]
        return logs + 58 * np.log(residual @ precision @ residual)

    chosen = kriging.reml(h[:60, :60], values, x)
    assert deviance(chosen) < minimize(deviance, [10, 0.2], bounds=[(1, 200), (0, 1)]).fun + 0.1
    c = correlation(*chosen)
    bordered = np.block([[c[:60, :60], x], [x.T, np.zeros((2, 2))]])
    sides = np.vstack([c[:60, 60:], drift[60:].T])
    weights = np.linalg.solve(bordered, sides)
    found = kriging.krige(coords[:60], values[:, None], coords[60:], x, drift[60:])
    np.testing.assert_allclose(found.values[:, 0], values @ weights[:60], rtol=1e-7)
    np.testing.assert_allclose(found.spread**2, 1 - (weights * sides).sum(axis=0), rtol=1e-6)
    weights = np.linalg.solve(bordered[1:, 1:], bordered[1:, 0])
    left_out = (values[0] - values[1:] @ weights[:59]) / np.sqrt(1 - weights @ bordered[1:, 0])
    assert found.residuals[0, 0] == pytest.approx(left_out)


def test_given_parameters_meet_sites_by_name(reloaded):
    given = mj.Margins(pd.Series(LOC, NAMES)[::-1], 3, -0.1, SITES, units="mm")
    np.testing.assert_allclose(given.return_level(50), genextreme.isf(0.02, 0.1, LOC, 3))
    assert (given.flags == "given").all() and not given.stderr.any(axis=None)
    assert reloaded(given).summary() == given.summary()
    for bad in ([1, 2], -1, np.nan, pd.Series(1.0, NAMES[1:])):
        with pytest.raises(ValueError, match="scale must be positive|no column for 's0'"):
            mj.Margins(LOC, bad, 0.1, SITES)


def test_intervals_for_several_periods(margins):
    table = margins.return_level_interval([10, 100], 0.9)
    pd.testing.assert_frame_equal(table.loc[100], margins.return_level_interval(100, 0.9))


def test_the_summary_gives_shared_coefficients_and_condenses_the_rest():
    fit = mj.fit_gev(MAXIMA, SITES, loc="x", shape="1")
    estimate, error = fit.coefficients.loc["loc[x]"]
    assert fit.conf_int()["loc[x]"] == pytest.approx(t.interval(0.95, 79, estimate, error))
    assert f"{estimate:.6g}" in fit.summary() and f"{fit.scale.median():.6g}" in fit.summary()
    assert "scale per site" in fit.summary() and "<table>" in fit.summary()._repr_html_()


def test_new_sites_take_the_headings_of_the_readers():
    sites = SITES.rename(columns={"x": "lon", "y": "lat"}).assign(elevation=SITES["y"] ** 2)
    fit = mj.fit_gev(MAXIMA, sites, loc="lon + elevation", scale="1", shape="1")
    new = (
        sites[:3]
        .reset_index()
        .set_axis(["Station", "Longitude", "Latitude", "Elevation (m)"], axis=1)
    )
    assert fit.at(new).loc.to_dict() == pytest.approx(fit.loc[:3].to_dict())


def test_ranks_skip_gaps_and_share_ties():
    values = np.array([[3.0], [np.nan], [1.0], [3.0]])
    expected = -1 / np.log(np.array([[2.5], [np.nan], [1], [2.5]]) / 4)
    np.testing.assert_allclose(mj.rank_frechet(values), expected)
    np.testing.assert_allclose(mj.rank_frechet(pd.DataFrame(-values), minima=True), expected)


def test_several_variables_keep_their_own_margins(margins, reloaded):
    maxima = pd.concat({"rain": MAXIMA, "snow": 10 * MAXIMA}, axis=1, names=["variable", "site"])
    sites = pd.concat([SITES.assign(variable="rain"), SITES.assign(variable="snow")])
    both = reloaded(mj.fit_gev(maxima, sites))
    np.testing.assert_allclose(both.to_frechet(maxima)["snow"], margins.to_frechet(MAXIMA), 1e-5)
    new = pd.DataFrame({"x": 20.0, "y": 20.0, "variable": ["rain", "snow"]})
    rain, snow = both.at(new).return_level(50)
    assert snow == pytest.approx(10 * rain, rel=1e-4)
