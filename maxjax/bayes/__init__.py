"""Bayesian inference: ABC, posteriors from a composite likelihood, and TFP distributions."""

from maxjax.bayes.abc.choice import Choice, choose
from maxjax.bayes.abc.samplers import adaptive, rejection, sequential
from maxjax.bayes.abc.scores import Score
from maxjax.bayes.abc.summaries import Tuples
from maxjax.bayes.abc.tables import Table, table
from maxjax.bayes.composing import as_distribution
from maxjax.bayes.posterior import posterior
from maxjax.bayes.predictive import around_middle, plane_axes
from maxjax.bayes.result import (
    POSTERIOR_FORMAT,
    Posterior,
    PosteriorWarning,
    posterior_from_document,
)
