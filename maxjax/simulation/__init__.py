"""Exact draws of a model's fields."""

from maxjax.simulation.fields import simulate
