"""Risk: what a fitted model and its margins say about joint extremes and losses."""

from maxjax.risk.attribution import attribution
from maxjax.risk.coefficients import cross_coefficient, practical_range
from maxjax.risk.exceedances import conditional_return_level, joint_exceedance, pair_exponents
from maxjax.risk.exposure import Exposure, exposure
from maxjax.risk.thresholds import region
