"""Condensed rows: those that a limit has dropped, and whose stand-in is now the only copy."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rvgal_engine.rows.ragged import grown
from rvgal_model.columns import Floats, Ints

TOTALS = np.dtype(
    [
        *[(name, np.int64) for name in ("rows", "stand_in_rows")],
        *[(name, np.uint64) for name in ("pattern", "generation")],
        *[(name, np.float64) for name in ("first_end", "last_end")],
    ]
)


class Piece(NamedTuple):
    """A group has one, or under a window one for each slice of time."""

    stand_in: Floats
    rows: int
    pattern: int  # the rows' checksum
    end: float  # their latest time; 0 where rows have no order


class Condensed:
    def __init__(self, width: int) -> None:
        self.pieces: dict[int, dict[int, Piece]] = {}  # by group, then by slice
        self.totals, self._empty = np.zeros(0, TOTALS), np.empty((0, width))

    def reserve(self, groups: int) -> None:
        self.totals = grown(self.totals, groups)

    def put(self, group: int, pieces: dict[int, Piece], generation: int) -> None:
        if not pieces:
            self.pieces.pop(group, None)
            self.totals[group] = 0
            return
        self.pieces[group] = pieces
        stand_ins, rows, patterns, ends = zip(*pieces.values(), strict=True)
        self.totals[group] = (
            sum(rows),
            sum(map(len, stand_ins)),
            sum(patterns) % 2**64,
            generation,
            min(ends),
            max(ends),
        )

    def held(self, groups: Ints) -> Ints:
        """Those of the groups that have any."""
        held: Ints = groups[self.totals["rows"][groups] > 0]
        return held

    def stand_ins(self, groups: Ints) -> tuple[Floats, Ints]:
        pieces = (piece for group in self.held(groups).tolist() for piece in self.pieces[group].values())
        return self.joined(pieces), self.totals["stand_in_rows"][groups]

    def joined(self, pieces: Iterable[Piece]) -> Floats:
        return np.concatenate([self._empty, *(piece.stand_in for piece in pieces)])
