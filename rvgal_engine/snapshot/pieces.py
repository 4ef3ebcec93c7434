"""A group's condensed rows as `Condensed` records, and back."""

from collections.abc import Iterator, Mapping

import numpy as np

from rvgal_engine.rows.condensed import Piece
from rvgal_engine.state import State
from rvgal_schemas.records.checkpoints import CONDENSED, CondensedRecord, signed
from rvgal_schemas.records.keys import StateKey

NUMBERS_A_RECORD = 100_000  # well within a message


def piece_writes(
    state: State, group: int, before: Mapping[int, Piece], after: Mapping[int, Piece], generation: int
) -> Iterator[tuple[int, StateKey, bytes | None]]:
    """The records and tombstones that turn a group's stored pieces into new ones, each with its partition."""
    spec, name, inner = state.spec, state.groups.names[group], state.spec.design.inner
    partition = int(state.posteriors.shares["partition"][state.groups.table["share"][group]])
    for index in before.keys() | after.keys():
        if (piece := after.get(index)) is before.get(index):
            continue
        parts, old_parts = _parts(piece), _parts(before.get(index))
        for part in range(len(parts), len(old_parts)):
            yield partition, StateKey(spec.name, f"{index}.{part}", name), None
        for part, values in enumerate(parts):
            assert piece is not None
            record = CondensedRecord(
                format=CONDENSED.format,
                fingerprint=spec.fingerprint,
                slice=index,
                part=part,
                parts=len(parts),
                rows=piece.rows,
                checksum=signed(piece.pattern),
                end=piece.end,
                generation=generation,
                width=values.shape[1],
                values=values.astype("<f8").tobytes(),
                inner=[state.groups.inner_names[group][code] for code in np.unique(values[:, inner.code])]
                if inner
                else [],
            )
            yield partition, StateKey(spec.name, f"{index}.{part}", name), CONDENSED.encode(record)


def _parts(piece: Piece | None) -> list[np.ndarray]:
    if piece is None:
        return []
    stride = max(1, NUMBERS_A_RECORD // piece.stand_in.shape[1])
    return [piece.stand_in[first : first + stride] for first in range(0, len(piece.stand_in), stride)]


def read_pieces(records: list[CondensedRecord]) -> dict[int, Piece]:
    """One group's. A piece that lacks a part is left out, and so shows in the counts."""
    parts: dict[int, list[CondensedRecord]] = {}
    for record in sorted(records, key=lambda each: each["part"]):
        parts.setdefault(record["slice"], []).append(record)
    return {
        index: Piece(
            np.concatenate([np.frombuffer(each["values"], "<f8").reshape(-1, each["width"]) for each in own]),
            *(own[0]["rows"], own[0]["checksum"] % 2**64, own[0]["end"]),
        )
        for index, own in parts.items()
        if len(own) == own[0]["parts"]
    }
