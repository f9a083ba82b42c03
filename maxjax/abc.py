"""Approximate Bayesian computation: a posterior from simulations, with no likelihood."""

from maxjax.bayes import (
    Choice,
    Score,
    Table,
    Tuples,
    adaptive,
    choose,
    rejection,
    sequential,
    table,
)

__all__ = [
    "Choice",
    "Score",
    "Table",
    "Tuples",
    "adaptive",
    "choose",
    "rejection",
    "sequential",
    "table",
]
