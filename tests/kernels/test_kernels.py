import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import maxjax as mj
from maxjax.compute import compiled
from maxjax.core.parameters import check
from maxjax.kernels.base import over_pairs

POINTS = np.random.default_rng(0).uniform(0, 5, size=(12, 2))
SITES = mj.Sites(POINTS)
H = cdist(POINTS, POINTS)
APART = H > 0
X = np.where(APART, H / 2, 1)
LONLAT = mj.Sites(POINTS * [8, 4] + [-110, 30], lonlat=True)
ALL_FREE = frozenset({"ratio", "angle", "kernel.range", "kernel.smoothness"})

matrix = compiled(lambda kernel, sites=SITES: kernel.matrix(sites))
canonical = compiled(lambda kernel, free, sites=SITES: kernel.canonical_form(free, sites))


def stretched(lags, ratio, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    form = np.eye(lags.shape[-1])
    form[:2, :2] = turn @ np.diag([1, ratio]) @ turn.T
    return np.sqrt(np.einsum("...i,ij,...j", lags, form, lags))


SKEWED = stretched(POINTS - POINTS[:, None], 3, 0.4)
CORRELATIONS = [
    (mj.Exponential(2), np.exp(-H / 2)),
    (mj.PoweredExponential(2, 1.5), np.exp(-((H / 2) ** 1.5))),
    (mj.Cauchy(2, 0.7), (1 + (H / 2) ** 2) ** -0.7),
    (mj.Matern(2, 1.3), np.where(APART, 2**-0.3 / gamma(1.3) * X**1.3 * kv(1.3, X), 1)),
    (mj.Exchangeable(0.3), np.where(APART, 0.3, 1)),
    (mj.Nugget(mj.Exponential(2), 0.2), np.where(APART, 0.8 * np.exp(-H / 2), 1)),
    (
        mj.Anisotropic(mj.Nugget(mj.Exponential(2), 0.2), 3, 0.4),
        np.where(APART, 0.8 * np.exp(-SKEWED / 2), 1),
    ),
]
VARIOGRAMS = [
    (mj.PowerVariogram(2, 0.6), (H / 2) ** 0.6),
    (mj.BoundedVariogram(mj.Nugget(mj.Exponential(2), 0), 3), 3 - 3 * np.exp(-H / 2)),
    (mj.Nugget(mj.PowerVariogram(2, 1), 1.5), H / 2 + 1.5 * APART),
    (mj.Anisotropic(mj.PowerVariogram(2, 0.05), 3, 0.4), (SKEWED / 2) ** 0.05),
]


def named(cases):
    return pytest.mark.parametrize("kernel, expected", cases, ids=[repr(k) for k, _ in cases])


@named(CORRELATIONS + VARIOGRAMS)
def test_values(kernel, expected):
    np.testing.assert_allclose(matrix(kernel), expected, rtol=1e-12)


@named(CORRELATIONS)
def test_complements(kernel, expected):
    np.testing.assert_allclose(matrix(mj.BoundedVariogram(kernel, 1)), 1 - expected, rtol=1e-11)


@named(CORRELATIONS + VARIOGRAMS)
def test_gradients_are_zero_between_a_site_and_itself(kernel, expected):
    def total(kernel, points):
        return over_pairs(kernel.between, mj.Sites(points), jnp.arange(3), jnp.arange(3)).sum()

    for leaf in jax.tree.leaves(compiled(jax.grad(total, (0, 1)))(kernel, POINTS)):
        np.testing.assert_array_equal(leaf, 0)


def test_wrappers_keep_the_complement_free_of_cancellation():
    kernel = mj.Anisotropic(mj.Nugget(mj.Exponential(2e18), 0), 3, 0.4)
    np.testing.assert_allclose(matrix(mj.BoundedVariogram(kernel, 1)), SKEWED / 2e18, rtol=1e-12)


def test_a_wrapper_is_of_its_kernels_kind():
    variogram = mj.Nugget(mj.Anisotropic(mj.PowerVariogram(1, 1), 2, 0), 3)
    correlation = mj.Nugget(mj.Anisotropic(mj.Exponential(1), 2, 0), 0.3)
    assert mj.BrownResnick(variogram).variogram is variogram
    with pytest.raises(ValueError, match="needs a correlation"):
        mj.BoundedVariogram(variogram, 1)
    with pytest.raises(ValueError, match="Wrap a correlation"):
        mj.BrownResnick(correlation)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: mj.Nugget(mj.Exponential(1), 1.2), "nugget"),
        (lambda: check(mj.replace(mj.Nugget(mj.Exponential(1), 0), nugget=2), SITES), "nugget"),
        (lambda: mj.Nugget(mj.PowerVariogram(1, 1), -0.1), "nugget"),
        (lambda: mj.Nugget(1.0, 0.1), "wraps a correlation or a variogram"),
        (lambda: check(mj.Exchangeable(-0.2), SITES), "at least -0.0909"),
        (lambda: matrix(mj.Anisotropic(mj.Exponential(1), 2, 0), POINTS[:, 0]), "on a line"),
        (lambda: mj.Anisotropic(mj.Exponential(1), 2, 0, origin=(0, 100)), "origin"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_anisotropy_on_the_sphere_uses_one_frame_and_keeps_it():
    kernel = mj.Anisotropic(mj.PowerVariogram(1, 1), 9, 0.4)
    local = LONLAT.coords @ LONLAT.frame.T
    expected = stretched(local - local[:, None], 9, 0.4)
    np.testing.assert_allclose(matrix(kernel, LONLAT), expected, rtol=1e-12)
    pinned = kernel.canonical_form(frozenset(), LONLAT)
    assert kernel.origin is None
    few = mj.Sites(LONLAT.positions[:3], lonlat=True)
    np.testing.assert_allclose(matrix(pinned, few), expected[:3, :3], rtol=1e-12)
    assert pinned.canonical_form(frozenset(), few).origin == pinned.origin


def test_an_angle_of_zero_is_east():
    cross = mj.Sites([[0, 0], [0.01, 0], [0, 0.01]], lonlat=True)
    distances = matrix(mj.Anisotropic(mj.PowerVariogram(1, 1), 9, 0), cross)[0]
    np.testing.assert_allclose(distances, [0, 1.11195, 3 * 1.11195], rtol=1e-5)


@pytest.mark.parametrize("angle", [0.2, np.pi / 4, -np.pi / 4, 1.2, -np.pi / 2, 3.0, -8.0])
@pytest.mark.parametrize("fixed", [None, "ratio", "kernel.range"])
def test_the_canonical_form_is_the_same_kernel(angle, fixed):
    kernel = mj.Anisotropic(mj.PowerVariogram(2, 0.05), 3, angle)
    new = canonical(kernel, ALL_FREE - {fixed})
    limit = np.pi / 2 if fixed else np.pi / 4
    assert -limit < new.angle <= limit
    np.testing.assert_allclose(matrix(new), matrix(kernel), rtol=1e-12)
    if fixed:
        assert (new.ratio, new.kernel.range) == (3, 2)


def test_a_kernel_with_an_undeclared_length_is_not_turned():
    class Hidden(mj.IsotropicVariogram):
        range: float = mj.positive()

        def at_distance(self, h):
            return h / self.range

    kernel = mj.Anisotropic(Hidden(2), 3, 1.2)
    np.testing.assert_allclose(matrix(canonical(kernel, ALL_FREE)), matrix(kernel), rtol=1e-12)
