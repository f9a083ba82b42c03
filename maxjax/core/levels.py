"""The level of an interval."""

from numbers import Real
from statistics import NormalDist

import numpy as np


def as_level(level: float) -> float:
    """The level as a float, once it is seen to be a probability."""
    number = np.asarray(level)[()]
    if not isinstance(number, Real) or not 0 < float(number) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(number)


def tails(level: float) -> list[float]:
    """The probabilities at the two ends of an equal-tailed interval."""
    return [(1 - as_level(level)) / 2, (1 + as_level(level)) / 2]


def critical_value(level: float) -> float:
    """How many standard deviations a normal interval extends to either side."""
    return NormalDist().inv_cdf(tails(level)[1])
