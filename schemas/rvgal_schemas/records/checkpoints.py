"""The records in which workers keep their state."""

from typing import Any, TypedDict

from rvgal_model.errors import RvgalError
from rvgal_schemas.records.framing import Codec, Record, UnknownSchema, UnreadableRecord

FORMAT = 1


class Share(TypedDict):
    format: int
    model: str
    by: str
    partition: int
    fingerprint: str
    keying: str
    tally: dict[str, Any]
    levels: list[list[str]]
    terms: dict[str, list[float]]
    frozen: dict[str, list[float]]
    anchor: dict[str, Any]
    stale: bool
    stuck: bool


class Progress(TypedDict):
    format: int
    next_offset: int
    partitions: int
    consumer_group: str


class Frozen(TypedDict):
    format: int
    hashes: bytes


SHARE = Codec[Share]("share.v1")
PROGRESS = Codec[Progress]("progress.v1")
FROZEN = Codec[Frozen]("frozen.v1")


def read_stored(codec: Codec[Record], name: object, value: bytes) -> Record:
    """Decode stored state. Unlike input, it cannot be set aside, so what cannot be read is refused."""
    try:
        return codec.decode(value)
    except UnknownSchema:
        raise RvgalError(
            f"The stored record {str(name)!r} is in a newer format than this rvgal reads. Upgrade rvgal."
        ) from None
    except UnreadableRecord as error:
        raise RvgalError(
            f"The stored record {str(name)!r} is damaged. {error} Only rvgal may write its state: restore it from a "
            "backup, or produce the data again under a new --topic-prefix."
        ) from None
