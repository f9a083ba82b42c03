"""Fits: starts, the search, the sandwich and the result."""

from maxjax.fitting.composite import fit, maximise
from maxjax.fitting.godambe import Godambe, godambe, require_free
from maxjax.fitting.least_squares import check_least_squares, fit_least_squares
from maxjax.fitting.refitting import (
    CONVERGED,
    FAILURES,
    Fitter,
    Outcome,
    is_data_of,
    likelihood_of_fit,
    outcome_of,
    status_words,
    working_bytes,
)
from maxjax.fitting.result import Fit, brought_by, free_of, single, with_internals
from maxjax.fitting.sandwich import degrees_of_freedom, sandwich
from maxjax.fitting.search import canonical
from maxjax.fitting.squared_error import STATISTICS, rescaled_coefficients
from maxjax.fitting.stiffness import holding_stiffness
from maxjax.fitting.storage import FIT_FORMAT, fit_from_document
from maxjax.likelihood import check_sensitivity
