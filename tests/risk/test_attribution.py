"""`attribution`, and the links of the margins, against fits and probabilities from SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import genextreme

import maxjax as mj
from benchmarks import climate

GMST = np.linspace(0, 1.2, 120)
U = np.random.default_rng(0).random(120)
NOW, THEN = {"gmst": 1.2}, {"gmst": 0.0}
LAWS = {
    "shift": ({"loc": "gmst"}, lambda p, g: genextreme(-p[3], p[0] + p[1] * g, p[2])),
    "log scale": (
        {"scale": "gmst", "scale_link": "log"},
        lambda p, g: genextreme(-p[3], p[0], p[2] * np.exp(p[1] * g / 5)),
    ),
    "scaling": (
        {"scaling": "gmst"},
        lambda p, g: genextreme(-p[3], *np.multiply.outer([p[0], p[2]], np.exp(p[1] * g / 10))),
    ),
}
TRUTH = [30.0, 2.0, 5.0, 0.1]


def fitted(y, **options):
    return mj.fit_gev(np.reshape(y, (120, -1)), covariates={"gmst": GMST}, **options)


@pytest.mark.parametrize("name", LAWS)
def test_one_site_agrees_with_scipy(name, reloaded):
    options, law = LAWS[name]
    y = law(TRUTH, GMST).ppf(U)
    best = minimize(lambda p: -law(p, GMST).logpdf(y).sum(), TRUTH, method="Nelder-Mead", tol=1e-10)
    margins, now, then = reloaded(fitted(y, **options)), law(best.x, 1.2), law(best.x, 0.0)
    assert margins.log_likelihood == pytest.approx(-best.fun)
    level = now.isf(1 / 50)
    expected = 1 / 50 / then.sf(level), level - then.isf(1 / 50)
    for event in {"period": 50}, {"levels": level}:
        row = mj.attribution(margins, NOW, THEN, **event).iloc[0]
        assert (row.probability_ratio, row.intensity_change) == pytest.approx(expected, rel=1e-4)
    steps, at = 1e-3 * np.eye(4), lambda p: law(p, GMST).logpdf(y).sum()
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * at(best.x + s * a + t * b) for s, t in signs) / 4e-6 for a in steps]
        for b in steps
    ]
    error = np.sqrt(np.linalg.inv(-np.array(hessian))[3, 3])
    assert margins.stderr["shape"].item() == pytest.approx(error, rel=1e-3)


def test_a_shift_has_the_interval_of_its_coefficient_and_minima_mirror_maxima():
    y = LAWS["shift"][1](TRUTH, GMST).ppf(U)
    row = mj.attribution(margins := fitted(y, loc="gmst"), NOW, THEN, period=20).iloc[0]
    ends = row.intensity_change_lower, row.intensity_change_upper
    assert ends == pytest.approx(1.2 * np.array(margins.conf_int()["loc[gmst]"]), abs=0.02)
    cold = mj.attribution(fitted(-y, loc="gmst", minima=True), NOW, THEN, period=20).iloc[0]
    assert cold.iloc[:3].tolist() == pytest.approx(row.iloc[:3].tolist(), rel=0.02)
    assert cold.intensity_change_lower == pytest.approx(-row.intensity_change_upper, abs=0.02)


def test_copies_of_a_site_narrow_nothing_and_independent_sites_do():
    def width(u):
        margins = fitted(genextreme.ppf(u, 0, 30 + 2 * GMST[:, None]), loc="site + gmst", shape="1")
        row = mj.attribution(margins, NOW, THEN, period=20).iloc[0]
        return row.intensity_change_upper - row.intensity_change_lower

    copies = [width(U[:, None].repeat(count, 1)) for count in (2, 16)]
    assert copies[0] == pytest.approx(copies[1], rel=0.01)
    assert width(np.random.default_rng(1).random((120, 16))) < copies[1] / 3


def test_an_event_beyond_the_old_endpoint_has_a_lower_bound():
    margins = fitted(genextreme.ppf(U, 0.3, 30 + GMST), loc="gmst")
    with pytest.warns(mj.MarginsWarning, match="infinite.*lower bound"):
        row = mj.attribution(margins, NOW, THEN, period=40).iloc[0]
    assert row.probability_ratio == row.probability_ratio_upper == np.inf
    assert 10 < row.probability_ratio_lower < np.inf
    with pytest.warns(mj.MarginsWarning, match="in either climate"):
        assert mj.attribution(margins, NOW, THEN, levels=99).probability_ratio.isna().all()


def test_a_joint_fit_estimates_a_scaling_and_a_log_scale(corner, power):
    z, sites, pairs = corner
    maxima = (30 + 5 * np.log(z)) * np.exp(0.3 * GMST[::2, None])
    options = {"loc": "1", "scale": "1", "shape": "1", "scale_link": "log", "scaling": "gmst"}
    margins = mj.fit_gev(maxima, sites, covariates={"gmst": GMST[::2]}, **options)
    fit = mj.fit(power, maxima, pairs, margins=margins)
    assert (
        fit.converged and abs(fit.params["scaling[gmst]"] - 0.3) < 3 * fit.stderr["scaling[gmst]"]
    )
    own = fit.margins.internals
    for step in 1e-4 * np.eye(4):
        moved = (own.changed(coefficients=own.coefficients + side * step) for side in (1, -1))
        above, below = (
            mj.log_likelihood(fit.model, maxima, pairs, margins=mj.margins.margins_on(one))
            for one in moved
        )
        assert abs(above - below) < 0.05 * (2 * fit.log_likelihood - above - below) + 1e-5
    assert mj.attribution(fit, NOW, THEN, period=10).probability_ratio_lower.min() > 1


@pytest.mark.parametrize(
    ("options", "climates", "message"),
    [
        ({}, (NOW, THEN), "do not change with the climate"),
        ({"loc": "gmst"}, ({"year": 2020}, THEN), "factual must be a dict with a value for gmst"),
        ({"loc": "gmst"}, (NOW, THEN), "either as a return period"),
    ],
)
def test_bad_input(options, climates, message):
    with pytest.raises(ValueError, match=message):
        mj.attribution(fitted(genextreme.ppf(U, 0), **options), *climates)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::maxjax.MarginsWarning")
@pytest.mark.parametrize("study", [climate.attribution, climate.kriging])
def test_intervals_cover(study):
    table = pd.DataFrame(map(study, range(40))).filter(like="covers")
    assert table.mean().min() > 0.8 and 0.9 < table.mean(axis=None) < 0.99
