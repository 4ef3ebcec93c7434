"""Reads the usual JSON messages of a batch in one call of Arrow's parser. It takes only what it is sure of."""

import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from rvgal_model.columns import Ints
from rvgal_schemas.records.columns import texts
from rvgal_schemas.records.observation import MAX_RECORD_BYTES
from rvgal_tables.table import Cells

MAX_DEPTH = 64
FEWEST_MESSAGES = 40  # below this, Python's own parser is as quick
MESSAGES_AT_ONCE = 8192  # their text stays in cache
EXAMPLES = 25
PIECES = 8  # into which those are cut when Arrow refuses one of them

_TYPES = {str: pa.string(), bool: pa.bool_(), int: pa.int64(), float: pa.float64()}


def look_up(value: Any, path: str) -> tuple[tuple[str, ...], Any]:
    """The keys that a dotted path stands for, and what they lead to; or no keys. A key may hold dots itself."""
    if isinstance(value, Mapping):
        if path in value:
            return (path,), value[path]
        dot = -1
        while (dot := path.find(".", dot + 1)) >= 0:
            keys, found = look_up(value.get(path[:dot]), path[dot + 1 :])
            if keys:
                return (path[:dot], *keys), found
    return (), None


def integers(values: Ints) -> Cells:
    """`pyarrow.array` would import pandas if it is installed."""
    return pa.Array.from_buffers(pa.int64(), len(values), [None, pa.py_buffer(np.ascontiguousarray(values, np.int64))])


def read_alike(
    values: Sequence[bytes], paths: Sequence[str], labels: Collection[str]
) -> tuple[dict[str, Cells], Ints] | None:
    """These fields of the messages that are one object with the usual types, and those messages' places."""
    if len(values) < FEWEST_MESSAGES or not paths:
        return None
    examples = values[:: len(values) // EXAMPLES + 1]
    if (layout := _layout(list(compress(examples, _are_single_objects(examples)[1])), paths, labels)) is None:
        return None
    schema, slices = pa.schema(_fields(dict(layout.values()))), math.ceil(len(values) / MESSAGES_AT_ONCE)
    if not (pieces := list(_parse(texts(values), np.arange(len(values)), schema, slices))):
        return None
    table, cells = pa.concat_tables([piece for piece, _ in pieces]), {}
    for path, (keys, _) in layout.items():
        cells[path] = table.column(keys[0]).combine_chunks()
        for key in keys[1:]:
            cells[path] = cells[path].flatten()[cells[path].type.get_field_index(key)]
    return cells, np.concatenate([own for _, own in pieces])


def _are_single_objects(values: Sequence[bytes]) -> tuple[bytes, np.ndarray]:
    """The messages as lines, and which of them Arrow may be given.

    Where every message opens and closes with a brace, none can run on into the next and still be valid JSON.
    """
    lines, size = b"\n".join([*values, b""]), np.fromiter(map(len, values), np.int64, len(values))
    data, last = np.frombuffer(lines, np.uint8), (size + 1).cumsum() - 2
    start = last + 1 - size
    for _ in range(2):  # a line end
        last -= (data[last] <= ord(" ")) & (last > start)
    plain = (size > 1) & (size <= MAX_RECORD_BYTES) & (data[start] == ord("{")) & (data[last] == ord("}"))
    if size.max() > 2 * MAX_DEPTH:
        brackets = np.flatnonzero(data | 0x20 == ord("{"))  # "[" too
        plain &= np.diff(brackets.searchsorted(start), append=len(brackets)) <= MAX_DEPTH
    return lines, plain


def _layout(
    examples: list[bytes], paths: Sequence[str], labels: Collection[str]
) -> dict[str, tuple[tuple[str, ...], Any]] | None:
    """Each path's keys and Arrow type, as most of the examples have them."""
    seen: dict[str, list[tuple[tuple[str, ...], type]]] = {path: [] for path in paths}
    for example in examples:
        with suppress(ValueError):
            whole = json.loads(example)
            for path, found in seen.items():
                keys, value = look_up(whole, path)
                if type(value) in _TYPES:
                    found.append((keys, float if type(value) is int and path not in labels else type(value)))
    layout = {}
    for path, found in seen.items():
        keys, kind = max(found, key=found.count, default=(tuple(path.split(".")), str))
        layout[path] = keys, _TYPES[kind]
    every = [keys for keys, _ in layout.values()]
    overlap = any(one is not other and one == other[: len(one)] for one in every for other in every)
    return None if overlap else layout


def _fields(types: Mapping[tuple[str, ...], Any]) -> list[tuple[str, Any]]:
    def inside(name: str) -> Any:
        return pa.struct(_fields({keys[1:]: kind for keys, kind in types.items() if keys[0] == name}))

    return [(name, types.get((name,)) or inside(name)) for name in dict.fromkeys(keys[0] for keys in types)]


def _parse(messages: np.ndarray, places: Ints, schema: Any, pieces: int) -> Iterator[tuple[Any, Ints]]:
    """Tables of the messages at these places that Arrow accepts, each with its rows' places."""
    for own in np.array_split(places, pieces) if len(places) >= pieces * FEWEST_MESSAGES else ():
        lines, plain = _are_single_objects(messages[own].tolist())
        if not plain.all():
            yield from _parse(messages, own[plain], schema, 1)
        elif (table := _read_lines(lines, schema)) is not None and table.num_rows == len(own):
            yield table, own
        else:
            yield from _parse(messages, own, schema, PIECES)


def _read_lines(lines: bytes, schema: Any) -> Any:
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=min(len(lines) + 1, 2**31 - 1))
    parsing = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
    try:
        lines.isascii() or lines.decode()
        table = pyarrow.json.read_json(pa.BufferReader(lines), reading, parsing)
        table.validate(full=True)
    except (pa.ArrowException, UnicodeError):
        return None
    return table
