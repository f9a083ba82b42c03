"""Plots. Each draws on `ax`, or on new Matplotlib axes, and returns them."""

from maxjax.plot.dependence import coefficient_contours, extremal_coefficients
from maxjax.plot.levels import return_levels
from maxjax.plot.maps import design, field, sites
from maxjax.plot.nonstationary import deformation, local_dependence
from maxjax.plot.posteriors import posterior, posterior_band
from maxjax.plot.predictions import calibration, prediction
from maxjax.plot.quantiles import exposure, qq_group_maxima, qq_margins, return_level_curve
from maxjax.plot.tails import tail_dependence
from maxjax.plot.thresholds import mean_excess, shape_stability

__all__ = [
    "calibration",
    "coefficient_contours",
    "deformation",
    "design",
    "exposure",
    "extremal_coefficients",
    "field",
    "local_dependence",
    "mean_excess",
    "posterior",
    "posterior_band",
    "prediction",
    "qq_group_maxima",
    "qq_margins",
    "return_level_curve",
    "return_levels",
    "shape_stability",
    "sites",
    "tail_dependence",
]
