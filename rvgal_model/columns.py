"""Rows of data, held by column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Columns:
    """`count` rows under the model file's column names. Dates are numbers: seconds since 1970, UTC."""

    count: int
    numbers: Mapping[str, Floats]
    labels: Mapping[str, Sequence[str]]
