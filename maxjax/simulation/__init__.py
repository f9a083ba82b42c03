"""Exact draws of a model's fields."""

from maxjax.simulation.exact import max_stable
from maxjax.simulation.fields import physical_memory, simulate
