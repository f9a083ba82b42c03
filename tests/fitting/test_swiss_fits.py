"""Fits to the Swiss rain, against SpatialExtremes 2.1-0 and direct quadrature."""

import numpy as np
import pandas as pd
import pytest

import maxjax as mj


def row(name, model, fixed, height, clic, marks=pytest.mark.slow, **estimates):
    return pytest.param(model, fixed, height, clic, estimates, id=name, marks=marks)


TABLE = [
    row(
        "brown-resnick",
        *(lambda: mj.BrownResnick(mj.PowerVariogram(10, 1)), (), -601660.303, 1203938.0, ()),
        range=(20.6523, 1.915),
        smoothness=(0.65550, 0.04518),
    ),
    row(
        "geometric-gaussian",
        *(lambda: mj.GeometricGaussian(mj.Matern(700, 1), 1), "range", -601663.270, 1203943.4),
        variance=(10.897, 2.347),
        smoothness=(0.33180, 0.02299),
    ),
    row(
        "extremal-t-matern",
        *(lambda: mj.ExtremalT(mj.Matern(700, 1), 2), "range", -600689.494, 1201996.8),
        smoothness=(0.28333, 0.02013),
        df=(6.4351, 1.182),
    ),
    row(
        "extremal-t-powered",
        *(lambda: mj.ExtremalT(mj.PoweredExponential(10, 1), 2), (), -600524.355, 1201791.0),
    ),
    row(
        "schlather-powered",
        *(lambda: mj.Schlather(mj.PoweredExponential(10, 1)), (), -602931.929, 1206354.8),
        range=(25.600, 4.896),
        smoothness=(0.99601, 0.1710),
    ),
    row("schlather-matern", lambda: mj.Schlather(mj.Matern(10, 1)), (), -602930.517, 1206336.8),
    row(
        "schlather-cauchy",
        *(lambda: mj.Schlather(mj.Cauchy(10, 1)), "smoothness", -603263.458, 1206703.1),
        range=(16.0725, 1.671),
    ),
    row("smith", lambda: mj.Smith(100 * np.eye(2)), (), -612071.044, 1224198.2),
]


@pytest.mark.parametrize(("model", "fixed", "height", "clic", "estimates"), TABLE)
def test_reaches_spatial_extremes(swiss, model, fixed, height, clic, estimates):
    fit = mj.fit(model(), swiss[0], swiss[2], fixed=fixed, sensitivity="outer")
    assert fit.status is mj.Status.CONVERGED
    # The listed values have three decimals, and their optimiser stops a little early.
    assert height - 5e-4 <= fit.log_likelihood < height + 0.5
    assert fit.clic == pytest.approx(clic, abs=2)
    for name, expected in estimates.items():
        assert (fit.params[name], fit.stderr[name]) == pytest.approx(expected, rel=5e-3)


def test_errors_with_the_hessian(swiss):
    model = mj.BrownResnick(mj.PowerVariogram(20.6523, 0.65550))
    errors = mj.godambe(model, swiss[0], swiss[2]).stderr
    assert errors == pytest.approx({"range": 3.164, "smoothness": 0.06630}, rel=1e-3)
    assert mj.fit(model, swiss[0], swiss[2]).clic == pytest.approx(1204215.7, abs=2)


@pytest.mark.slow
def test_vecchia_of_order_3(swiss, power):
    design = mj.vecchia(swiss[1], 3, ordering="coordinate")
    fit = mj.fit(power, swiss[0], design, sensitivity="outer")
    assert fit.log_likelihood == pytest.approx(-6240.238663, abs=1e-5)
    assert fit.params == pytest.approx({"range": 20.7703, "smoothness": 0.572935}, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "height", "estimates"),
    [
        (None, -600595.9, {"smoothness": 0.345, "a": -2.218, "b": 10.199}),
        ({"a": (0, None)}, -600626.7, {"smoothness": 0.394, "a": 0.731, "b": 1.074}),
    ],
)
def test_both_tukey_optima(swiss, bounds, height, estimates):
    model = mj.Tukey(mj.Matern(700, 0.5), 0.2, 1.0)
    fit = mj.fit(model, swiss[0], swiss[2], fixed="range", bounds=bounds, sensitivity="outer")
    assert fit.converged and fit.log_likelihood >= height - 0.05
    assert fit.params == pytest.approx(estimates, rel=0.02)


@pytest.mark.slow
def test_jointly_with_the_margins(swiss, shared, power):
    maxima = pd.read_csv(shared / "data/swiss_rain_maxima.csv", index_col=0)
    margins = mj.fit_gev(maxima, swiss[1], loc="x + y", scale="x + y", shape="1")
    fit = mj.fit(power, maxima, swiss[2], margins=margins, sensitivity="outer")
    assert fit.converged and fit.log_likelihood >= -1120557.7
    assert len(fit.stderr) == 9 and np.isfinite(fit.cov).all()
