import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxjax as mj

SITES, MODEL = np.array([0.0, 1.0, 2.5, 4.5, 7.0]), mj.Logistic(0.5)
Z = np.asarray(mj.simulate(jax.random.key(0), MODEL, SITES, 400))


def test_a_value_is_judged_by_its_law_given_the_rest_of_its_row():
    z = Z.copy()
    z[0, 1], z[1, :4] = np.nan, np.nan
    checks = mj.leave_one_out(MODEL, z, SITES)
    assert len(checks) == z.size - 6
    last, rows = checks.xs(4, level="site"), np.delete(z, 1, axis=0)
    np.testing.assert_allclose(last["pit"], MODEL.conditional_cdf(rows, SITES), atol=1e-9)
    np.testing.assert_allclose(last["score"], -MODEL.conditional_log_density(rows, SITES))
    np.testing.assert_allclose(last["margins_score"], -stats.invweibull.logpdf(rows[:, 4], 1))


@pytest.mark.parametrize("model", [MODEL, mj.Inverted(MODEL)], ids=["max-stable", "inverted"])
def test_exceedances_are_uniform_given_that_they_are_above(model):
    z = np.asarray(mj.simulate(jax.random.key(1), model, SITES, 4000))
    checks = mj.leave_one_out(model, z, SITES, threshold=0.8, neighbours=2).xs(0, level="site")
    assert checks["pit"].notna().equals(checks["z"] > -1 / np.log(0.8))
    assert stats.kstest(checks["pit"].dropna(), "uniform").pvalue > 1e-3
    expected = mj.log_score(model, z, SITES, [0], neighbours=2, by_replicate=True, threshold=0.8)
    np.testing.assert_allclose(checks["score"], expected, atol=1e-8)


def test_margins_put_the_score_on_the_scale_of_the_data(corner, raw, stepwise):
    checks, own = mj.leave_one_out(stepwise, raw, corner[1], neighbours=1), stepwise.margins
    densities = stats.genextreme.logpdf(raw, -own.shape, own.loc, own.scale)
    np.testing.assert_allclose(checks["margins_score"], -densities[raw.notna()])
    carried = mj.leave_one_out(stepwise, raw, corner[1], neighbours=1, carried=True)
    site = raw.columns[0]
    others = mj.fit_gev(raw.drop(columns=site), corner[1][1:], loc="x", scale="1", shape="1")
    expected = others.at(corner[1][:1]).to_frechet(raw[[site]].dropna())[site]
    np.testing.assert_allclose(carried["z"].xs(site, level="site"), expected, rtol=1e-4)


def test_the_score_compares_designs_which_clic_cannot():
    fits = {
        "pairs": mj.fit(MODEL, Z, mj.pairwise(SITES)),
        "censored": mj.fit(MODEL, Z, mj.censored(mj.pairwise(SITES), 0.5)),
        "weak": mj.fit(mj.Logistic(0.9), Z, mj.vecchia(SITES, 2), bounds={"alpha": (0.85, 1)}),
    }
    with pytest.raises(ValueError, match="different thresholds"):
        mj.compare(fits)
    table = mj.compare(fits, Z)
    assert table.index[-1] == "weak" and table["difference"]["weak"] > 5 * table["stderr"]["weak"]
    checks = [mj.leave_one_out(fits[name], Z, SITES, threshold=0.5) for name in table.index]
    np.testing.assert_allclose(table["score"], [own["score"].mean() for own in checks])
    behind = (checks[-1]["score"] - checks[0]["score"]).groupby(level=0).mean()
    assert table["stderr"]["weak"] == pytest.approx(behind.sem())


def test_what_cannot_be_left_out_is_refused():
    with pytest.raises(ValueError, match="part of that risk"):
        mj.leave_one_out(mj.Pareto(MODEL), Z, SITES)
    with pytest.raises(ValueError, match="needs those of fit_gev"):
        mj.leave_one_out(MODEL, Z, SITES, carried=True)


@pytest.mark.slow
def test_the_swiss_stations_fall_in_their_intervals(shared):
    files = (shared / f"data/swiss_rain_{part}.csv" for part in ("maxima", "sites"))
    maxima, sites = (pd.read_csv(file, index_col=0) for file in files)
    model, margins = mj.BrownResnick(mj.PowerVariogram(20.0, 1.0)), mj.fit_gev(maxima, sites)
    fit = mj.fit(model, maxima, mj.vecchia(sites, 3), margins=margins, joint=False)
    checks = mj.leave_one_out(fit, maxima, sites)
    assert 0.87 < checks["pit"].between(0.05, 0.95).mean() < 0.93
    assert checks["score"].mean() < checks["margins_score"].mean() - 0.3
