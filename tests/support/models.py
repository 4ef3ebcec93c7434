"""Small models and tables for the tests of model files."""

import numpy as np

from rvgal_model.columns import Columns
from rvgal_model.spec import build_model


def model(formula="y ~ x + (1 | g)", family="gaussian", **settings):
    return build_model({"formula": formula, "family": family, **settings})


def table(**columns):
    """Columns of text become labels, and the others numbers."""
    labels = {name: list(map(str, values)) for name, values in columns.items() if isinstance(values[0], str)}
    numbers = {name: np.asarray(values, dtype=float) for name, values in columns.items() if name not in labels}
    return Columns(len(next(iter(columns.values()))), numbers, labels)
