"""Integrating a group's random effects out, with derivatives."""
