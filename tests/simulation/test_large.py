import jax
import numpy as np
import pytest
from scipy import stats

import maxjax as mj
from maxjax.compute import compiled
from maxjax.simulation import fields, large
from maxjax.simulation.circulant import circulant
from tests.simulation.test_simulation import (
    FAMILIES,
    SINGULAR,
    assert_law,
    dependence,
    some_subsets,
)
from tests.simulation.test_storms import assert_rate

KEY = jax.random.key(0)
HOLED = np.random.default_rng(0).permutation(np.indices((5, 3)).reshape(2, -1).T)[:12]
HOLED = HOLED * [0.7, 1.1] + [100.0, -3.0]
SCATTERED = np.random.default_rng(0).uniform(0, 4, size=(12, 2))
POWER = FAMILIES["Brown-Resnick"]


def grid(*shape):
    return np.indices(shape, dtype=float).reshape(len(shape), -1).T


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "model, points",
    [
        (POWER, HOLED),
        (FAMILIES["extremal-t"], HOLED),
        slow(lambda: mj.BrownResnick(mj.PowerVariogram(2, 1.9)), HOLED),
        slow(SINGULAR["smoothness 2"], HOLED),
        slow(lambda: mj.Schlather(mj.Exponential(20)), grid(9, 7)),
        slow(lambda: mj.Schlather(mj.Matern(1, 1.5)), HOLED),
        slow(lambda: mj.BrownResnick(mj.Anisotropic(mj.Nugget(POWER().variogram, 1), 9, 1)), HOLED),
        slow(POWER, np.column_stack([np.ones(9), np.arange(9.0)])),
        slow(POWER, grid(3, 4, 2)),
    ],
)
def test_an_embedding_has_the_kernels_covariance(model, points):
    """It is summed here wave by wave, with no fast transform."""
    model = model()
    field = jax.device_get(circulant(model, mj.Sites(points), np.arange(len(points))))
    torus = field.amplitudes.shape
    angles = 2 * np.pi * field.nodes @ (grid(*torus) / torus).T
    root = (np.cos(angles) - np.sin(angles)) * field.amplitudes.ravel()
    root = np.hstack([root, field.nodes @ field.tilt])
    found = root @ root.T
    if isinstance(model, mj.BrownResnick):
        found = (np.diag(found) + np.diag(found)[:, None]) / 2 - found
    np.testing.assert_allclose(found, dependence(model, points), atol=1e-10)


@pytest.mark.parametrize(
    "name, neighbours",
    [
        ("Brown-Resnick", 3),
        ("extremal-t", 3),
        slow("geometric Gaussian", 3),
        slow("Tukey, a > 0", 3),
        slow("smoothness 2", 8),
    ],
)
def test_the_law_on_a_grid_with_holes(name, neighbours, monkeypatch):
    """With few neighbours, most of each function comes from kriging."""
    monkeypatch.setattr(large, "_NEIGHBOURS", neighbours)
    model = (FAMILIES | SINGULAR)[name]()
    z = np.asarray(mj.simulate(KEY, model, HOLED, 10_000, method="circulant"))
    assert_law(model, z, HOLED, some_subsets(model, 12))


@pytest.mark.parametrize("name", ["Brown-Resnick", slow("extremal-t")])
def test_vecchia_is_exact_when_every_site_is_a_neighbour(name):
    model = FAMILIES[name]()
    z = np.asarray(mj.simulate(KEY, model, SCATTERED, 5000, method="vecchia"))
    assert_law(model, z, SCATTERED, some_subsets(model, 12))


@pytest.mark.parametrize("method, points", [("circulant", HOLED), ("vecchia", SCATTERED)])
def test_gaussian_fields(method, points):
    model = mj.Gaussian(FAMILIES["extremal-t"]().correlation)
    x = np.asarray(mj.simulate(KEY, model, points, 40_000, method=method))
    np.testing.assert_allclose(x.T @ x / len(x), dependence(model, points), atol=0.025)


