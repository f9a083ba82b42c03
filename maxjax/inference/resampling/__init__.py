"""Bootstraps and the jackknife."""
