from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree

import maxjax as mj
from maxjax.compute.compilation import compiled
from maxjax.likelihood import terms as summing
from maxjax.numerics import block_cdfs

REFERENCE = Path(__file__).parents[1] / "reference"
GRID_Z = pd.read_csv(REFERENCE / "grid_frechet.csv", index_col=0)
GRID = pd.read_csv(REFERENCE / "grid_sites.csv", index_col=0)
MODEL = mj.BrownResnick(mj.PowerVariogram(2, 1.2))
CORRELATION = mj.PoweredExponential(3, 1.2)
slow = pytest.mark.slow


def slow_from(order, values):
    return [pytest.param(*row, marks=[slow] * (row[0] >= order)) for row in values]


@pytest.mark.parametrize(
    ("order", "expected"),
    slow_from(4, [(2, -21318.032540), (3, -20781.042708), (4, -20753.527323), (5, -20611.506271)]),
)
def test_vecchia_on_the_grid(order, expected):
    model = mj.GeometricGaussian(mj.Exponential(5), 10)
    design = mj.vecchia(GRID, order, ordering="coordinate")
    assert mj.log_likelihood(model, GRID_Z, design) == pytest.approx(expected, abs=1e-5)
    shuffled = GRID_Z.sample(frac=1, axis=1, random_state=0)
    assert mj.log_likelihood(model, shuffled, design) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("order", "expected"),
    slow_from(4, [(2, -6523.801305), (3, -6242.850321), (4, -6175.227144), (5, -6132.567645)]),
)
def test_vecchia_on_the_swiss_rain(shared, order, expected):
    z = pd.read_csv(shared / "data" / "swiss_rain_frechet.csv", index_col=0)
    sites = pd.read_csv(shared / "data" / "swiss_rain_sites.csv", index_col=0)
    model = mj.BrownResnick(mj.PowerVariogram(20, 0.65))
    design = mj.vecchia(sites, order, ordering="coordinate")
    assert mj.log_likelihood(model, z, design) == pytest.approx(expected, abs=1e-4)


def awkward(size):
    """Data with gaps, and with an outlier that sends a term to the tail rule."""
    rng = np.random.default_rng(size)
    z = np.exp(rng.gumbel(size=(12, 1)) + 0.6 * rng.normal(size=(12, size)))
    z[0, 0], z[1, 1:], z[2] = np.nan, np.nan, np.nan
    z[3, -1] *= 3000
    return z, rng.uniform(0, 2, (size, 2))


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (MODEL, 2),
        (mj.ExtremalT(CORRELATION, 2.5), 2),
        (mj.Tukey(CORRELATION, 0.4, 1.2), 2),
        (mj.Logistic(0.6), 7),
        pytest.param(mj.Smith([[2, 0.5], [0.5, 1]]), 3, marks=slow),
        pytest.param(MODEL, 5, marks=slow),
        pytest.param(mj.Schlather(CORRELATION), 5, marks=slow),
        pytest.param(mj.ExtremalT(CORRELATION, 2.5), 4, marks=slow),
    ],
    ids=lambda value: str(value).split("(")[0],
)
def test_derivatives_agree_with_finite_differences(model, size):
    z, sites = awkward(size)
    design, (theta, rebuild) = mj.full(sites), ravel_pytree(model)

    def function(x):
        """Of the parameters, and of the log of a factor on each site's data."""
        moved = rebuild(x[: len(theta)])
        if isinstance(moved, mj.Smith):
            moved = mj.Smith((moved.cov + moved.cov.T) / 2)
        scaled = jnp.where(np.isnan(z), np.nan, np.nan_to_num(z) * jnp.exp(x[len(theta) :]))
        return mj.log_likelihood(moved, scaled, design)

    @compiled
    def derivatives(x, direction):
        (value, gradient), (_, column) = jax.jvp(jax.value_and_grad(function), (x,), (direction,))
        return value, gradient, column

    x, step = np.concatenate([theta, np.zeros(size)]), 1e-4
    for i, unit in enumerate(np.eye(len(x))):
        _, gradient, column = derivatives(x, unit)
        above, below = derivatives(x + step * unit, unit), derivatives(x - step * unit, unit)
        np.testing.assert_allclose(gradient[i], (above[0] - below[0]) / (2 * step), 2e-5, 2e-5)
        np.testing.assert_allclose(column, (above[1] - below[1]) / (2 * step), 1e-4, 1e-4)


