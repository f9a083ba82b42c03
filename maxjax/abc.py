"""Approximate Bayesian computation: a posterior from simulations, with no likelihood."""

from maxjax.inference.bayes.abc.samplers import Table, adaptive, rejection, table
from maxjax.inference.bayes.abc.summaries import Tuples

__all__ = ["Table", "Tuples", "adaptive", "rejection", "table"]
