"""Censored, inverted, Pareto and conditional values, against references and closed forms."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import maxjax as mj

CASES = json.loads((Path(__file__).parents[1] / "reference" / "exceedances.json").read_text())
SITES = np.array([[0.0, 0.0], [1.0, 0.3], [0.2, 1.4]])
KERNEL = mj.PoweredExponential(3.0, 1.2)
MODELS = {
    "brown_resnick": (mj.BrownResnick(mj.PowerVariogram(3.0, 1.2)), 3),
    "schlather": (mj.Schlather(KERNEL), 2),
    "smith": (mj.Smith([[2.0, 0.5], [0.5, 1.0]]), 2),
    "logistic": (mj.Logistic(0.6), 3),
    "tukey": (mj.Tukey(KERNEL, -0.4, 1.5), 2),
    "inverted": (mj.Inverted(mj.Logistic(0.6)), 3),
    "pareto": (mj.Pareto(mj.Logistic(0.6), "mean"), 3),
}
every_size = pytest.mark.parametrize(
    ("family", "size"),
    [
        pytest.param(family, size, marks=[pytest.mark.slow] * (size > most))
        for family, most in [("brown_resnick", 3), ("extremal_t", 2)]
        for size in sorted({len(case["z"]) for case in CASES if case["model"] == family})
    ],
)


def model_of(case):
    if case["model"] == "brown_resnick":
        return mj.BrownResnick(mj.PowerVariogram(case["range"], case["smoothness"]))
    return mj.ExtremalT(mj.PoweredExponential(case["range"], case["smoothness"]), case["df"])


def chosen(family, size):
    for case in CASES:
        if case["model"] == family and len(case["z"]) == size:
            yield case, 1e-3 if case["regime"] in ("outlier", "misfit") else 1e-6


@every_size
def test_conditional_cdf_and_intensity_meet_the_reference(family, size):
    for case, error in chosen(family, size):
        for method in ("conditional_cdf", "log_intensity"):
            value = getattr(model_of(case), method)(case["z"], case["coords"])
            assert value == pytest.approx(case[method], rel=error, abs=error), (method, case)


@pytest.mark.parametrize("name", MODELS)
def test_the_conditional_density_is_the_slope_of_the_conditional_cdf(name):
    model, size = MODELS[name]
    z, step = np.exp(np.random.default_rng(0).normal(0.5, 0.6, (8, size))), 1e-5 * np.eye(size)[-1]
    above, below = (model.conditional_cdf(z + s, SITES[:size]) for s in (step, -step))
    density = np.exp(model.conditional_log_density(z, SITES[:size]))
    np.testing.assert_allclose((above - below) / 2e-5, density, 1e-5, 1e-8)
    z[:, -1] = 1e12
    np.testing.assert_allclose(model.conditional_cdf(z, SITES[:size]), 1, atol=1e-6)


def test_the_conditional_cdf_is_differentiable():
    model, z = MODELS["brown_resnick"][0], np.array([1.3, 2.5])
    slope = jax.grad(model.conditional_cdf)(z, SITES[:2])[-1]
    assert np.log(slope) == pytest.approx(model.conditional_log_density(z, SITES[:2]), abs=1e-9)


def test_the_gaussian_conditional_cdf_is_kriging():
    rho, z = np.asarray(KERNEL.matrix(SITES)), np.array([0.3, -1.0, 0.4])
    weights = np.linalg.solve(rho[:2, :2], rho[2, :2])
    expected = stats.norm.cdf(z[2], weights @ z[:2], np.sqrt(1 - weights @ rho[2, :2]))
    assert mj.Gaussian(KERNEL).conditional_cdf(z, SITES) == pytest.approx(expected, abs=1e-12)


def test_the_intensity_of_many_sites_is_gaussian_and_skips_gaps():
    rng = np.random.default_rng(0)
    model, sites = MODELS["brown_resnick"][0], rng.uniform(0, 5, (12, 2))
    z = np.exp(rng.normal(size=(3, 12)))
    z[1, [0, 5]] = np.nan
    for row, value in zip(z, model.log_intensity(z, sites), strict=True):
        x, gamma = row[row > 0], np.asarray(model.variogram.matrix(sites[row > 0]))
        last, cov = gamma[-1, :-1], (gamma[-1] + gamma[-1][:, None] - gamma)[:-1, :-1]
        normal = stats.multivariate_normal.logpdf(np.log(x[:-1] / x[-1]) + last, cov=cov)
        assert value == pytest.approx(normal - np.log(x).sum() - np.log(x[-1]), abs=1e-9)


def test_wrappers_refuse_what_they_cannot_wrap():
    with pytest.raises(ValueError, match="needs a max-stable model"):
        mj.Inverted(mj.Gaussian(KERNEL))
    with pytest.raises(ValueError, match="are 0 at some sites"):
        mj.Pareto(mj.Schlather(KERNEL), "mean")
    with pytest.raises(ValueError, match='risk must be "max" or "mean"'):
        mj.Pareto(mj.Logistic(0.5), "sum")
