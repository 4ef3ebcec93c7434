"""The records in which workers keep their state, and the keys of the two compacted topics."""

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


def read_stored(codec: Codec[Record], name: str, value: bytes) -> Record:
    """Decode stored state. Unlike input, it cannot be set aside, so what cannot be read is refused."""
    newer = RvgalError(f"The stored record {name!r} is in a newer format than this rvgal reads. Upgrade rvgal.")
    try:
        record = codec.decode(value)
    except UnknownSchema:
        raise newer from None
    except UnreadableRecord as error:
        raise RvgalError(
            f"The stored record {name!r} is damaged. {error} Only rvgal may write its state: restore it from a "
            "backup, or produce the data again under a new --topic-prefix."
        ) from None
    if record.get("format", FORMAT) > FORMAT:
        raise newer
    return record


def posterior_key(model: str, by: str) -> str:
    return f"posterior/{model}/{by}"


def history_key(model: str, by: str) -> str:
    return f"history/{model}/{by}"


def model_key(model: str) -> str:
    return f"model/{model}"


def share_key(partition: int, model: str, by: str) -> str:
    return f"share/{partition}/{model}/{by}"


def progress_key(partition: int) -> str:
    return f"progress/{partition}"


def rows_key(model: str, group_name: str, record_hash: int) -> str:
    return f"rows/{model}/{record_hash:016x}/{group_name}"


def frozen_key(model: str, unique: str) -> str:
    return f"frozen/{model}/{unique}"
