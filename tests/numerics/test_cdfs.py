"""Logarithms, and normal and Student CDFs, against SciPy and one-dimensional quadrature."""

import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import maxjax as mj
from maxjax.numerics import elementary, folded_mixture, laws, normal, plackett, tails

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

student = jit(lambda df, count: laws.student(df, count), static_argnums=1)
log_integrals = jit(folded_mixture.log_integrals)


def test_log():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 5001)])
    np.testing.assert_allclose(elementary.log(x), np.log(x), rtol=2e-15)
    edges = elementary.log(np.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])


def test_log_has_a_second_derivative_inside_a_loop():
    def function(x):
        return jax.lax.scan(lambda total, k: (total + elementary.log(k + x) ** 2, k), 0.0, ks)[0]

    ks = np.arange(3.0)
    expected = np.sum(2 * (1 - np.log(ks + 0.7)) / (ks + 0.7) ** 2)
    assert jit(jax.hessian(function))(0.7) == pytest.approx(expected, rel=1e-10)


def test_decay():
    x = np.linspace(0, 700, 10001)
    np.testing.assert_allclose(jit(elementary.decay)(x), np.exp(-x), rtol=1e-13)
    np.testing.assert_allclose(jit(elementary.decay)(x / 100), np.exp(-x / 100), rtol=1e-14)


def test_normal_tail():
    x = np.concatenate([[0], np.geomspace(1e-8, 1e12, 2001)])
    np.testing.assert_allclose(normal.scaled_tail(x), special.erfcx(x / np.sqrt(2)) / 2, 3e-15)
    x = np.linspace(-100, 10, 1101)
    np.testing.assert_allclose(jit(normal.log_cdf)(x), special.log_ndtr(x), 1e-14, 1e-15)


@pytest.mark.parametrize("df", [1.02, 2.0, 3.5, 12.0, 100.0, 1e5])
def test_student_cdf(df):
    x = np.concatenate([-np.geomspace(1e-3, 30, 200), np.geomspace(1e-3, 1e6, 200)])
    value = jit(laws.Student.log_cdf)(student(df, 10), x)
    np.testing.assert_allclose(value, stats.t.logcdf(x, df), 1e-10, 1e-11)


def one_factor(limits, loadings, df=None):
    """log P for X = loadings · F + noise: given F and the scale, the variables are independent."""
    f, step = np.linspace(-60, 60, 24001, retstep=True)
    s, log_weights = np.ones(1), np.zeros(1)
    if df is not None:
        v, spacing = np.linspace(-14, 2, 401, retstep=True)
        s, f, step = np.exp(v), f[::8], 8 * step
        log_weights = stats.chi.logpdf(s, df, scale=df**-0.5) + v + np.log(spacing)
    given = (s[:, None, None] * limits - f[:, None] * loadings) / np.sqrt(1 - loadings**2)
    terms = special.log_ndtr(given).sum(axis=-1) + stats.norm.logpdf(f) + log_weights[:, None]
    return special.logsumexp(terms) + np.log(step)


def correlations(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


@pytest.mark.parametrize(("size", "df"), [(2, None), (3, None), (4, None), (2, 1.5), (3, 4.0)])
def test_plackett_is_within_its_error_bound(size, df):
    rng = np.random.default_rng(size)
    law = laws.Normal() if df is None else student(df, 8)
    cdf = jit(lambda limits, matrix: plackett.cdf(law, limits, matrix, 8))
    for _ in range(30 if df is None else 6):
        loadings, limits = np.tanh(1.2 * rng.normal(size=size)), 1.5 * rng.normal(size=size)
        loadings = np.clip(loadings, -0.98, 0.98)
        value, bound = cdf(limits[:, None], correlations(loadings)[..., None])
        assert abs(value[0] - np.exp(one_factor(limits, loadings, df))) < 3 * bound[0] + 1e-9
        assert bound[0] < 1e-4


@pytest.mark.parametrize(("size", "df"), [(2, None), (3, None), (4, None), (3, 40.0)])
def test_tails_keep_their_relative_accuracy(size, df):
    rng = np.random.default_rng(size)
    law = laws.Normal() if df is None else student(df, 8)
    log_cdf = jit(lambda limits, matrix: tails.log_cdf(law, limits, matrix))
    for _ in range(30 if df is None else 6):
        loadings, limits = rng.uniform(-0.98, 0.98, size), rng.uniform(-25, 3, size)
        limits[0] = min(limits[0], -6)
        expected = one_factor(limits, loadings, df)
        assert log_cdf(limits, correlations(loadings)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("mean", [0.0, 0.05, 1.0, 6.0])
@pytest.mark.parametrize("sd", [0.02, 0.5, 4.0])
def test_folded_mixture(mean, sd):
    gaps = np.array([1e-6, 1e-3, 0.3, 3.0, 12.0])
    s, step = np.linspace(-25, 4.5, 60001, retstep=True)
    t, y = np.exp(s), gaps[:, None]
    mass = np.logaddexp(stats.norm.logpdf(t, mean, sd), stats.norm.logpdf(-t, mean, sd)) + s
    w = np.sqrt(2) * t
    integrands = [
        special.log_ndtr((t * t - y) / w),
        special.log_ndtr((t * t + y) / w),
        stats.norm.logpdf((t * t - y) / w) - np.log(w),
    ]
    expected = [special.logsumexp(mass + part, axis=1) + np.log(step) for part in integrands]
    np.testing.assert_allclose(log_integrals(gaps, mean, sd), expected, 1e-6, 1e-6)
