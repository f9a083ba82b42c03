"""Inference for spatial extremes: max-stable processes as pure, differentiable JAX functions.

The names exported here are the public API. The modules beneath them are not.
"""

from maxjax.checks import MaxjaxWarning
from maxjax.constraints import bounded, positive, real
from maxjax.kernels.base import (
    Correlation,
    IsotropicCorrelation,
    IsotropicVariogram,
    Variogram,
    distance,
)
from maxjax.kernels.correlations import Cauchy, Exponential, PoweredExponential
from maxjax.kernels.variograms import BoundedVariogram, PowerVariogram
from maxjax.parameters import parameters, replace
from maxjax.space.composite import composite, full, pairwise
from maxjax.space.design import Design
from maxjax.space.sites import Site, Sites
from maxjax.space.vecchia import vecchia

__all__ = [
    "BoundedVariogram",
    "Cauchy",
    "Correlation",
    "Design",
    "Exponential",
    "IsotropicCorrelation",
    "IsotropicVariogram",
    "MaxjaxWarning",
    "PowerVariogram",
    "PoweredExponential",
    "Site",
    "Sites",
    "Variogram",
    "bounded",
    "composite",
    "distance",
    "full",
    "pairwise",
    "parameters",
    "positive",
    "real",
    "replace",
    "vecchia",
]
