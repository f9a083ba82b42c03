"""Families of processes, a file for each."""

from maxjax.models.base import MaxStable, Model, PerTerm, Subsets, require_model
from maxjax.models.brown_resnick import BrownResnick, GeometricGaussian
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.models.extremal_t import ExtremalT, Schlather
from maxjax.models.gaussian import Gaussian, isolate, log_determinant
from maxjax.models.independent import Independent
from maxjax.models.logistic import Logistic
from maxjax.models.smith import Smith
from maxjax.models.tukey import Tukey
