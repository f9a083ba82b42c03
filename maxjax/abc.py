"""Approximate Bayesian computation: a posterior from simulations, with no likelihood."""

from maxjax.inference.bayes.abc.samplers import adaptive, rejection
from maxjax.inference.bayes.abc.summaries import Tuples
from maxjax.inference.bayes.abc.tables import Table, table

__all__ = ["Table", "Tuples", "adaptive", "rejection", "table"]
