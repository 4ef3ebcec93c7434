"""Simulated data, and the scripts that make independent expected values for them."""
