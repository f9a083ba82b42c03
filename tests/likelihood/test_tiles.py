"""Concrete inputs go through tiles and NumPy, and traced ones through JAX alone. They agree."""

import equinox as eqx
import jax
import numpy as np
import pytest

import maxjax as mj
from maxjax.likelihood import information_at, likelihood_of, tiles

POWER = mj.BrownResnick(mj.PowerVariogram(3.0, 1.2))
ANISOTROPIC = mj.BrownResnick(mj.Nugget(mj.Anisotropic(mj.PowerVariogram(3, 1), 1.5, 0.3), 0.1))
slow = pytest.mark.slow


def assert_alike(found, expected, tolerance):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.max(np.abs(theirs)))


@pytest.mark.parametrize(
    ("model", "order", "fixed"),
    [
        (ANISOTROPIC, 2, "ratio"),
        (mj.Smith([[4.0, 1.0], [1.0, 3.0]]), 2, ()),
        pytest.param(mj.ExtremalT(mj.Exponential(4.0), 3.0), 2, (), marks=slow),
        pytest.param(mj.Logistic(0.6), 3, (), marks=slow),
        pytest.param(mj.Tukey(mj.Exponential(4.0), 0.3, 1.2), 2, "b", marks=slow),
        pytest.param(mj.Schlather(mj.Matern(4.0, 0.8)), 2, (), marks=slow),
        pytest.param(POWER, 3, (), marks=slow),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, mj.MaxStable) else None,
)
def test_values_and_scores_equal_the_traced_ones(corner, model, order, fixed):
    z, sites = corner[0][:37].copy(), corner[1]
    z[np.random.default_rng(0).random(z.shape) < 0.1] = np.nan
    z[3], z[5, :4] = np.nan, 1.5
    likelihood = likelihood_of(model, z, design := mj.vecchia(sites, order), fixed=fixed)
    values = likelihood.free.values(model)
    assert likelihood.is_tiled
    traced = eqx.filter_jit(lambda likelihood, at: likelihood.evaluate(at, 1, 0.01))
    assert_alike(likelihood.evaluate(values, 1, 0.01), traced(likelihood, values), 1e-9)
    assert mj.log_likelihood(model, z, design) == pytest.approx(
        likelihood.local(values).value, 1e-12
    )


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        ({"loc": "x + y", "scale": "1", "shape": "1"}, {"fixed": ["loc[y]", "smoothness"]}),
        pytest.param({"minima": True}, {}, marks=slow),
        pytest.param({"shape": "1"}, {"joint": False}, marks=slow),
        pytest.param(None, {}, marks=slow),
    ],
    ids=["surfaces", "by site", "two steps", "ranks"],
)
def test_errors_with_margins_equal_the_traced_ones(corner, raw, formulas, options):
    sites = corner[1][:6]
    maxima = raw[sites.index] * (-1 if formulas and "minima" in formulas else 1)
    margins = "ranks" if formulas is None else mj.fit_gev(maxima, sites, **formulas)
    likelihood = likelihood_of(POWER, maxima, mj.vecchia(sites, 2), margins=margins, **options)
    values = likelihood.free.values(POWER)
    if likelihood.coefficients is not None:
        values = np.append(values, likelihood.margins.coefficients[likelihood.coefficients.chosen])

    def everything(likelihood, values):
        local = likelihood.local(values)
        return local, information_at(likelihood, values, "hessian", local)

    found, expected = everything(likelihood, values), eqx.filter_jit(everything)(likelihood, values)
    assert_alike(found[0], expected[0], 1e-10)
    assert_alike(found[1], expected[1], 1e-6)


def test_the_cut_into_tiles_and_the_number_of_cores_change_nothing(corner, monkeypatch):
    z, _, design = corner
    once = float(mj.log_likelihood(POWER, z, design))
    many = np.tile(z, (150, 1))
    assert mj.log_likelihood(POWER, many, design) == pytest.approx(150 * once, rel=1e-12)
    monkeypatch.setattr(tiles, "_TERMS", 50)
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(tiles, "cores", lambda cores=cores: cores)
        found.append(float(mj.log_likelihood(POWER, many[:600], design)))
    assert found[0] == found[1] == pytest.approx(10 * once, rel=1e-12)


def test_other_data_and_options_compile_nothing(corner, raw, compiles):
    sites = corner[1]
    mj.fit(POWER, corner[0], corner[2])
    compiles.clear()
    fewer = raw.iloc[7:, 3:]
    margins = mj.fit_gev(fewer, sites[3:].assign(height=1.0), loc="x", scale="1", shape="1")
    design = mj.pairwise(sites[3:].assign(height=1.0))
    for options in [
        {"margins": margins},
        {"margins": margins, "joint": False, "fixed": "smoothness"},
        {"margins": "ranks", "bounds": {"range": (0.1, 50)}, "groups": fewer.index // 2},
    ]:
        fit = mj.fit(POWER, fewer, design, **options)
        assert fit.converged and "range" in str(fit.summary())
    assert len(margins.return_level_interval(50)) == 13
    assert compiles == []


def test_another_kernel_shares_the_familys_code(corner, compiles):
    z, _, design = corner
    mj.fit(POWER, z, design)
    compiles.clear()
    assert mj.fit(
        mj.GeometricGaussian(mj.Cauchy(3.0, 1.0), 5.0), z, design, fixed="range"
    ).converged
    assert not any("tile" in name for name in compiles)


def test_a_family_of_ones_own_gets_jax_arrays(corner):
    class Picky(mj.Logistic):
        def left_out(self, x):
            return x.at[-1].multiply(-1).sum(axis=0) == 0

    z = corner[0][:, :2].copy()
    z[:3, 1] = z[:3, 0]
    assert mj.fit(Picky(0.5), z, mj.pairwise([0.0, 1.0])).n_left_out == 3
