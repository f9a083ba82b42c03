import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import maxjax as mj
from maxjax.numerics.variates import (
    _at_fixed_rank,
    _tangent,
    exponential,
    log_gamma,
    normal,
    threefry,
)

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

KEY = jax.random.key(3)
gamma = jit(lambda concentration: log_gamma(KEY, concentration, (200_000,)))


def test_the_bits_are_those_of_jax():
    bits = jit(threefry)(jax.random.key_data(KEY), np.uint32(0), np.arange(9, dtype=np.uint32))
    np.testing.assert_array_equal(bits, jax.random.bits(KEY, (9,), np.uint64))


def test_the_tangent_is_exact_to_rounding():
    angle = np.linspace(-np.pi / 4, np.pi / 4, 1000)
    np.testing.assert_allclose(jit(_tangent)(angle), np.tan(angle), rtol=1e-15)


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(4), jax.random.key(5, impl="rbg")])
def test_normals_and_exponentials_have_their_laws_and_are_independent(key):
    draw = jit(lambda key: (normal(key, (2, 200_001)), exponential(key, (200_001,), 1)))
    (x, y), e = map(np.asarray, draw(key))
    for sample, law in [(x, "norm"), (y, "norm"), ((x + y) / 2**0.5, "norm"), (e, "expon")]:
        assert stats.kstest(sample, law).pvalue > 1e-3
    assert abs(np.corrcoef([x, y, x**2, y**2, e]) - np.eye(5)).max() < 4 / len(e) ** 0.5


@pytest.mark.parametrize("concentration", [0.01, 0.55, 1.0, 3.7, 500.0])
def test_gamma_variates_have_their_law(concentration):
    assert stats.kstest(gamma(concentration), stats.loggamma(concentration).cdf).pvalue > 1e-3


@pytest.mark.parametrize("concentration", [np.nan, -1.0, 0.0, np.inf])
def test_a_bad_concentration_gives_nan(concentration):
    assert np.isnan(gamma(concentration)).all()


@jit
def slopes(a, values):
    first = jax.jacfwd(_at_fixed_rank)
    return first(a, values), jax.jacfwd(first)(a, values)


@pytest.mark.parametrize("a", [1.0, 3.7, 500.0])
def test_a_gamma_variate_moves_as_its_quantile_does(a):
    step = 1e-3 * a
    ranks = np.array([1e-6, 0.2, 0.45, 0.9, 1 - 1e-6])
    below, at, above = (np.log(special.gammaincinv(a + h, ranks)) for h in (-step, 0, step))
    first, second = slopes(a, at)
    np.testing.assert_allclose(first, (above - below) / (2 * step), rtol=1e-5)
    np.testing.assert_allclose(second, (above - 2 * at + below) / step**2, rtol=1e-5)


def test_the_mean_of_log_gamma_has_the_trigamma_as_its_slope():
    slope = jit(jax.grad(lambda a: log_gamma(KEY, a, (200_000,)).mean()))(0.6)
    assert slope == pytest.approx(special.polygamma(1, 0.6), rel=0.01)
