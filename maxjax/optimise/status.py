"""How a fit ended."""

import enum

from maxjax.core import MaxjaxWarning


class ConvergenceWarning(MaxjaxWarning):
    """A fit did not end at a well-defined optimum."""


class StandardErrorWarning(MaxjaxWarning):
    """Standard errors cannot be computed."""


class Status(enum.IntEnum):
    """How a fit ended. Under `jit` and `vmap` it is an array of these integers."""

    CONVERGED = 0
    AT_BOUND = 1
    NOT_IDENTIFIED = 2
    STEP_LIMIT = 3
    STALLED = 4
    NOT_FINITE = 5

    @property
    def label(self) -> str:
        """A few words."""
        return _WORDS[self][0]

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return ": ".join(filter(None, _WORDS[self]))

    def __str__(self) -> str:
        return self.label


_WORDS = {
    Status.CONVERGED: ("converged", ""),
    Status.AT_BOUND: (
        "at a bound",
        "the optimum lies on the edge of the allowed values. A parameter there has no standard "
        "error, and the others' errors treat it as known.",
    ),
    Status.NOT_IDENTIFIED: (
        "not identified",
        "the data do not determine every parameter. The objective is flat or nearly so in some "
        "direction, or improves without end towards a limit, as it does for sites that are nearly "
        "independent. Fix a parameter, add closer sites, or use a design with more distances.",
    ),
    Status.STEP_LIMIT: (
        "not converged",
        "the optimiser ran out of steps. Start again from the fitted model, or raise max_steps.",
    ),
    Status.STALLED: (
        "not converged",
        "no step improves on this point, though the gradient is not zero. The optimum may lie "
        "where the model stops being valid. Try other starting values, or bounds.",
    ),
    Status.NOT_FINITE: (
        "not converged",
        "the objective or its gradient is not finite at any starting point. Check the data and "
        "the starting values.",
    ),
}
