"""Marginal distributions: the GEV, and the way to and from the unit Fréchet scale."""
