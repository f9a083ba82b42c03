import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxjax as mj
from maxjax.core.constraints import PositiveDefinite
from maxjax.core.parameters import entries


class Mixture(mj.Correlation):
    short: mj.Correlation
    long: mj.Correlation
    share: float = mj.bounded(0, 1, closed="both")

    def between(self, a, b):
        return self.share * self.short.between(a, b) + (1 - self.share) * self.long.between(a, b)


MODEL = mj.ExtremalT(Mixture(mj.Exponential(1), mj.Cauchy(5, 2), 0.5), df=3)


def test_names_are_short_until_they_clash():
    assert mj.parameters(MODEL) == {
        "correlation.short.range": 1,
        "correlation.long.range": 5,
        "smoothness": 2,
        "share": 0.5,
        "df": 3,
    }
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(MODEL))


def test_replace_leaves_the_original():
    new = mj.replace(MODEL, df=7, **{"long.range": 9})
    assert (new.df, new.correlation.long.range, MODEL.df) == (7, 9, 3)


def test_entries_of_a_symmetric_matrix():
    model = mj.Smith(np.eye(2))
    assert [entry.name for entry in entries(model)] == ["cov[0,0]", "cov[0,1]", "cov[1,1]"]
    assert mj.replace(model, **{"cov[1, 0]": 0.5}).cov.tolist() == [[1, 0.5], [0.5, 1]]
    with pytest.raises(ValueError, match="not an entry of cov"):
        mj.replace(model, **{"cov[2,0]": 0.5})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"rnage": 1}, "no parameter 'rnage'. Its parameters are .*smoothness"),
        ({"range": 1}, "ambiguous"),
        ({"share": 1.5}, r"share .* must be in \[0, 1\], not 1.5"),
        ({"df": np.nan}, "df .* must be in"),
        ({"df": [1, 2]}, "shape"),
        ({"df": "three"}, "must be a number"),
    ],
)
def test_bad_replacements(values, message):
    with pytest.raises(ValueError, match=message):
        mj.replace(MODEL, **values)


def test_bad_values_are_refused_at_construction():
    with pytest.raises(ValueError, match=r"smoothness of PowerVariogram must be in \(0, 2\]"):
        mj.PowerVariogram(1, 2.5)
    with pytest.raises(ValueError, match="range of Exponential must be one number"):
        mj.Exponential([1, 2])


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_positive_definite_coordinates_round_trip(free):
    constraint = PositiveDefinite()
    matrix = constraint.constrain(np.array(free), (2, 2))
    assert constraint.holds(np.asarray(matrix))
    np.testing.assert_allclose(constraint.unconstrain(matrix), free, atol=1e-9)
