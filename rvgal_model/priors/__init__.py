"""Priors, as a model file states them or as derived from a sample."""
