"""Simulation studies: many data sets, several estimators, and how well each does."""

from maxjax.studies.estimators import LeastSquares
from maxjax.studies.study import study
from maxjax.studies.summary import study_summary
