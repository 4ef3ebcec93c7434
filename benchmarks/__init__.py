"""Measurements of accuracy and speed. None of this is installed with the package."""
