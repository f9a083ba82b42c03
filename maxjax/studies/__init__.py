"""Simulation studies: many data sets, several estimators, and how well each does."""
