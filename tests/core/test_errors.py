import pickle
import warnings

import pytest

import maxjax as mj
from maxjax.core import Message, Option


def test_options_survive_wrapping_and_pickling():
    inner = ValueError(Message("Pass ", Option("missing", -9999.0), " or ", Option("sheet"), "."))
    outer = pickle.loads(pickle.dumps(ValueError(Message(OSError("shape=1.csv"), ": ", inner))))
    assert str(outer) == "shape=1.csv: Pass missing=-9999 or sheet=."
    options = [part for part in Message(outer).parts if isinstance(part, Option)]
    assert options == [("missing", -9999), ("sheet", None)]


def test_a_warning_carries_its_options():
    with pytest.warns(mj.MaxjaxWarning, match="^Try shape='1'$") as caught:
        warnings.warn(Message("Try ", Option("shape", "1")), mj.MaxjaxWarning, stacklevel=1)
    assert Message(caught[0].message).parts == ["Try ", Option("shape", "1")]
