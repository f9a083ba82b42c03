"""Approximate Bayesian computation (Erhardt and Smith, 2012)."""
