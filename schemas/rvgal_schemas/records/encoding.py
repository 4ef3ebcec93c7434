"""Encodes many observations at once, from columns. The bytes are those that fastavro would write."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rvgal_model.columns import Columns, Ints
from rvgal_schemas.records.columns import FORGET_RECORD
from rvgal_schemas.records.observation import OBSERVATION


def encode_all(
    model: str, by: Sequence[str], groups: Sequence[str], ids: Sequence[str], count: Ints, rows: Columns
) -> list[bytes]:
    """An UPSERT for each id, which takes the next `count[i]` of the rows. No count is zero."""
    ends, lengths = count.cumsum(), [_long(each) for each in count.tolist()]

    def arrays(column: str, data: bytes, edges: Ints) -> list[bytes]:
        """`edges[r]` is where row r starts in `data`."""
        name, spans = _string(column), zip(lengths, edges[ends - count].tolist(), edges[ends].tolist(), strict=True)
        return [name + length + data[start:end] + b"\0" for length, start, end in spans]

    def same(piece: bytes) -> list[bytes]:
        return [piece] * len(ids)

    def block(entries: list[list[bytes]]) -> list[list[bytes]]:
        return [same(_long(len(entries))), *entries, same(b"\0")] if entries else [same(b"\0")]

    every_eight = np.arange(0, 8 * rows.count + 1, 8)
    numbers = [arrays(name, values.astype("<f8").tobytes(), every_eight) for name, values in rows.numbers.items()]
    labels = []
    for name, values in rows.labels.items():
        encoded = _strings(values)
        sizes = np.fromiter(map(len, encoded), np.int64, len(encoded))
        labels.append(arrays(name, b"".join(encoded), np.append(0, sizes.cumsum())))
    names = same(OBSERVATION.header + _string(model)), _strings(by), _strings(groups), _strings(ids), same(_long(0))
    return list(map(b"".join, zip(*names, *block(numbers), *block(labels), strict=True)))


def encode_withdrawal(model: str, by: str, group: str, record_id: str) -> bytes:
    """A FORGET_RECORD, which has no columns."""
    names = map(_string, (model, by, group, record_id))
    return b"".join([OBSERVATION.header, *names, _long(FORGET_RECORD), b"\0\0"])


@lru_cache(maxsize=4096)
def _long(value: int) -> bytes:
    """The zigzag varint of a count."""
    rest, encoded = 2 * value, bytearray()
    while rest > 127:
        encoded.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*encoded, rest])


def _string(text: str) -> bytes:
    data = text.encode()
    return _long(len(data)) + data


def _strings(texts: Sequence[str]) -> list[bytes]:
    encoded = {text: _string(text) for text in set(texts)}
    return list(map(encoded.__getitem__, texts))
