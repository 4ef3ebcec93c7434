"""Carrying a value from a group's earlier row to its later ones, as longitudinal exports need."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvgal_model.columns import Floats
from rvgal_tables.values.labels import Labels


class Carrier:
    """Remembers each group's last value of some columns, from block to block and file to file."""

    def __init__(self, columns: Sequence[str], within: Sequence[str]) -> None:
        self._within, ids = (
            within,
            [name for name in within if name in columns],
        )  # ids are filled first, outermost first
        self._last: dict[str, dict[tuple[str, ...], Any]] = {name: {} for name in (*ids, *columns)}
        self.filled = dict.fromkeys(columns, 0)

    def fill(self, numbers: dict[str, Floats], labels: dict[str, Labels]) -> None:
        """Replace the carried columns of one block by filled ones."""
        for name in self._last:
            outer = takewhile(name.__ne__, self._within)
            within = [labels[other].texts(slice(None)) for other in outer if other in labels]
            if name in numbers:
                values = self._fill(name, within, numbers[name].tolist(), np.isnan(numbers[name]))
                numbers[name] = np.array(values, np.float64)
            elif name in labels:
                texts = labels[name].texts(slice(None))
                labels[name] = Labels.of(self._fill(name, within, texts, np.array([not text for text in texts])))

    def _fill(self, name: str, within: list[list[str]], values: list[Any], gaps: NDArray[np.bool_]) -> list[Any]:
        last = self._last[name]
        # With no column to stay within, as for an id that is written once above its rows, all rows are one group.
        groups = zip(*within, strict=True) if within else [()] * len(values)
        for row, (group, is_gap) in enumerate(zip(groups, gaps.tolist(), strict=True)):
            if not is_gap:
                last[group] = values[row]
            elif group in last and all(group):
                values[row] = last[group]
                self.filled[name] += 1
        return values
