"""Every key under which state is stored: its kind, then its fields, with a slash between them.

Only a key's last field may hold a slash. A kind's spelling and the order of its fields are part of the stored format.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

_DIGITS = np.array([b"0123456789abcdef".find(byte) for byte in range(256)], np.int8)


@dataclass(frozen=True)
class Key:
    kind: ClassVar[str]

    def __str__(self) -> str:
        return "/".join([self.kind, *map(str, vars(self).values())])

    def encode(self) -> bytes:
        return str(self).encode()


# In PREFIX.posteriors


@dataclass(frozen=True)
class ModelKey(Key):
    kind = "model"
    model: str


@dataclass(frozen=True)
class PosteriorKey(Key):
    kind = "posterior"
    model: str
    by: str


@dataclass(frozen=True)
class DetailsKey(Key):
    kind = "details"
    model: str
    by: str


@dataclass(frozen=True)
class QuestionsKey(Key):
    kind = "questions"
    model: str
    by: str


@dataclass(frozen=True)
class HistoryKey(Key):
    kind = "history"
    model: str
    by: str


@dataclass(frozen=True)
class ShareKey(Key):
    kind = "share"
    partition: int
    model: str
    by: str


@dataclass(frozen=True)
class ProgressKey(Key):
    """Also in PREFIX.groups."""

    kind = "progress"
    partition: int


@dataclass(frozen=True)
class InputKey(Key):
    """Progress in one partition of a model's input topic."""

    kind = "input"
    partition: int
    model: str


@dataclass(frozen=True)
class ForgottenKey(Key):
    kind = "forgotten"
    model: str
    group_hash: int


@dataclass(frozen=True)
class PartKey(Key):
    kind = "part"
    index: int
    whole: str  # the key of the value that this is part of


# In PREFIX.groups. `group` is the engine's name for a group, which includes its `by` value.


@dataclass(frozen=True)
class RowsKey(Key):
    """One kept record of a group."""

    kind = "rows"
    model: str
    record_hash: int
    group: str

    def __str__(self) -> str:
        return rows_key(self.model, self.record_hash, self.group).decode()


@dataclass(frozen=True)
class StateKey(Key):
    """State of one group that only the engine can read. `part` tells a group's records apart."""

    kind = "state"
    model: str
    part: str
    group: str


@dataclass(frozen=True)
class FrozenKey(Key):
    kind = "frozen"
    model: str
    unique: str


@dataclass(frozen=True)
class TimesKey(Key):
    kind = "times"
    model: str
    unique: str


def rows_key(model: str, record_hash: int, group: str) -> bytes:
    """`RowsKey.encode`, without the cost of the object."""
    return f"rows/{model}/{record_hash.to_bytes(8).hex()}/{group}".encode()


def find_rows_keys(model: str, keys: Sequence[bytes]) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
    """The places of this model's `RowsKey`s, and their record hashes."""
    start = f"rows/{model}/".encode()
    layout = np.dtype([("start", f"S{len(start)}"), ("hash", np.uint8, 16), ("end", "S1")])
    heads = np.array(keys, f"S{layout.itemsize}").view(layout)
    digits = _DIGITS.take(heads["hash"])
    places = np.flatnonzero((heads["start"] == start) & (heads["end"] == b"/") & (digits >= 0).all(1))
    return places, (digits[:, ::2] << 4 | digits[:, 1::2])[places].view(">u8").ravel().astype(np.uint64)


def progress_key(partition: int, model: str) -> Key:
    """Of a model's input topic; or with no model, of the observations."""
    return InputKey(partition, model) if model else ProgressKey(partition)


def model_of(key: Key | None) -> str | None:
    return getattr(parse_key(key.whole.encode()) if isinstance(key, PartKey) else key, "model", None)


def parse_key(stored: bytes | None) -> Key | None:
    """None for a key that rvgal did not write."""
    text = (stored or b"").decode(errors="replace")
    try:
        match text.split("/", 3):
            case ["rows", model, record_hash, group] if len(record_hash) == 16:
                return RowsKey(model, int(record_hash, 16), group)
            case ["state", model, part, group]:
                return StateKey(model, part, group)
            case ["frozen", model, unique]:
                return FrozenKey(model, unique)
            case ["times", model, unique]:
                return TimesKey(model, unique)
            case ["input", partition, model]:
                return InputKey(int(partition), model)
            case ["forgotten", model, group_hash]:
                return ForgottenKey(model, int(group_hash))
            case ["part", index, *whole] if whole:
                return PartKey(int(index), "/".join(whole))
            case ["share", partition, model, by]:
                return ShareKey(int(partition), model, by)
            case ["posterior", model, *by] if by:
                return PosteriorKey(model, "/".join(by))
            case ["details", model, *by] if by:
                return DetailsKey(model, "/".join(by))
            case ["questions", model, *by] if by:
                return QuestionsKey(model, "/".join(by))
            case ["history", model, *by] if by:
                return HistoryKey(model, "/".join(by))
            case ["model", model]:
                return ModelKey(model)
            case ["progress", partition]:
                return ProgressKey(int(partition))
    except ValueError:
        pass
    return None


def source_key(model: str, name: str) -> bytes:
    """In PREFIX.sources. With an empty name, the start of all of a model's keys."""
    return f"{model}/{name}".encode()


def effect_key(model: str, by: str, group: str) -> bytes:
    return f"{model}/{by}/{group}".encode()


def rejected_key(partition: int, offset: int, *more: object) -> bytes:
    """`more` tells apart the rejections of an input topic, where models and rows can share an offset."""
    return "/".join(map(str, (partition, offset, *more))).encode()


def posterior_name(model: str, by: str) -> str:
    return f"{model}/{by}" if by else model
