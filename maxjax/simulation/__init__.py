"""Exact draws of a model's fields."""

from maxjax.simulation.exact import simulate
