"""`predict`, against kriging, closed forms and `conditional_cdf`."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import genextreme, norm

import maxjax as mj
from maxjax.prediction.quantiles import invert

WANTED = np.array([0.05, 0.5, 0.95])
SITES = np.random.default_rng(0).uniform(0, 10, (12, 2))
NEW = np.random.default_rng(1).uniform(0, 10, (5, 2))
Z = -1 / np.log(np.random.default_rng(2).uniform(0.2, 0.9, 12))


def reached(model, z, sites, point, quantiles):
    rows = [[*z, quantile] for quantile in quantiles]
    return model.conditional_cdf(rows, np.vstack([sites, point]))


def test_a_gaussian_field_is_kriged_from_the_four_most_correlated_sites():
    kernel, z = mj.Anisotropic(mj.Exponential(4.0), 0.2, 0.5), np.log(Z)
    z[3], wanted = np.nan, np.linspace(0.001, 0.999, 9)
    found = mj.predict(mj.Gaussian(kernel), z, SITES, NEW, quantiles=wanted, levels=0.3)
    rho, nearest = np.array(kernel.matrix(np.vstack([SITES, NEW]))), []
    for i, row in enumerate(found.to_numpy(), 12):
        best = np.argsort(np.where(np.isnan(z), 0, -rho[i, :12]))[:4]
        weights = np.linalg.solve(rho[np.ix_(best, best)], rho[i, best])
        law = norm(weights @ z[best], np.sqrt(1 - weights @ rho[i, best]))
        np.testing.assert_allclose(row, [*law.ppf(wanted), law.sf(0.3)], atol=1e-6)
        nearest.append(set(best) == set(cdist(NEW, SITES)[i - 12].argsort()[:4]))
    assert not all(nearest)


@pytest.mark.parametrize("smoothness", [0.3, 1.9])
def test_one_site_gives_the_closed_form_of_husler_and_reiss(smoothness):
    model = mj.BrownResnick(mj.PowerVariogram(2.0, smoothness))
    h = np.array([1e-4, 0.1, 2.0, 50.0])
    a, wanted = np.sqrt(2 * (h[:, None] / 2) ** smoothness), [1e-4, 0.5, 0.9999]
    for z in (0.1, 2.0, 1e6):
        q = mj.predict(model, [z], [0.0], h, quantiles=wanted).to_numpy()
        first, second = norm.cdf(a / 2 + np.log(q / z) / a), norm.cdf(a / 2 - np.log(q / z) / a)
        cdf = first * np.exp((1 - first) / z - second / q)
        np.testing.assert_allclose(norm.ppf(cdf), [norm.ppf(wanted)] * 4, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (mj.Tukey(mj.Exponential(4.0), 0.5, 1.5), 1),
        (mj.Smith(4 * np.eye(2)), 2),
        (mj.BrownResnick(mj.PowerVariogram(3.0, 2.0)), 2),
        (mj.Inverted(mj.Logistic(0.5)), 4),
        (mj.Pareto(mj.Logistic(0.5), "mean"), 4),
        pytest.param(mj.BrownResnick(mj.PowerVariogram(3.0, 1.0)), 4, marks=pytest.mark.slow),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_family_is_given_as_many_sites_as_it_has_a_density_for(model, count):
    found = mj.predict(model, Z, SITES, NEW).to_numpy()
    for point, row, near in zip(NEW, found, cdist(NEW, SITES).argsort()[:, :count], strict=True):
        np.testing.assert_allclose(
            reached(model, Z[near], SITES[near], point, row), WANTED, 0, 2e-5
        )


def test_a_site_in_line_with_the_others_is_passed_over():
    model, sites = mj.Smith(4 * np.eye(2)), np.array([[0.0, 0], [1, 0], [0, 2]])
    row = mj.predict(model, Z[:3], sites, [[0.4, 0.0]]).iloc[0]
    np.testing.assert_allclose(reached(model, Z[:3:2], sites[::2], [0.4, 0], row), WANTED, 0, 1e-6)


def test_other_numbers_of_sites_compile_nothing(power, compiles):
    mj.predict(power, Z[:2], SITES[:2], NEW)
    compiles.clear()
    mj.predict(power, np.where(np.arange(12) % 6, np.nan, Z), SITES, np.tile(NEW, (60, 1)) * 1.1)
    mj.predict(power, Z[:2], SITES[:2], np.random.default_rng(0).random((300, 2)), quantiles=0.3)
    assert compiles == []


@pytest.mark.parametrize("sign", [1, -1])
def test_margins_give_the_scale_of_the_data(corner, raw, sign):
    sites, model, row = corner[1], mj.Logistic(0.5), sign * raw.dropna().iloc[0]
    margins = mj.fit_gev(sign * raw, sites, loc="x", scale="1", shape="1", minima=sign < 0)
    new = pd.DataFrame({"x": [1.4, 1.4, 1.4, sites.x.iloc[0]], "y": [1.2] * 3 + [sites.y.iloc[0]]})
    plain = mj.predict(model, margins.to_frechet(row), sites, new).iloc[0]
    loc, scale, shape = margins.at(new).to_frame().iloc[0, :3]
    expected = sign * genextreme.ppf(np.exp(-1 / plain), -shape, sign * loc, scale)
    levels = [expected[2], -sign * 1e4, sign * 1e9, row.iloc[0] - sign]
    found = mj.predict(model, row, sites, new, margins=margins, levels=levels)
    np.testing.assert_allclose(found.iloc[0, :3], expected[::sign], 1e-6)
    np.testing.assert_allclose(found["probability"], [0.05, 1, 0, 1], atol=1e-6)
    assert (found.iloc[3, :3] == row.iloc[0]).all()


def test_inversion_survives_steps_and_flats():
    def cdfs(terms, x):
        return np.where(terms[:, None], 0.3 * norm.cdf(x, -40) + 0.7 * (x > 5), 0.1 + 0.9 * (x > 0))

    found = invert(cdfs, WANTED, np.zeros(2), np.ones(2))
    np.testing.assert_allclose(found, [[-100, 0, 0], [norm.ppf(1 / 6, -40), 5, 5]], atol=1e-5)


def test_bad_input_is_named(power):
    for message, options in {
        "quantiles must be probabilities": {"quantiles": [5, 95]},
        "from 1e-6": {"quantiles": 1.0},
        "levels must be one finite number": {"levels": [1.0, 2.0]},
    }.items():
        with pytest.raises(ValueError, match=message):
            mj.predict(power, Z, SITES, NEW, **options)