@pytest.mark.parametrize("risk", ["mean", "max"])
def test_storms(risk, monkeypatch):
    """They are set beside the dense method's, at sites of which two coincide."""
    monkeypatch.setattr(large, "_NEIGHBOURS", 3)
    model, points = mj.Pareto(POWER(), risk), HOLED[[*range(12), 0]]
    x, dense = (mj.simulate(KEY, model, points, 20_000, method=m) for m in ("circulant", "dense"))
    x, dense = np.asarray(x), np.asarray(dense)
    assert stats.kstest(getattr(x, risk)(axis=1), "pareto", (1,)).pvalue > 1e-3
    for summary in (lambda x: x[:, 0], lambda x: x[:, 3] / x[:, 7], lambda x: x.min(1) / x.max(1)):
        assert stats.ks_2samp(summary(x), summary(dense)).pvalue > 1e-3


def test_traced_parameters_are_embedded_too_and_bad_ones_give_nan():
    def draw(range):
        model = mj.Inverted(mj.BrownResnick(mj.PowerVariogram(range, 1.8)))
        return mj.simulate(KEY, model, HOLED, 2000, method="circulant")

    x = np.asarray(compiled(jax.vmap(draw))(np.array([2.0, -1.0])))
    theta = 2 * stats.norm.cdf(np.sqrt((np.linalg.norm(HOLED[0] - HOLED[1]) / 2) ** 1.8 / 2))
    assert_rate((x[0, :, :2] > 1 / np.log(2)).all(axis=1), 0.5**theta)
    assert np.isnan(x[1]).all()


@pytest.mark.parametrize("method", ["circulant", "vecchia"])
def test_it_lowers_for_cuda_with_no_callback(method):
    model = POWER()
    traced = jax.jit(lambda key: mj.simulate(key, model, HOLED, 3, method=method)).trace(KEY)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_grid_is_embedded_by_default_only_where_no_matrix_fits(monkeypatch):
    model = mj.Gaussian(FAMILIES["extremal-t"]().correlation)

    def draw(method=None, points=HOLED):
        return mj.simulate(KEY, model, points, 40_000, method=method)

    np.testing.assert_array_equal(draw(), draw("dense"))
    monkeypatch.setattr(fields, "physical_memory", lambda: 1000)
    np.testing.assert_array_equal(draw(), draw("circulant"))
    with pytest.raises(ValueError, match="whole covariance matrix"):
        draw("dense")
    with pytest.raises(ValueError, match='whole covariance.*not evenly spaced.*"vecchia"'):
        draw(points=SCATTERED)


class Tilted(mj.PowerVariogram):
    def between(self, a, b):
        return super().between(a, b) * (1 + abs(a.coords[0] + b.coords[0]))


@pytest.mark.parametrize(
    "model, sites, message",
    [
        (lambda: mj.BrownResnick(mj.Nugget(Tilted(2, 1), 1)), HOLED, "Tilted is not known to be"),
        (POWER, mj.Sites(HOLED, lonlat=True), "latitude"),
        (POWER, mj.Sites(HOLED, variable=[0, 1] * 6), "several variables"),
        (POWER, [0.0, 1.0, 2.0, 3.001], "not evenly spaced"),
        (POWER, [[0, 0], [1, 1], [9999, 9999], [2, 2]], "fill too little"),
        (FAMILIES["logistic"], HOLED, "For Logistic, leave method out"),
        slow(lambda: mj.Gaussian(mj.PoweredExponential(500, 2)), grid(4), "negative eigenvalues"),
    ],
)
def test_what_cannot_be_embedded_is_refused(model, sites, message):
    with pytest.raises(ValueError, match=message):
        mj.simulate(KEY, model(), sites, 1, method="circulant")


def test_an_unknown_method_and_traced_sites_are_refused():
    with pytest.raises(ValueError, match="method must be one of"):
        mj.simulate(KEY, POWER(), HOLED, 1, method="fft")
    with pytest.raises(ValueError, match="traced sites"):
        jax.jit(lambda sites: mj.simulate(KEY, POWER(), sites, 1, method="circulant"))(HOLED)
