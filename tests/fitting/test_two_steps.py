"""Fits whose errors count those of the margins, against the stacked estimating equations."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxjax as mj
from maxjax.margins import margins_on

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

TREND = {"loc": "x", "scale": "1", "shape": "1"}
KINDS = {
    "trend": TREND,
    "per site": {},
    "penalised": {"shape_penalty": 3.0},
    "shared shape": {"shape": "1"},
    "in time": {"loc": "C(site) + year", "scale": "1", "shape": "1"},
    "minima": {**TREND, "minima": True},
}


def two_steps(model, maxima, design, margins, **options):
    return mj.fit(model, maxima, design, margins=margins, joint=False, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_moves_the_estimate_as_its_influence_says(corner, power, raw, kind):
    """The covariance is that of the rows' influence, which refits without each row measure."""
    _, sites, design = corner
    data = -raw if kind == "minima" else raw
    fit = two_steps(power, data, design, margins := mj.fit_gev(data, sites, **KINDS[kind]))
    with pytest.warns(mj.MarginsWarning, match=r"margins=margins, joint=False\)") as caught:
        known = mj.fit(power, margins.to_frechet(data), design)
    assert len(caught) == 1 and caught[0].filename == __file__
    np.testing.assert_array_equal(fit.estimates, known.estimates)
    assert fit.names == known.names and fit.log_likelihood == known.log_likelihood
    assert fit.margins is margins and "taken as known" in known.summary()
    assert "fitted first; the errors count theirs" in fit.summary()
    refits = mj.jackknife(fit, data, design)
    assert fit.stderr == pytest.approx(refits.stderr, rel=0.2)
    misses = [abs(one.stderr["range"] - refits.stderr["range"]) for one in (fit, known)]
    assert misses[0] < misses[1] / 2
    influence = fit.internals.influence[:2]
    for own, left_out in zip(influence, (fit.estimates - refits.estimates).T, strict=True):
        assert np.corrcoef(own, left_out)[0, 1] > 0.93


def test_the_covariance_is_that_of_the_stacked_equations(corner, power, raw, stepwise):
    _, sites, design = corner
    y, x = raw.to_numpy(), sites.x.to_numpy()

    def law(v):
        return stats.genextreme(-v[5], v[2] + v[3] * x, v[4])

    def dependence(v):
        model, z = mj.replace(power, range=v[0], smoothness=v[1]), -1 / law(v).logcdf(y)
        return by_row(model, z[:, None])

    def scores(v):
        parts = [dependence] * 2 + [lambda v: np.nansum(law(v).logpdf(y), axis=1)] * 4
        return np.array(
            [(f(v + s) - f(v - s)) / 2e-5 for f, s in zip(parts, 1e-5 * np.eye(6), strict=True)]
        )

    by_row = jax.jit(jax.vmap(lambda model, z: mj.log_likelihood(model, z, design), (None, 0)))
    at = np.append(stepwise.estimates, list(stepwise.margins.params.values()))
    slopes = np.array(
        [(scores(at + s) - scores(at - s)).sum(axis=1) / 2e-4 for s in 1e-4 * np.eye(6)]
    )
    influence = np.linalg.solve(slopes.T, scores(at))
    cov = len(y) * np.cov(influence)
    np.testing.assert_allclose(stepwise.cov, cov[:2, :2], rtol=1e-3)
    penalty = np.trace(stepwise.sensitivity @ cov[:2, :2])
    assert stepwise.clic + 2 * stepwise.log_likelihood == pytest.approx(2 * penalty, rel=1e-3)

    def both(model, margins):
        return model.variogram.range + 0.3 * margins.params["scale[Intercept]"]

    weights = np.array([1, 0, 0, 0, 0.3, 0])
    error = mj.delta_method(stepwise, both)["stderr"].item()
    assert error**2 == pytest.approx(weights @ cov @ weights, rel=1e-3)
    assert error**2 > 1.2 * weights**2 @ np.diag(cov)
    alone = mj.godambe(stepwise, raw, design)
    np.testing.assert_allclose(mj.fit(stepwise, raw, design).cov, stepwise.cov, rtol=1e-3)
    np.testing.assert_allclose(alone.cov, stepwise.cov, rtol=1e-6)


