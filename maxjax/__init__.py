"""Inference for spatial extremes: max-stable processes as pure, differentiable JAX functions.

The names exported here are the public API. The modules beneath them are not.
"""

from maxjax.assess import (
    Efficiency,
    ExpectedGodambe,
    Profile,
    RatioTest,
    Resampling,
    best_omega,
    bootstrap,
    compare,
    cross_validate,
    delta_method,
    efficiency,
    empirical_coefficients,
    expected_godambe,
    hold_out,
    jackknife,
    kl_divergence,
    likelihood_ratio_test,
    log_score,
    parametric_bootstrap,
    profile_likelihood,
    simulate_vecchia,
)
from maxjax.bayes import Posterior, PosteriorWarning, as_distribution, posterior
from maxjax.compute import compiler_options
from maxjax.core import MaxjaxWarning, bounded, parameters, positive, real, replace
from maxjax.fitting import Fit, Godambe, fit, fit_least_squares, godambe
from maxjax.kernels import (
    Anisotropic,
    BoundedVariogram,
    Cauchy,
    Correlation,
    CrossVariogram,
    Exchangeable,
    Exponential,
    IsotropicCorrelation,
    IsotropicVariogram,
    Matern,
    MultivariateMatern,
    Nugget,
    PoweredExponential,
    PowerVariogram,
    Separable,
    Variogram,
    distance,
)
from maxjax.likelihood import log_likelihood, shard
from maxjax.margins import Margins, MarginsWarning, fit_gev, rank_frechet
from maxjax.models import (
    BrownResnick,
    ExtremalFunctions,
    ExtremalT,
    Gaussian,
    GeometricGaussian,
    Independent,
    Logistic,
    MaxStable,
    Schlather,
    Smith,
    Tukey,
)
from maxjax.optimise import ConvergenceWarning, StandardErrorWarning, Status
from maxjax.reading import (
    ReadWarning,
    anomalies,
    block_maxima,
    load,
    read_maxima,
    read_series,
    to_grid,
)
from maxjax.risk import (
    Exposure,
    conditional_return_level,
    cross_coefficient,
    exposure,
    joint_exceedance,
    practical_range,
)
from maxjax.simulation import simulate
from maxjax.space import (
    Design,
    Site,
    Sites,
    composite,
    cross_pairwise,
    cross_quadruplewise,
    cross_triplewise,
    full,
    pairwise,
    vecchia,
    weighted_triplewise,
)
from maxjax.studies import LeastSquares, study, study_summary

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
    "ExtremalFunctions",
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
    "MaxStable",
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
    "delta_method",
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
    if name == "__version__":
        import importlib.metadata

        return importlib.metadata.version("maxjax")
    raise AttributeError(f"module 'maxjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ON_DEMAND])
