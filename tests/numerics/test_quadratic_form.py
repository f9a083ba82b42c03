import functools

import jax
import numpy as np
from scipy import integrate, special, stats

import maxjax as mj
from maxjax.numerics.quadratic_form import excess_and_density

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

ROWS = 60


@jit
def law(rows):
    c, b0, b1, *a = rows.T
    return excess_and_density(c, (b0, b1), tuple(a))


def filled(*columns):
    return np.column_stack([np.broadcast_to(column, ROWS) for column in columns])


def test_without_curvature_it_is_normal():
    c = np.linspace(-40, 40, ROWS)
    excess, density = law(filled(c, 1.2, -1.6, 0.0, 0.0, 0.0))
    np.testing.assert_allclose(excess, stats.norm.cdf(c / 2), rtol=1e-9)
    np.testing.assert_allclose(density, stats.norm.pdf(c, scale=2), rtol=1e-9)


def test_round_curvature_gives_a_noncentral_chi_square():
    level, centre = np.geomspace(1e-3, 60, ROWS), np.array([1.5, -2.0])
    for sign, tail in ((1, stats.ncx2.sf), (-1, stats.ncx2.cdf)):
        excess, density = law(sign * filled(centre @ centre - level, *(-2 * centre), 2.0, 0.0, 2.0))
        np.testing.assert_allclose(excess, tail(level, 2, centre @ centre), rtol=1e-6)
        np.testing.assert_allclose(density, stats.ncx2.pdf(level, 2, centre @ centre), rtol=1e-6)


def test_a_saddle_gives_the_product_of_two_normals():
    c = np.geomspace(1e-4, 12, ROWS)
    np.testing.assert_allclose(law(filled(c, 0, 0, 0, 1.0, 0))[1], special.k0(c) / np.pi, rtol=1e-5)


def test_against_the_characteristic_function():
    rows = np.random.default_rng(0).normal(size=(ROWS, 6)) * [2, 1, 1, 1, 0.5, 1]
    for (c, *b, a00, a01, a11), excess, density in zip(rows, *law(rows), strict=True):
        sizes, axes = np.linalg.eigh([[a00, a01], [a01, a11]])
        squares = (b @ axes) ** 2
        rate = c - np.sum(squares / sizes) / 2

        def slow(t, sizes=sizes, squares=squares):
            """The characteristic function, less its oscillation exp(i rate t)."""
            return np.prod(
                np.exp(0.5j * t * squares / sizes / (1 - 1j * t * sizes))
                / np.sqrt(1 - 1j * t * sizes)
            )

        def invert(f, rate=rate):
            near = integrate.quad(lambda t: (f(t) * np.exp(1j * rate * t)).real, 0, 5, limit=500)[0]
            tail = [
                integrate.quad(lambda t, k=k: (k * f(t)).real, 5, np.inf, weight=w, wvar=abs(rate))[
                    0
                ]
                for k, w in ((1, "cos"), (1j * np.sign(rate), "sin"))
            ]
            return (near + sum(tail)) / np.pi

        np.testing.assert_allclose(density, invert(slow), atol=2e-6)
        np.testing.assert_allclose(excess, 0.5 + invert(lambda t: slow(t) / (1j * t)), atol=2e-6)
