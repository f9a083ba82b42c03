"""Parameters and their constraints, checks on input, and versioned files."""

from maxjax.core.atomic import write_atomically
from maxjax.core.checks import (
    MaxjaxWarning,
    is_concrete,
    listing,
    require_float64,
    require_key,
    whole_number,
)
from maxjax.core.constraints import (
    Constraint,
    Index,
    Interval,
    JointConstraint,
    PositiveDefinite,
    bounded,
    parameter,
    positive,
    real,
)
from maxjax.core.documents import Format, numbers
from maxjax.core.errors import Message, Option
from maxjax.core.levels import as_level, normal_reach, tails
from maxjax.core.parameters import (
    Condition,
    Entry,
    Parametrised,
    check,
    entries,
    is_valid,
    locate,
    modules,
    parameters,
    replace,
    select,
)
