"""How good a fit is: resampling, comparison, tests, efficiency and empirical summaries."""

from maxjax.assess.choice.comparison import compare
from maxjax.assess.choice.cross_validation import cross_validate, hold_out, log_score
from maxjax.assess.choice.left_out import leave_one_out
from maxjax.assess.choice.profiles import Profile, profile_likelihood
from maxjax.assess.choice.ratio_test import RatioTest, likelihood_ratio_test
from maxjax.assess.delta import delta_method
from maxjax.assess.efficiency.choosing import efficient_design
from maxjax.assess.efficiency.exact import Efficiency, best_omega, efficiency
from maxjax.assess.efficiency.expected import ExpectedGodambe, expected_godambe
from maxjax.assess.efficiency.vecchia_process import kl_divergence, simulate_vecchia
from maxjax.assess.empirical import empirical_coefficients
from maxjax.assess.resampling.methods import bootstrap, jackknife, parametric_bootstrap
from maxjax.assess.resampling.result import Resampling
from maxjax.assess.tails import Models, named_models, tail_dependence