def test_every_transformation_agrees():
    z, sites = awkward(6)
    design = mj.pairwise(sites)
    reverse = jax.grad(mj.log_likelihood, argnums=(0, 1))(MODEL, z, design)
    forward = jax.jit(jax.jacfwd(mj.log_likelihood, argnums=(0, 1)))(MODEL, z, design)
    np.testing.assert_allclose(ravel_pytree(reverse)[0], ravel_pytree(forward)[0], 1e-10)
    assert np.isfinite(reverse[1]).all()
    assert (reverse[1][np.isnan(z)] == 0).all()

    def of_range(value):
        return mj.log_likelihood(mj.replace(MODEL, range=value), z, design)

    twice_reverse, hessian = jax.jit(jax.grad(jax.grad(of_range))), jax.jit(jax.hessian(of_range))
    assert twice_reverse(2.0) == pytest.approx(hessian(2.0))
    batch = jax.jit(jax.vmap(of_range))(np.array([1.0, 3.0, -1.0]))
    np.testing.assert_allclose(batch, [of_range(1.0), of_range(3.0), np.nan])


def test_weights_sizes_and_chunks(monkeypatch):
    z, sites = awkward(6)
    subsets, weights = [(0, 1), (2,), (1, 4), (5, 3), (0, 5), (2, 3)], np.arange(6) - 1.5
    terms = np.array([MODEL.log_density(z[:, s], sites[list(s)]).sum() for s in subsets])
    monkeypatch.setattr(summing, "_CHUNK", 2 * len(z) * 8)

    @jax.jit
    @jax.value_and_grad
    def of_weights(weights):
        return mj.log_likelihood(MODEL, z, mj.Design(sites, subsets, weights))

    value, gradient = of_weights(weights)
    assert value == pytest.approx(weights @ terms)
    np.testing.assert_allclose(gradient, terms)


@pytest.mark.parametrize(("model", "size"), [(MODEL, 3), (mj.Logistic(0.5), 9)])
def test_vecchia_of_the_highest_order_is_the_full_likelihood(model, size):
    z, sites = awkward(size)
    expected = model.log_density(z, sites).sum()
    assert mj.log_likelihood(model, z, mj.full(sites)) == pytest.approx(expected)
    for ordering in ("coordinate", "maximin"):
        design = mj.vecchia(sites, size, ordering=ordering)
        assert mj.log_likelihood(model, z, design) == pytest.approx(expected)


@pytest.mark.parametrize("n", [7, 8, 9, 14])
def test_filling_up_the_replicates_adds_nothing(n):
    z, sites = GRID_Z.to_numpy()[:, :2], GRID.to_numpy()[:2]
    expected = float(MODEL.log_density(z, sites)[:n].sum())
    assert mj.log_likelihood(MODEL, z[:n], mj.full(sites)) == pytest.approx(expected, rel=1e-13)


def test_gaps_send_nothing_to_the_slow_rules(monkeypatch):
    def spoil(values, where, *_):
        return jnp.where(where, jnp.nan, values)

    z, sites = np.ones((8, 3)), [[0, 0], [2, 0], [0, 3]]
    z[np.indices((2, 2, 2)).reshape(3, 8).T == 1] = np.nan
    monkeypatch.setattr(block_cdfs, "redo", spoil)
    monkeypatch.setenv("MAXJAX_CACHE", "")
    jax.clear_caches()
    try:
        assert np.isfinite(mj.log_likelihood(MODEL, z, mj.full(sites)))
    finally:
        jax.clear_caches()


def test_compiler_options_change_no_result():
    z, sites = awkward(6)
    design = mj.pairwise(sites)
    tuned = jax.jit(jax.grad(mj.log_likelihood), compiler_options=mj.compiler_options())
    expected = ravel_pytree(jax.grad(mj.log_likelihood)(MODEL, z, design))[0]
    np.testing.assert_allclose(ravel_pytree(tuned(MODEL, z, design))[0], expected, 1e-10)


def test_traced_bad_data_give_nan():
    z, sites = awkward(6)
    z[5, 2] = -1.0
    assert np.isnan(jax.jit(mj.log_likelihood)(MODEL, z, mj.pairwise(sites)))


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (GRID_Z.astype(np.float32), "float32"),
        (GRID_Z.assign(g007=0.0), "positive.*site 'g007' in row 1"),
        (GRID_Z.assign(g007=np.inf), "finite.*site 'g007'"),
        (GRID_Z.assign(g007="wet"), "must hold numbers"),
        (GRID_Z.drop(columns="g009"), "no column for the sites 'g009'"),
        (GRID_Z.copy().assign(year=1.0), "not among the sites: 'year'"),
        (np.ones((100, 7)), r"shape \(100, 7\).*100 sites.*transpose"),
        (np.ones((0, 100)), "not empty"),
    ],
)
def test_bad_data_are_refused(z, message):
    with pytest.raises(ValueError, match=message):
        mj.log_likelihood(MODEL, z, mj.vecchia(GRID, 2))


def test_float32_mode_is_refused():
    design = mj.vecchia(GRID, 2)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        mj.log_likelihood(MODEL, GRID_Z, design)
