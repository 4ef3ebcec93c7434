"""Decodes many observations at once, without making a Python float of every number.

After its four names, most of a stream's records differ only in their numbers, which Avro writes as plain
doubles. So fastavro reads one whole example, and the numbers of every record whose other bytes match the
example's are lifted out together. Any other record is decoded on its own.
"""

import json
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from io import BytesIO
from typing import Any

import numpy as np
from fastavro import parse_schema, schemaless_reader

from rvgal_model.columns import Floats
from rvgal_schemas.records.framing import HEADER_BYTES, UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION, Observation

FEWEST_ALIKE = 12
LONG_OR_NEGATIVE = 0x81
NAMES = parse_schema({"type": "record", "name": "Names", "fields": json.loads(OBSERVATION.text)["fields"][:4]})
(NO_ZERO_BYTE,) = struct.unpack("<d", b"\x41" * 8)


class Lifted(Mapping[str, list[float]]):
    """One record's numbers: row `place` of each [records, rows] array in `block`."""

    __slots__ = ("block", "place")

    def __init__(self, block: dict[str, Floats], place: int) -> None:
        self.block, self.place = block, place

    def __getitem__(self, column: str) -> list[float]:
        values: list[float] = self.block[column][self.place].tolist()
        return values

    def __iter__(self) -> Iterator[str]:
        return iter(self.block)

    def __len__(self) -> int:
        return len(self.block)


def decode_all(values: Sequence[bytes]) -> list[Observation | UnreadableRecord]:
    """What `OBSERVATION.decode` returns, or raises, for each value."""
    found: list[Any] = [None] * len(values)
    alike: defaultdict[int, list[tuple[int, Any, bytes]]] = defaultdict(list)
    for position, value in enumerate(values if len(values) >= FEWEST_ALIKE else ()):
        if value.startswith(OBSERVATION.header):
            try:
                names, rest = _split(value)
            except Exception:  # decoding it alone will say what is wrong
                continue
            alike[len(rest)].append((position, names, rest))
    for members in alike.values():
        if len(members) >= FEWEST_ALIKE and isinstance(example := _decode(values[members[0][0]]), dict):
            _lift(example, members, found)
    return [record or _decode(value) for record, value in zip(found, values, strict=True)]


def _split(value: bytes) -> tuple[Any, bytes]:
    """A record's names, and the bytes after them. A name of under 64 bytes opens with one byte: twice its length."""
    by = HEADER_BYTES + 1 + value[HEADER_BYTES] // 2
    group = by + 1 + value[by] // 2
    record = group + 1 + value[group] // 2
    end = record + 1 + value[record] // 2
    if (value[HEADER_BYTES] | value[by] | value[group] | value[record]) & LONG_OR_NEGATIVE:
        stream = BytesIO(value[HEADER_BYTES:])
        return schemaless_reader(stream, NAMES), stream.read()
    names = {
        "model": value[HEADER_BYTES + 1 : by].decode(),
        "by": value[by + 1 : group].decode(),
        "group": value[group + 1 : record].decode(),
        "id": value[record + 1 : end].decode(),
    }
    return names, value[end:]


def _decode(value: bytes) -> Observation | UnreadableRecord:
    try:
        return OBSERVATION.decode(value)
    except UnreadableRecord as error:
        return error


def _lift(example: Observation, members: list[tuple[int, Any, bytes]], found: list[Any]) -> None:
    def rest_with(number: float) -> np.ndarray:
        numbers = {column: [number] * len(values) for column, values in example["numbers"].items()}
        nameless = example | {"model": "", "by": "", "group": "", "id": "", "numbers": numbers}
        return np.frombuffer(OBSERVATION.encode(nameless), np.uint8)[HEADER_BYTES + 4 :]

    blank = rest_with(0.0)
    if len(blank) != len(members[0][2]):  # a writer may cut arrays into blocks
        return
    is_number = blank != rest_with(NO_ZERO_BYTE)
    rests = np.frombuffer(b"".join([rest for _, _, rest in members]), np.uint8).reshape(len(members), -1)
    matches = (rests.compress(~is_number, axis=1) == blank[~is_number]).all(1)
    numbers = rests.compress(is_number, axis=1).view("<f8")
    ends = np.cumsum([len(values) for values in example["numbers"].values()], dtype=np.int64)
    block = dict(zip(example["numbers"], np.split(numbers, ends, axis=1), strict=False))
    action, labels = example["action"], example["labels"]
    for place in np.flatnonzero(matches).tolist():
        position, record, _ = members[place]
        record["action"], record["numbers"], record["labels"] = action, Lifted(block, place), labels
        found[position] = record
