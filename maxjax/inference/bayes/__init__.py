"""Bayesian inference: ABC, posteriors from a composite likelihood, and TFP distributions."""