def test_the_variability_of_ranks_follows_its_formula(corner, power, raw):
    design, y = corner[2], raw.round(1).to_numpy()
    fit = mj.fit(power, y, design, margins="ranks")
    u = np.exp(-1 / mj.rank_frechet(y))

    def score(u):
        slopes = jax.grad(mj.log_likelihood)(fit.model, -1 / jax.numpy.log(u), design).variogram
        return jax.numpy.stack([slopes.range, slopes.smoothness])

    def at(u):
        return np.asarray(by_row(u[:, None]))

    by_row = jax.jit(jax.vmap(score))
    psi, counts = at(u).copy(), np.isfinite(y).sum(axis=0)
    for j, step in enumerate(1e-6 * np.eye(y.shape[1])):
        seen, slopes = np.isfinite(y[:, j]), (at(u + step) - at(u - step)) / 2e-6
        below = (y[seen, j, None] < y[seen, j]) + 0.5 * (y[seen, j, None] == y[seen, j])
        psi[seen] += (below - below.mean(axis=0)) @ slopes[seen] / (counts[j] + 1)
    np.testing.assert_allclose(fit.variability, len(y) * np.cov(psi.T), rtol=1e-4)
    assert fit.margins is None and "jackknife(fit, maxima, design).corrected" in fit.summary()
    with pytest.warns(mj.MarginsWarning, match='margins="ranks"'):
        known = mj.fit(power, mj.rank_frechet(raw.round(1)), design)
    np.testing.assert_array_equal(known.estimates, fit.estimates)
    with pytest.warns(mj.MarginsWarning, match="-minima, design"):
        mj.fit(power, mj.rank_frechet(-raw, minima=True), design)


def test_the_default_is_joint_for_a_gev_with_no_penalty(corner, power, raw):
    _, sites, design = corner
    penalised = mj.fit_gev(raw, sites, shape_penalty=3.0)
    assert (
        mj.fit(power, raw, design, margins=penalised).to_dict()["margins"]["route"] == "two steps"
    )
    with pytest.raises(ValueError, match="no shape penalty"):
        mj.fit(power, raw, design, margins=penalised, joint=True)
    for margins in (None, "ranks"):
        with pytest.raises(ValueError, match="joint=True needs margins from fit_gev"):
            mj.fit(power, raw, design, margins=margins, joint=True)


def test_given_margins_are_known(corner, power, raw):
    z, sites, design = corner
    fit = mj.fit(power, raw, design, margins=mj.Margins(20 + 2 * sites.x, 5.0, 0.1))
    known = mj.fit(power, np.where(raw.isna(), np.nan, z), design)
    np.testing.assert_allclose(fit.cov, known.cov, rtol=1e-6)
    assert "given GEV, taken as known" in fit.summary()


def test_rows_and_sites_meet_the_margins_by_label(corner, power, raw, stepwise):
    _, sites, design = corner
    backwards = mj.fit_gev(raw.iloc[::-1, ::-1], sites[::-1], **TREND)
    np.testing.assert_allclose(
        two_steps(power, raw, design, backwards).cov, stepwise.cov, rtol=1e-4
    )
    by_float = mj.fit_gev(raw.set_axis(raw.index.astype(float))[::-1], sites, **TREND)
    np.testing.assert_allclose(two_steps(power, raw, design, by_float).cov, stepwise.cov, rtol=1e-4)
    with pytest.raises(ValueError, match="50 rows, which cannot be matched"):
        two_steps(power, raw.to_numpy(), design, mj.fit_gev(raw[10:], sites, **TREND))


def test_margins_from_other_years_add_their_own_error(corner, power, raw, stepwise):
    """Their rows then share nothing with the data's, so the two variances add up."""
    elsewhen = mj.fit_gev(raw.set_axis(raw.index - 100), corner[1], **TREND)
    with pytest.warns(mj.MarginsWarning, match="two records as independent"):
        fit = two_steps(power, raw, corner[2], elsewhen)
    known = mj.fit(power, elsewhen.to_frechet(raw).to_numpy(), corner[2])
    own = known.internals.influence
    through_margins = stepwise.internals.influence[:2] - own
    expected = (own @ own.T + through_margins @ through_margins.T) * 120 / 119
    np.testing.assert_allclose(fit.cov, expected, rtol=1e-3)


