"""What happened between the sites, given what they measured."""

from maxjax.prediction.conditionals import Conditionals, both_below, limit_of, threshold_of, working
from maxjax.prediction.draws import simulate_conditional
from maxjax.prediction.inputs import Given, given, variables_of
from maxjax.prediction.neighbours import MOST, choose, most_neighbours, ranking
from maxjax.prediction.quantiles import predict
