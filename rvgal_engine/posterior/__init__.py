"""Posteriors, and how each method keeps them up with the rows."""
