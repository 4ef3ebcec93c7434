"""Every key under which state is stored: its kind, then its fields, with a slash between them.

Only a key's last field may hold a slash. A kind's spelling and the order of its fields are part of the stored format.
"""

from dataclasses import dataclass
from typing import ClassVar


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
    kind = "progress"
    partition: int


# In PREFIX.groups. `group` is the engine's name for a group, which includes its `by` value.


@dataclass(frozen=True)
class RowsKey(Key):
    """One kept record of a group."""

    kind = "rows"
    model: str
    record_hash: int
    group: str

    def __str__(self) -> str:
        return f"rows/{self.model}/{self.record_hash:016x}/{self.group}"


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
            case ["share", partition, model, by]:
                return ShareKey(int(partition), model, by)
            case ["posterior", model, *by] if by:
                return PosteriorKey(model, "/".join(by))
            case ["details", model, *by] if by:
                return DetailsKey(model, "/".join(by))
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


def rejected_key(partition: int, offset: int) -> bytes:
    return f"{partition}/{offset}".encode()


def posterior_name(model: str, by: str) -> str:
    return f"{model}/{by}" if by else model
