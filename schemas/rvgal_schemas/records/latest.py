"""The posteriors topic as a table, and values that are too large for one of its messages."""

from typing import TypedDict

from xxhash import xxh3_64_digest

from rvgal_schemas.records.checkpoints import PROGRESS, Progress, read_stored
from rvgal_schemas.records.framing import Codec
from rvgal_schemas.records.keys import ForgottenKey, Key, PartKey, ProgressKey, model_of, parse_key


class Parts(TypedDict):
    format: int
    count: int
    hash: bytes


PARTS = Codec[Parts]("parts.v2")


def in_parts(key: Key, value: bytes, most_bytes: int) -> list[tuple[Key, bytes]]:
    if len(value) <= most_bytes:
        return [(key, value)]
    parts = [value[start : start + most_bytes] for start in range(0, len(value), most_bytes)]
    head = PARTS.encode(Parts(format=PARTS.format, count=len(parts), hash=xxh3_64_digest(value)))
    return [*((PartKey(index, str(key)), part) for index, part in enumerate(parts)), (key, head)]


class Latest(dict[Key, bytes]):
    """Each key's latest value, whole and undecoded."""

    def __init__(self) -> None:
        self._parts: dict[Key, bytes] = {}

    def progress(self, key: Key) -> Progress | None:
        return read_stored(PROGRESS, key, self[key]) if key in self else None

    def models(self) -> set[str]:
        """Those that have state, and those that workers have files for."""
        progress = (self.progress(key) for key in self if isinstance(key, ProgressKey))
        stored = {model_of(key) for key in self if not isinstance(key, ForgottenKey)}
        return {name for each in progress if each for name in each["models"]} | set(filter(None, stored))

    def take(self, stored_key: bytes | None, value: bytes | None) -> Key | None:
        """Take in the next message. Returns the key that it changed, if any."""
        if (key := parse_key(stored_key)) is None:
            return None
        table = self._parts if isinstance(key, PartKey) else self
        if not value:
            table.pop(key, None)
        elif table is self and value.startswith(PARTS.header):
            head = read_stored(PARTS, key, value)
            value = b"".join(self._parts.pop(PartKey(index, str(key)), b"") for index in range(head["count"]))
            if xxh3_64_digest(value) != head["hash"]:  # compaction took its parts, so a newer value follows
                return None
            self[key] = value
        else:
            table[key] = value
        return key if table is self else None
