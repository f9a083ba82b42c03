"""Parameters and their constraints, checks on input, and versioned files."""

from maxjax.core.arrays import Record, add_at, eigh, fetched, is_tracing, put, solve, uncompiled, xp
from maxjax.core.atomic import write_atomically
from maxjax.core.checks import (
    MaxjaxWarning,
    array_module,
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
from maxjax.core.documents import Document, Format, numbers, read_document
from maxjax.core.encoding import UnknownClass, decode, encode, own_classes
from maxjax.core.errors import Message, Option, warn
from maxjax.core.levels import as_level, critical_value, tails
from maxjax.core.parameters import (
    Condition,
    Entry,
    HasModel,
    Parametrised,
    check,
    entries,
    is_valid,
    locate,
    modules,
    parameters,
    penalised_entries,
    penalty_of,
    replace,
    select,
    unwrapped,
    with_fields,
)
from maxjax.core.student import student_quantile
from maxjax.core.summaries import Summary, summary_of
