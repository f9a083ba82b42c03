"""Correlations and variograms: functions of two sites."""

from maxjax.kernels.base import (
    Correlation,
    IsotropicCorrelation,
    IsotropicVariogram,
    Kernel,
    PairValues,
    Variogram,
    distance,
    is_kind,
    over_all_pairs,
    over_pairs,
    require_kinds,
    require_stationary,
    term_pairs,
    within_terms,
)
from maxjax.kernels.correlations import (
    Cauchy,
    Exchangeable,
    Exponential,
    Matern,
    PoweredExponential,
)
from maxjax.kernels.cross import CrossVariogram, MultivariateMatern, Separable
from maxjax.kernels.orientation import Oriented
from maxjax.kernels.singular import (
    Singular,
    blind_to_variables,
    colocated,
    in_a_flat,
    refuse_singular,
)
from maxjax.kernels.variables import PerVariable, per_variable, variable_names
from maxjax.kernels.variograms import BoundedVariogram, PowerVariogram
from maxjax.kernels.varying_range import VaryingRange
from maxjax.kernels.warped import Warped, unwarped
from maxjax.kernels.wrappers import Anisotropic, Nugget
