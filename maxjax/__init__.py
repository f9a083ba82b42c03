"""Inference for spatial extremes: max-stable processes as pure, differentiable JAX functions.

The names exported here are the public API. The modules beneath them are not.
"""

from maxjax.checks import MaxjaxWarning
from maxjax.compilation import compiler_options
from maxjax.constraints import bounded, positive, real
from maxjax.data.blocks import block_maxima
from maxjax.data.empirical_tables import empirical_coefficients
from maxjax.data.files import ReadWarning
from maxjax.data.grids import to_grid
from maxjax.data.reading import read_maxima, read_series
from maxjax.data.seasonality import anomalies
from maxjax.inference.bayes.composing import as_distribution
from maxjax.inference.bayes.posterior import posterior
from maxjax.inference.bayes.result import Posterior, PosteriorWarning
from maxjax.inference.choice.comparison import compare
from maxjax.inference.choice.cross_validation import cross_validate, hold_out, log_score
from maxjax.inference.choice.profiles import Profile, profile_likelihood
from maxjax.inference.choice.ratio_test import RatioTest, likelihood_ratio_test
from maxjax.inference.efficiency.exact import Efficiency, best_omega, efficiency
from maxjax.inference.efficiency.expected import ExpectedGodambe, expected_godambe
from maxjax.inference.efficiency.vecchia_process import kl_divergence, simulate_vecchia
from maxjax.inference.fitting import fit
from maxjax.inference.godambe import Godambe, godambe
from maxjax.inference.least_squares import fit_least_squares
from maxjax.inference.resampling.methods import bootstrap, jackknife, parametric_bootstrap
from maxjax.inference.resampling.result import Resampling
from maxjax.inference.result import Fit
from maxjax.inference.status import ConvergenceWarning, StandardErrorWarning, Status
from maxjax.inference.storage import load
from maxjax.kernels.base import (
    Correlation,
    IsotropicCorrelation,
    IsotropicVariogram,
    Variogram,
    distance,
)
from maxjax.kernels.correlations import (
    Cauchy,
    Exchangeable,
    Exponential,
    Matern,
    PoweredExponential,
)
from maxjax.kernels.cross import CrossVariogram, MultivariateMatern, Separable
from maxjax.kernels.variograms import BoundedVariogram, PowerVariogram
from maxjax.kernels.wrappers import Anisotropic, Nugget
from maxjax.likelihood import log_likelihood
from maxjax.margins.doubts import MarginsWarning
from maxjax.margins.fitting import fit_gev
from maxjax.margins.margins import Margins
from maxjax.margins.ranks import rank_frechet
from maxjax.models.brown_resnick import BrownResnick, GeometricGaussian
from maxjax.models.extremal_t import ExtremalT, Schlather
from maxjax.models.gaussian import Gaussian
from maxjax.models.independent import Independent
from maxjax.models.logistic import Logistic
from maxjax.models.smith import Smith
from maxjax.models.tukey import Tukey
from maxjax.parameters import parameters, replace
from maxjax.risk.coefficients import cross_coefficient, practical_range
from maxjax.risk.exceedances import conditional_return_level, joint_exceedance
from maxjax.risk.exposure import Exposure, exposure
from maxjax.sharding import shard
from maxjax.simulation import simulate
from maxjax.space.composite import composite, full, pairwise
from maxjax.space.cross import (
    cross_pairwise,
    cross_quadruplewise,
    cross_triplewise,
    weighted_triplewise,
)
from maxjax.space.design import Design
from maxjax.space.sites import Site, Sites
from maxjax.space.vecchia import vecchia
from maxjax.studies.estimators import LeastSquares
from maxjax.studies.study import study
from maxjax.studies.summary import study_summary

__all__ = [
    "Anisotropic",
    "BoundedVariogram",
    "BrownResnick",
    "Cauchy",
    "ConvergenceWarning",
    "Correlation",
    "CrossVariogram",
    "Design",
    "Efficiency",
    "Exchangeable",
    "ExpectedGodambe",
    "Exponential",
    "Exposure",
    "ExtremalT",
    "Fit",
    "Gaussian",
    "GeometricGaussian",
    "Godambe",
    "Independent",
    "IsotropicCorrelation",
    "IsotropicVariogram",
    "LeastSquares",
    "Logistic",
    "Margins",
    "MarginsWarning",
    "Matern",
    "MaxjaxWarning",
    "MultivariateMatern",
    "Nugget",
    "Posterior",
    "PosteriorWarning",
    "PowerVariogram",
    "PoweredExponential",
    "Profile",
    "RatioTest",
    "ReadWarning",
    "Resampling",
    "Schlather",
    "Separable",
    "Site",
    "Sites",
    "Smith",
    "StandardErrorWarning",
    "Status",
    "Tukey",
    "Variogram",
    "anomalies",
    "as_distribution",
    "best_omega",
    "block_maxima",
    "bootstrap",
    "bounded",
    "compare",
    "compiler_options",
    "composite",
    "conditional_return_level",
    "cross_coefficient",
    "cross_pairwise",
    "cross_quadruplewise",
    "cross_triplewise",
    "cross_validate",
    "distance",
    "efficiency",
    "empirical_coefficients",
    "expected_godambe",
    "exposure",
    "fit",
    "fit_gev",
    "fit_least_squares",
    "full",
    "godambe",
    "hold_out",
    "jackknife",
    "joint_exceedance",
    "kl_divergence",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "log_score",
    "pairwise",
    "parameters",
    "parametric_bootstrap",
    "positive",
    "posterior",
    "practical_range",
    "profile_likelihood",
    "rank_frechet",
    "read_maxima",
    "read_series",
    "real",
    "replace",
    "shard",
    "simulate",
    "simulate_vecchia",
    "study",
    "study_summary",
    "to_grid",
    "vecchia",
    "weighted_triplewise",
]

_ON_DEMAND = ("abc", "datasets", "plot")


def __getattr__(name: str) -> object:
    """Subpackages that are slow to import are loaded when they are first used."""
    if name in _ON_DEMAND:
        import importlib

        return importlib.import_module(f"maxjax.{name}")
    raise AttributeError(f"module 'maxjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ON_DEMAND])
