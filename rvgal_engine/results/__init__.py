"""Summaries, diagnostics and answers about single groups."""
