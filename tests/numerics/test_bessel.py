import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import maxjax as mj
from maxjax.numerics.bessel import matern

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

X = np.array([1e-30, 1e-12, 1e-6, 1e-3, 0.1, 0.7, 1.5, 2.0, 2.001, 3, 5, 10, 30, 100, 600])
ORDERS = [0.05, 0.3, 0.5, 0.5001, 0.97, 1 - 1e-9, 1.0, 1.5, 2.0, 2.003, 2.5, 4.4, 10, 12.5, 30, 100]
values = jit(lambda x, nu: matern(x, nu))


def exact(x, nu):
    x, nu = mpmath.mpf(x), mpmath.mpf(nu)
    return 2 * (x / 2) ** nu * mpmath.besselk(nu, x) / mpmath.gamma(nu)


@pytest.mark.parametrize("nu", ORDERS)
def test_values_and_complements_against_mpmath(nu):
    with mpmath.workdps(80):
        rho = [exact(x, nu) for x in X]
        expected = np.array([rho, [1 - value for value in rho]], dtype=float)
    np.testing.assert_allclose(values(X, np.float64(nu)), expected, rtol=2e-13 * max(nu, 1) ** 1.5)


@jit
def derivatives(point):
    def complement(point):
        return matern(jnp.exp(point[0]), point[1])[1]

    return jax.grad(complement)(point), jax.hessian(complement)(point)


@pytest.mark.parametrize("nu", [0.05, 0.5, 1.0, 1.02, 2.0, 7.5, 30.0])
@pytest.mark.parametrize("x", [1e-5, 1.2, 6.0])
def test_derivatives_against_mpmath(x, nu):
    with mpmath.workdps(60):
        step = mpmath.mpf("1e-12")
        at = [(x * mpmath.exp(i * step), nu + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)]
        f = np.array([1 - exact(*point) for point in at]).reshape(3, 3)
        first = np.array([f[2, 1] - f[0, 1], f[1, 2] - f[1, 0]]) / (2 * step)
        mixed = (f[2, 2] - f[2, 0] - f[0, 2] + f[0, 0]) / 4
        pure = f[2, 1] + f[0, 1] - 2 * f[1, 1], f[1, 2] + f[1, 0] - 2 * f[1, 1]
        second = np.array([[pure[0], mixed], [mixed, pure[1]]]) / step**2
    gradient, hessian = derivatives(np.array([np.log(x), nu]))
    np.testing.assert_allclose(gradient, first.astype(float), rtol=1e-9)
    np.testing.assert_allclose(hessian, second.astype(float), rtol=1e-8)


@pytest.mark.parametrize("nu", [0.05, 0.5, 1.0, 30.0])
@pytest.mark.parametrize("x, expected", [(1e-150, 1.0), (1e4, 0.0), (1e20, 0.0), (1e200, 0.0)])
def test_extreme_distances_stay_finite(x, expected, nu):
    assert values(np.full_like(X, x), np.float64(nu))[0][0] == pytest.approx(expected, abs=1e-14)
    assert np.isfinite(derivatives(np.array([np.log(x), nu]))[0]).all()
