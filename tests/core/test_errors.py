import pickle

import jax
import numpy as np
import pytest

import maxjax as mj
from maxjax.core import Message, Option, warn


def test_options_survive_wrapping_and_pickling():
    inner = ValueError(Message("Pass ", Option("missing", -9999.0), " or ", Option("sheet"), "."))
    outer = pickle.loads(pickle.dumps(ValueError(Message(OSError("shape=1.csv"), ": ", inner))))
    assert str(outer) == "shape=1.csv: Pass missing=-9999 or sheet=."
    options = [part for part in Message(outer).parts if isinstance(part, Option)]
    assert options == [("missing", -9999), ("sheet", None)]


def test_a_warning_carries_its_options():
    with pytest.warns(mj.MaxjaxWarning, match="^Try shape='1'$") as caught:
        warn(Message("Try ", Option("shape", "1")), mj.MaxjaxWarning)
    assert Message(caught[0].message).parts == ["Try ", Option("shape", "1")]


def test_a_warning_points_at_the_callers_line_from_any_depth():
    maxima = np.random.default_rng(0).gumbel(30, 5, (40, 2))
    margins = mj.fit_gev(maxima, [0.0, 1.0], loc="x", scale="1", shape="1")
    with pytest.warns(UserWarning) as caught:
        warn("At once.")
        mj.fit_gev(maxima[:10])
        jax.eval_shape(jax.tree_util.Partial(warn, "Through a wrapper."))
        margins.at([100.0])
    assert [w.filename for w in caught] == [__file__] * 4
    assert np.diff([w.lineno for w in caught]).tolist() == [1, 1, 1]
