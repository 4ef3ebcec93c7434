"""Parsing lme4 formulas, without running anything that they name."""
