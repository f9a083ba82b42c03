"""Approximate Bayesian computation: a posterior from simulations, with no likelihood."""

from maxjax.bayes import Table, Tuples, adaptive, rejection, table

__all__ = ["Table", "Tuples", "adaptive", "rejection", "table"]
