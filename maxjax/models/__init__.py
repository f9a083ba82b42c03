"""Families of processes, a file for each.

Every family is a `Model`, which gives the densities of terms. To be simulated it is also `Spectral`
or a `DirectSampler`. `MaxStable` is the first two, given the partial derivatives of its exponent.
`Inverted` and `Pareto` are `Derived` from one.
"""

from maxjax.models.base import Model, PerTerm, Subsets, Values, as_model, require_model
from maxjax.models.brown_resnick import BrownResnick, GeometricGaussian
from maxjax.models.chunks import over_rows, over_subsets, read_by
from maxjax.models.derived import Derived
from maxjax.models.extremal_functions import DirectSampler, Draw, ExtremalFunctions, Spectral
from maxjax.models.extremal_t import ExtremalT, Schlather
from maxjax.models.gaussian import Gaussian
from maxjax.models.independent import Independent
from maxjax.models.inverted import Inverted, invert
from maxjax.models.latent import Latent, Link
from maxjax.models.logistic import Logistic
from maxjax.models.max_stable import MaxStable
from maxjax.models.pareto import Pareto, check_risk, risk_of
from maxjax.models.smith import Smith
from maxjax.models.tukey import Tukey
