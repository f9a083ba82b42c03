"""Choosing among models: CLIC, ratio tests, profile likelihoods and cross-validation."""
