"""Predictions of an ordinal response."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rvgal_model.columns import Floats

_ON_THE_SCALE = ("mean", "mean_lower", "mean_upper", "lower", "upper")


def scores(levels: Sequence[str]) -> Floats:
    """The levels themselves if they are numbers that rise evenly, as on a scale from 0 to 10. Else 1, 2, 3, ..."""
    with suppress(ValueError), np.errstate(invalid="ignore"):
        values = np.array(levels, dtype=np.float64)
        if (steps := np.diff(values))[0] > 0 and np.allclose(steps, steps[0]) and np.isfinite(values).all():
            return values
    return np.arange(1.0, len(levels) + 1)


def level_columns(levels: Sequence[str], columns: dict[str, Floats], probabilities: Floats) -> dict[str, Floats]:
    """A prediction's `columns`, turned from places to scores, and then the levels' `probabilities` [levels, R]."""
    scored = {name: np.interp(columns[name], range(len(levels)), scores(levels)) for name in _ON_THE_SCALE}
    return columns | scored | {f"probability[{level}]": each for level, each in zip(levels, probabilities, strict=True)}
