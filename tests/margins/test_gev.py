import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import genextreme

from maxjax.margins import gev

Y = np.linspace(-4, 9, 27)


@pytest.mark.parametrize("shape", [-0.7, -0.2, -0.004, -1e-9, 0.0, 1e-9, 0.006, 0.3, 1.2])
def test_formulas_agree_with_scipy(shape):
    law = genextreme(-shape, 1.0, 2.0)
    np.testing.assert_allclose(gev.log_density(Y, 1.0, 2.0, shape), law.logpdf(Y), rtol=1e-11)
    z = gev.to_frechet(Y, 1.0, 2.0, shape)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(np.exp(-1 / z), law.cdf(Y), rtol=1e-10)
    inside = (z > 0) & np.isfinite(z)
    np.testing.assert_allclose(gev.from_frechet(z[inside], 1.0, 2.0, shape), Y[inside], atol=1e-12)


def test_derivatives_in_the_shape_are_right_at_zero():
    def scipy(shape):
        return genextreme.logpdf(1.7, -shape)

    def ours(shape):
        return gev.log_density(1.7, 0.0, 1.0, shape)

    first, second = jax.jit(lambda s: (jax.grad(ours)(s), jax.hessian(ours)(s)))(0.0)
    assert first == pytest.approx((scipy(1e-5) - scipy(-1e-5)) / 2e-5, rel=1e-7)
    assert second == pytest.approx((scipy(1e-3) - 2 * scipy(0) + scipy(-1e-3)) / 1e-6, rel=1e-4)


def test_jacobian_is_the_slope_of_the_transformation():
    slope = (gev.to_frechet(2 + 1e-6, 1, 2, 0.2) - gev.to_frechet(2 - 1e-6, 1, 2, 0.2)) / 2e-6
    assert gev.log_jacobian(2.0, 1, 2, 0.2) == pytest.approx(np.log(slope), abs=1e-8)


def test_gradients_stay_finite_outside_the_support():
    value, slope = jax.jit(jax.value_and_grad(lambda p: gev.log_density(9.0, *p)))(
        jnp.array([0.0, 1.0, -0.5])
    )
    assert value == -np.inf and np.isfinite(slope).all()


def test_l_moments_recover_the_parameters_despite_gaps():
    y = genextreme.rvs(-0.2, 10, 3, size=(40_000, 1), random_state=0)
    y[::3] = np.nan
    np.testing.assert_allclose(np.ravel(gev.l_moment_estimates(y)), [10, 3, 0.2], atol=0.05)


@pytest.mark.parametrize("shape", [-0.3, -0.004, 0.0, 1e-9, 0.011, 0.4])
def test_written_out_derivatives_agree_with_autodiff(shape):
    y, at = np.array([16.0, 20.0, 21.0, 27.0]), np.array([20.0, 3.0, shape])
    with np.errstate(invalid="ignore", divide="ignore"):
        value, gradient, hessian = gev.derivatives(y, *at)
    for found, expected in zip((value, gradient.T, hessian.T), by_autodiff(at, y), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


@jax.jit
def by_autodiff(at, y):
    def logs(at):
        return gev.log_density(y, *at)

    return logs(at), jax.jacfwd(logs)(at), jax.jacfwd(jax.jacfwd(logs))(at)
