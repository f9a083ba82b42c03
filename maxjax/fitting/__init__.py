"""Fits: starts, the search, the sandwich and the result."""

from maxjax.fitting.composite import fit, maximise
from maxjax.fitting.godambe import Godambe, godambe, require_free, sandwich
from maxjax.fitting.least_squares import check_least_squares, fit_least_squares
from maxjax.fitting.misfit import STATISTICS, rescaled_coefficients
from maxjax.fitting.refitting import (
    CONVERGED,
    FAILURES,
    Fitter,
    Outcome,
    margins_of,
    outcome_of,
    status_words,
    working_bytes,
)
from maxjax.fitting.result import Fit
from maxjax.fitting.search import canonical
from maxjax.fitting.sensitivity import check_sensitivity, sensitivity_at
from maxjax.fitting.storage import load
from maxjax.fitting.summary import Summary