def test_a_site_with_no_margin_is_a_gap(corner, power, raw):
    few = raw.copy()
    few.iloc[3:, 5] = np.nan
    with warnings.catch_warnings(action="ignore", category=mj.MarginsWarning):
        fit = two_steps(power, few, corner[2], mj.fit_gev(few))
        few.iloc[:, 5] = np.nan
        empty = two_steps(power, few, corner[2], mj.fit_gev(few))
    assert np.isfinite(fit.cov).all()
    np.testing.assert_allclose(fit.cov, empty.cov)


@pytest.mark.parametrize("margins", ["trend", "ranks"])
def test_copied_rows_in_groups_add_no_information(corner, power, raw, margins):
    _, sites, design = corner
    half = raw.where(np.arange(60)[:, None].repeat(16, 1) < 30)
    twice = pd.DataFrame(np.repeat(raw[:30].to_numpy(), 2, axis=0), raw.index, raw.columns)
    labels = pd.Series([f"storm {row // 2}" for row in range(60)], raw.index)[::-1]
    given = [
        margins if margins == "ranks" else mj.fit_gev(y, sites, **TREND) for y in (half, twice)
    ]
    once = two_steps(power, half, design, given[0])
    grouped = two_steps(power, twice, design, given[1], groups=labels)
    alone = two_steps(power, twice, design, given[1])
    np.testing.assert_allclose(grouped.cov, 2 * alone.cov * (30 / 29) / (60 / 59), rtol=1e-6)
    assert "in 30 independent groups" in grouped.summary()
    if margins == "trend":
        assert grouped.stderr == pytest.approx(once.stderr, rel=1e-3)
        np.testing.assert_allclose(
            *(list(f.conf_int().values()) for f in (grouped, once)), rtol=1e-3
        )
        levels = (fit.margins.return_level_interval(50) for fit in (grouped, once))
        pd.testing.assert_frame_equal(*levels, rtol=1e-3)
        refits = [mj.jackknife(*pair, design) for pair in ((grouped, twice), (once, half))]
        np.testing.assert_allclose(refits[0].estimates, refits[1].estimates, rtol=1e-3)
        with pytest.raises(ValueError, match="bootstrap resamples whole groups"):
            mj.parametric_bootstrap(jax.random.key(0), grouped, twice, design)


