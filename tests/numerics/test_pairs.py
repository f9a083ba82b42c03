"""The closed forms of pairs, beside the general rule for partial derivatives."""

import itertools

import jax
import numpy as np
import pytest

import maxjax as mj

LEVELS = [1e-160, 0.01, 0.7, 1.0, 30.0, 1e12, np.nan]
Z = np.array(list(itertools.product(LEVELS, LEVELS)))


@pytest.mark.parametrize(
    ("family", "kernel"),
    [(mj.BrownResnick, lambda r: mj.PowerVariogram(r, 1.0)), (mj.Schlather, mj.Exponential)],
)
def test_values_and_gradients_are_the_general_ones(family, kernel):
    class General(family):
        def log_partials(self, *arguments):
            return super().log_partials(*arguments)

    z = Z if family is mj.BrownResnick else Z[~(Z < 1e-100).any(axis=1)]

    @jax.jit
    def both(length):
        def density(kind):
            return lambda length: kind(kernel(length)).log_density(z, [0.0, 1.0])

        return [jax.jvp(density(kind), (length,), (length,)) for kind in (family, General)]

    for length in (0.01, 1.0, 1e4):
        (value, slope), (expected, its_slope) = both(length)
        assert np.isfinite(value + slope).all()
        np.testing.assert_allclose(value, expected, rtol=1e-10, atol=1e-10)
        assert (abs(slope - its_slope) < 1e-6 * (1 + abs(expected))).all()
