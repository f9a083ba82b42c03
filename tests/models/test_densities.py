"""Densities against reference values, and the properties that every family's must have.

Each family and number of sites compiles once: every call here evaluates `ROWS` rows.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import maxjax as mj

CASES = json.loads((Path(__file__).parents[1] / "reference" / "densities.json").read_text())
ROWS = 256


def correlation(p):
    return mj.PoweredExponential(p["range"], p["smoothness"])


FAMILIES = {
    "brown_resnick": lambda p: mj.BrownResnick(mj.PowerVariogram(p["range"], p["smoothness"])),
    "geometric": lambda p: mj.GeometricGaussian(correlation(p), 3.0),
    "extremal_t": lambda p: mj.ExtremalT(correlation(p), p["df"]),
    "schlather": lambda p: mj.Schlather(correlation(p)),
    "smith": lambda p: mj.Smith([[2.0, 0.5], [0.5, 1.0]]),
    "logistic": lambda p: mj.Logistic(0.6),
    "tukey": lambda p: mj.Tukey(correlation(p), p["a"], p["b"]),
}
ORDINARY = {"range": 3.0, "smoothness": 1.2, "df": 2.5, "a": -0.4, "b": 1.5}
SIZES = {"tukey": [2], "smith": [2, 3], "geometric": [2], "schlather": [2, 3]}


def cases(families):
    slow = {("brown_resnick", 4), ("brown_resnick", 5), ("extremal_t", 4), ("extremal_t", 5)}
    # These run the code of the two families above, and would compile it again.
    slow |= {("schlather", 3), ("smith", 3)}
    return [
        pytest.param(family, size, marks=[pytest.mark.slow] * ((family, size) in slow))
        for family in families
        for size in SIZES.get(family, [2, 3, 4, 5])
    ]


every_family = pytest.mark.parametrize(("family", "size"), cases(FAMILIES))


def draw(family, size):
    rng = np.random.default_rng(size)
    z = np.exp(rng.gumbel(size=(ROWS, 1)) + 0.7 * rng.normal(size=(ROWS, size)))
    return FAMILIES[family](ORDINARY), z, rng.uniform(0, 3, (size, 2))


@pytest.mark.parametrize(("family", "size"), cases(["brown_resnick", "extremal_t", "tukey"]))
def test_reference_values(family, size):
    chosen = [case for case in CASES if case["model"] == family and len(case["z"]) == size]
    assert len(chosen) >= 16
    for case in chosen:
        model, z = FAMILIES[family](case), np.tile(case["z"], (ROWS, 1))
        error = 1e-3 if case["regime"] in ("outlier", "misfit") else 1e-6
        for method in ("exponent", "log_density"):
            value = getattr(model, method)(z, case["coords"])
            assert value[0] == pytest.approx(case[method], rel=error, abs=error), (method, case)


@every_family
def test_exponent_is_homogeneous_and_within_its_bounds(family, size):
    model, z, sites = draw(family, size)
    exponent = model.exponent(z, sites)
    np.testing.assert_allclose(model.exponent(7.3 * z, sites) * 7.3, exponent, rtol=1e-7)
    assert (exponent >= (1 / z).max(axis=1) * (1 - 1e-7)).all()
    assert (exponent <= (1 / z).sum(axis=1)).all()


@every_family
def test_order_of_sites_does_not_matter(family, size):
    model, z, sites = draw(family, size)
    order = np.roll(np.arange(size)[::-1], size // 3)
    np.testing.assert_allclose(
        model.log_density(z[:, order], sites[order]), model.log_density(z, sites), 1e-6, 1e-6
    )


@every_family
def test_nan_leaves_the_site_out(family, size):
    model, z, sites = draw(family, size)
    for site in range(size):
        gappy, kept = z.copy(), np.arange(size) != site
        gappy[:, site] = np.nan
        for method in (model.log_density, model.exponent):
            np.testing.assert_allclose(
                method(gappy, sites), method(z[:, kept], sites[kept]), 1e-6, 1e-6
            )
    gappy[:, 1:] = np.nan
    frechet = -1 / z[:, 0] - 2 * np.log(z[:, 0])
    np.testing.assert_allclose(model.log_density(gappy, sites), frechet, 1e-9, 1e-9)
    np.testing.assert_allclose(model.log_density(z * np.nan, sites), 0, atol=1e-12)


@every_family
def test_conditional_density_integrates_to_one(family, size):
    model, z, sites = draw(family, size)
    # On each side of the first site's value, where Tukey's density is singular.
    u, step = np.linspace(-3, 2.7, 4 * ROWS, retstep=True)
    gap = np.exp(u - np.exp(-u)) * 3
    total = 0.0
    for sign, part in np.ndindex(2, 4):
        rows, grid = slice(part * ROWS, (part + 1) * ROWS), np.tile(z[0], (ROWS, 1))
        grid[:, -1] = z[0, 0] * np.exp((-1) ** sign * gap[rows])
        density = np.exp(model.conditional_log_density(grid, sites))
        total += np.sum(density * grid[:, -1] * (gap * (1 + np.exp(-u)))[rows]) * step
    assert total == pytest.approx(1, abs=2e-6)


@every_family
def test_wild_data_have_a_finite_density(family, size):
    model, _, sites = draw(family, size)
    z = np.exp(np.random.default_rng(0).uniform(-4, 14, (ROWS, size)))
    for scale in (1e-2, 1, 1e3):
        assert np.isfinite(model.log_density(z, sites * scale)).all()