def test_groups_cover_the_margins_longer_record_and_stay_with_their_data(corner, power, raw):
    longer = pd.concat([raw.set_axis(raw.index - 60), raw])
    labels, margins = (
        pd.Series(longer.index // 4, longer.index),
        mj.fit_gev(longer, corner[1], **TREND),
    )
    fit = two_steps(power, raw, corner[2], margins, groups=labels)
    influence = margins.internals.influence.T.groupby(labels).sum()
    expected = influence.std() * np.sqrt(len(influence))
    np.testing.assert_allclose(fit.margins.coefficients["stderr"], expected, rtol=1e-4)
    np.testing.assert_allclose(mj.godambe(fit, raw, corner[2]).cov, fit.cov, rtol=1e-6)
    with pytest.raises(ValueError, match="the 60 others of the margins"):
        two_steps(power, raw, corner[2], margins, groups=np.arange(60) // 4)
    with pytest.raises(ValueError, match="give their groups"):
        mj.godambe(fit, raw[::-1], corner[2])


def test_too_few_groups_give_no_errors(corner, power):
    z, _, design = corner
    with pytest.warns(mj.StandardErrorWarning, match="at least 3 groups, and the data have 2"):
        fit = mj.fit(power, z, design, groups=np.arange(60) // 30)
    assert fit.converged and np.isnan(fit.cov).all()
    with pytest.raises(ValueError, match="each of the 60 rows"):
        mj.fit(power, z, design, groups=[1, 2])
    with pytest.raises(ValueError, match="no label for the rows 59"):
        mj.fit(power, z, design, groups=[*range(59), None])


def test_tests_profiles_and_clic_use_the_same_variability(corner, power, raw, stepwise):
    design, margins = corner[2], stepwise.margins
    inflation = stepwise.cov[1, 1] / np.linalg.inv(stepwise.sensitivity)[1, 1]
    null = two_steps(power, raw, design, margins, fixed="smoothness")
    assert mj.likelihood_ratio_test(null, stepwise).eigenvalues == pytest.approx([inflation])
    profile = mj.profile_likelihood(stepwise, raw, design, "smoothness", [1.0])
    assert profile.inflation == pytest.approx(inflation)
    assert profile.table["log_likelihood"].item() == pytest.approx(null.log_likelihood, abs=1e-5)
    table = mj.compare({"free": stepwise, "linear": null})
    assert table.loc["free", "penalty"] == pytest.approx(
        np.trace(stepwise.cov @ stepwise.sensitivity)
    )
    with pytest.raises(ValueError, match="different data"):
        mj.compare([stepwise, mj.fit(power, raw, design, margins="ranks")])
    with pytest.raises(ValueError, match="give the maxima"):
        mj.profile_likelihood(stepwise, margins.to_frechet(raw), design, "range")


def test_it_is_saved_with_its_cross_terms(corner, power, raw, stepwise, tmp_path):
    stepwise.save(tmp_path / "fit.json")
    loaded = mj.load(tmp_path / "fit.json")
    assert loaded.summary() == stepwise.summary()

    def level(model, margins):
        return model.variogram.range * margins.return_level(50)[:2]

    pd.testing.assert_frame_equal(mj.delta_method(loaded, level), mj.delta_method(stepwise, level))
    np.testing.assert_allclose(two_steps(power, raw, corner[2], loaded.margins).cov, stepwise.cov)
    with pytest.raises(ValueError, match="its own margins"):
        stepwise.save(tmp_path / "fit.json", margins=mj.fit_gev(raw))


def test_margins_saved_without_their_influence_regain_it_from_the_data(
    corner, power, raw, stepwise
):
    old = margins_on(stepwise.margins.internals.changed(influence=None))
    np.testing.assert_allclose(two_steps(power, raw, corner[2], old).cov, stepwise.cov)
    with pytest.raises(ValueError, match="cannot be counted"):
        two_steps(power, raw + 0.5, corner[2], old)


def test_a_value_that_the_margins_all_but_rule_out_is_named(corner, power, raw, stepwise):
    odd = raw.copy()
    odd.iloc[7, 3] = stepwise.margins.return_level(1e10).iloc[3]
    with pytest.warns(mj.MarginsWarning, match=f"rule out site '{raw.columns[3]}' in year 1968"):
        two_steps(power, odd, corner[2], stepwise.margins)


def test_heavy_ties_are_pointed_out(corner, power, raw, stepwise):
    assert "ties" not in stepwise.summary()
    assert (
        "heavy ties" in mj.fit(power, 3 * (raw / 3).round(), corner[2], margins="ranks").summary()
    )


def test_nearly_independent_sites_do_not_determine_a_range(power):
    sites = np.array([[0, 0], [71, 0], [150, 120], [280, 113]])
    z = mj.simulate(jax.random.key(0), mj.replace(power, range=5.0), sites, 60 * 30)
    with warnings.catch_warnings(action="ignore", category=mj.ConvergenceWarning):
        fits = [mj.fit(power, part, mj.pairwise(sites)) for part in np.split(np.asarray(z), 30)]
    refused = [fit for fit in fits if not fit.converged]
    assert len(refused) >= 26
    assert all("the data do not determine" in fit.summary() for fit in refused)
    assert {fit.status for fit in refused} == {mj.Status.NOT_IDENTIFIED}
    spans = [np.divide(*fit.conf_int()["range"][::-1]) for fit in fits if fit.converged]
    assert max(spans, default=0) < 1e5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["per site", "ranks"])
def test_under_jit_and_vmap(corner, power, raw, kind):
    design, y, groups = corner[2], raw.to_numpy(), np.arange(60) // 2
    margins = kind if kind == "ranks" else mj.fit_gev(y)

    def fit(y, groups):
        return two_steps(power, y, design, margins, groups=groups)

    batch = np.stack([y, y + 0.1 * np.cos(y), y - 1e3 * np.eye(60, 16)])
    fits = jax.jit(jax.vmap(fit, (0, None)))(batch, groups)
    for i in (0, 1):
        single = fit(batch[i], groups)
        np.testing.assert_allclose(fits.cov[i], single.cov, rtol=1e-3)
        assert fits.conf_int()["range"][1][i] == pytest.approx(
            single.conf_int()["range"][1], rel=1e-3
        )
    assert fits.converged.tolist() == [True, True, kind == "ranks"]


@pytest.mark.slow
def test_several_variables(corner):
    places = corner[1][:8]
    sites = pd.concat({"wind": places, "gust": places}, names=["variable", "site"])
    sites["variable"] = sites.index.get_level_values("variable")
    model = mj.BrownResnick(mj.CrossVariogram(mj.PowerVariogram(2.0, 1.0), 0.8))
    z = np.asarray(mj.simulate(jax.random.key(0), model, sites, 80))
    maxima = pd.DataFrame(
        np.repeat([20, 90], 8) + np.repeat([2, 9], 8) * np.log(z), columns=sites.index
    )
    design = mj.pairwise(sites)
    fit = two_steps(model, maxima, design, mj.fit_gev(maxima, sites, scale="1", shape="1"))
    assert fit.stderr == pytest.approx(mj.jackknife(fit, maxima, design).stderr, rel=0.15)


@pytest.mark.slow
def test_ten_thousand_sites_with_a_gev_each():
    """Independent copies of one pair of sites, so the error has a known limit."""
    truth, count, n = mj.Logistic(0.6), 10_000, 40
    z = np.asarray(mj.simulate(jax.random.key(0), truth, [0.0, 1.0], n * count // 2))
    maxima = 20 + 5 * np.log(z).reshape(n, count)
    design = mj.Design(np.arange(float(count)), np.arange(count).reshape(-1, 2))
    with warnings.catch_warnings(action="ignore", category=mj.MarginsWarning):
        margins = mj.fit_gev(maxima, shape_penalty=4)
    fit = two_steps(truth, maxima, design, margins)
    assert fit.internals.influence.shape == (1 + 3 * count, n)
    pair = np.log(z[: count * 2])
    limit = mj.godambe(truth, pair, mj.pairwise([0.0, 1.0]), margins=mj.fit_gev(pair))
    assert fit.stderr["alpha"] == pytest.approx(limit.stderr["alpha"] / np.sqrt(10), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("order", [3, 4])
def test_vecchia_agrees_with_a_jackknife_on_the_swiss_rain(shared, power, order):
    files = (shared / f"data/swiss_rain_{name}.csv" for name in ("maxima", "sites"))
    maxima, sites = mj.read_maxima(*files)
    design = mj.vecchia(sites, order, ordering="maximin")
    margins = mj.fit_gev(maxima, sites, loc="x + y", scale="x + y", shape="1")
    fit = two_steps(power, maxima, design, margins)
    assert fit.stderr == pytest.approx(mj.jackknife(fit, maxima, design).stderr, rel=0.25)


@pytest.mark.slow
def test_an_adjusted_posterior_is_as_wide_as_the_fit_says(corner, raw, stepwise):
    from tensorflow_probability.substrates.jax import distributions as tfd

    priors = {"range": tfd.Uniform(0.05, 5.0), "smoothness": tfd.Uniform(0.1, 2.0)}
    result = mj.posterior(jax.random.key(0), stepwise, raw, corner[2], priors, ess=1000)
    assert result.std == pytest.approx(stepwise.stderr, rel=0.12)
    with pytest.raises(ValueError, match="omit simulations"):
        mj.posterior(jax.random.key(0), stepwise, raw, corner[2], priors, simulations=100)
