"""The maximiser, and the coordinates in which it moves a model's parameters."""

from maxjax.optimise.ascent import State, Task, Watcher, ascend, diagnose, restrict
from maxjax.optimise.coordinates import (
    Coordinates,
    Free,
    Limits,
    Mask,
    Matrix,
    Vector,
    limits,
    shrinkage,
)
from maxjax.optimise.objective import Local, Objective
from maxjax.optimise.plan import Bounds, Plan, Starts, make_plan
from maxjax.optimise.progress import watching
from maxjax.optimise.status import ConvergenceWarning, StandardErrorWarning, Status
