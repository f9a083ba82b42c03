import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxjax as mj


@pytest.fixture(scope="module")
def maxima(raw):
    return raw


def joint(model, maxima, sites, design, minima=False, **options):
    margins = mj.fit_gev(maxima, sites, loc="x", scale="1", shape="1", minima=minima)
    return mj.fit(model, maxima, design, margins=margins, **{"sensitivity": "outer"} | options)


@pytest.fixture(scope="module")
def best(corner, power, maxima):
    return joint(power, maxima, *corner[1:])


def by_scipy(values, power, maxima, sites, design):
    """The joint log-likelihood, with the change of variable written out by SciPy's GEV."""
    length, smoothness, intercept, slope, scale, shape = values
    law = stats.genextreme(-shape, intercept + slope * sites.x.to_numpy(), scale)
    z = -1 / law.logcdf(maxima.to_numpy())
    jacobian = np.nansum(law.logpdf(maxima.to_numpy()) + 2 * np.log(z) + 1 / z)
    model = mj.replace(power, range=length, smoothness=smoothness)
    return float(mj.log_likelihood(model, z, design)) + (len(sites) - 1) * jacobian


def test_maximises_the_likelihood_of_the_raw_maxima(corner, power, maxima, best):
    assert best.converged and best.names[2:4] == ("loc[Intercept]", "loc[x]")
    arguments = power, maxima, *corner[1:]
    assert by_scipy(best.estimates, *arguments) == pytest.approx(best.log_likelihood, abs=1e-6)
    at_estimates = mj.log_likelihood(best, maxima, corner[2], margins=best.margins)
    assert at_estimates == pytest.approx(best.log_likelihood, abs=1e-6)
    errors = np.sqrt(np.diag(best.cov))
    for step in 0.01 * np.vstack([np.diag(errors), -np.diag(errors)]):
        assert by_scipy(best.estimates + step, *arguments) < best.log_likelihood
    assert (abs(best.estimates - [0, 0, 20, 2, 5, 0.1])[2:] < 3 * errors[2:]).all()
    table = best.margins.coefficients
    np.testing.assert_allclose(table.to_numpy().T, [best.estimates[2:], errors[2:]])


@pytest.mark.slow
def test_the_hessian_covers_all_parameters(corner, power, maxima):
    fit = joint(power, maxima, *corner[1:], sensitivity="hessian")
    for step in np.random.default_rng(1).normal(size=(3, 6)) * 1e-2 * np.sqrt(np.diag(fit.cov)):
        sides = [by_scipy(fit.estimates + s, power, maxima, *corner[1:]) for s in (step, -step)]
        fall = 2 * fit.log_likelihood - sum(sides)
        assert step @ fit.sensitivity @ step == pytest.approx(fall, rel=1e-3)
    # Its margins carry their joint error, so a second step on them has the same covariance.
    again = mj.godambe(fit, maxima, corner[2], margins=fit.margins)
    np.testing.assert_allclose(again.cov, fit.cov[:2, :2], rtol=1e-4)


def test_units_offsets_and_the_order_of_sites_do_not_matter(corner, power, maxima, best):
    sites = 1000 * corner[1] + 7e5
    fit = joint(power, maxima / 1e4, sites, mj.pairwise(sites[::-1]))
    assert fit.status is mj.Status.CONVERGED
    np.testing.assert_allclose(fit.margins.loc * 1e4, best.margins.loc, rtol=1e-4)
    assert fit.margins.log_likelihood - maxima.count().sum() * np.log(1e4) == pytest.approx(
        best.margins.log_likelihood, abs=1e-2
    )
    assert fit.stderr["smoothness"] == pytest.approx(best.stderr["smoothness"], rel=1e-3)


@pytest.mark.slow
def test_minima_and_a_fixed_or_bounded_coefficient(corner, power, maxima, best):
    options = {"fixed": "scale[Intercept]", "bounds": {"shape[Intercept]": (0.3, None)}}
    fit = joint(power, -maxima, *corner[1:], minima=True, **options)
    assert fit.status is mj.Status.AT_BOUND and fit.params["shape[Intercept]"] == 0.3
    assert "scale[Intercept]" not in fit.names
    values = fit.margins.coefficients.estimate.to_numpy() * [-1, -1, 1, 1]
    expected = by_scipy([*fit.estimates[:2], *values], power, maxima, *corner[1:])
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)


def test_is_saved_with_its_margins(best, tmp_path):
    best.save(tmp_path / "fit.json")
    loaded = mj.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.margins.coefficients, best.margins.coefficients)


def test_its_raw_maxima_are_not_scored_as_unit_frechet(corner, maxima, best):
    with pytest.raises(ValueError, match="estimated its margins"):
        mj.log_score(best, maxima, corner[1], [0], neighbours=1)


def test_margins_that_do_not_suit_the_data_are_refused(corner, power, maxima):
    _, sites, design = corner
    margins = mj.fit_gev(maxima, sites, loc="x", scale="1", shape="1")
    with pytest.raises(ValueError, match="outside the support"):
        mj.fit(power, maxima - 1000, design, margins=margins)
    with pytest.raises(ValueError, match="every coefficient"):
        mj.fit(power, maxima, design, margins=margins, fixed=list(margins.coefficients.index))
    with pytest.raises(ValueError, match="same sites"):
        mj.fit(power, maxima.to_numpy()[:, :5], mj.pairwise(sites.to_numpy()[:5]), margins=margins)
