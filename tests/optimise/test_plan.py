import numpy as np
import pytest

import maxjax as mj
from maxjax.optimise.coordinates import Free
from maxjax.optimise.plan import make_plan


@pytest.mark.parametrize(
    ("fixed", "bounds", "starts", "signs"),
    [
        ((), None, None, {-1, 1}),
        ("b", None, None, {-1, 1}),
        ((), {"a": (-0.1, None)}, None, {-1, 1}),
        ((), {"a": (0, None)}, None, {1}),
        ((), {"a": (None, 0)}, None, {-1}),
        ((), None, 1, set()),
        ((), None, [{"a": -3.0}], {-1}),
    ],
)
def test_tukey_is_searched_on_the_sides_of_zero_that_are_allowed(fixed, bounds, starts, signs):
    free = Free(mj.Tukey(mj.Exponential(1.0), 0.2, 1.0), fixed)
    further = make_plan(free, bounds, starts, 300).starts[1:, free.names.index("a")]
    assert set(np.sign(further)) == signs


def test_a_fixed_parameter_has_no_modes_to_search():
    free = Free(mj.Tukey(mj.Exponential(1.0), 0.2, 1.0), "a")
    assert len(make_plan(free, None, None, 300).starts) == 1


@pytest.mark.slow
def test_ties_that_are_left_out_are_counted(corner):
    z, _, design = corner
    z = np.where((np.arange(60) < 7)[:, None] & (np.arange(16) == 1), z[:, :1], z)
    model = mj.Tukey(mj.Exponential(5.0), 0.3, 1.0)
    fit = mj.fit(model, z, design, fixed=("range", "a"), sensitivity="outer")
    assert fit.converged and fit.n_left_out == 7
    assert "7 terms with tied values were left out" in fit.summary()
