"""The records in which workers keep their state."""

import math
from typing import Any, TypedDict, cast

from rvgal_model.errors import RvgalError
from rvgal_schemas.records.framing import Codec, Record, UnknownSchema, UnreadableRecord


class QuadraticRecord(TypedDict):
    centre: list[float]
    gradient: list[float]
    precision: list[float]


class AnchorRecord(TypedDict):
    mean: list[float]
    precision: list[float]
    rules_version: int
    rules: list[int]
    spread: bool
    nonlinearity: float
    skew: list[float]
    node_error: float


class RequestRecord(TypedDict):
    serial: int
    round: int
    count: int
    final: bool
    proposal: bytes
    likelihood: QuadraticRecord | None


class ReplyRecord(TypedDict):
    request: int
    digest: int
    groups: int
    terms: QuadraticRecord
    log_likelihoods: bytes


class RefinedRecord(TypedDict):
    serial: int
    digest: int
    groups: int
    mean: list[float]
    covariance: list[float]
    proposal: bytes
    log_weights: bytes
    effective_draws: float
    pareto_shape: float
    evidence_correction: float


class Share(TypedDict):
    format: int
    model: str
    by: str
    partition: int
    fingerprint: str
    keying: str
    counts: dict[str, int]
    measures: dict[str, float]
    digest: int
    checksum: int | None
    clock: float | None
    latest: list[float]
    levels: list[list[str]]
    terms: QuadraticRecord
    frozen: QuadraticRecord
    value: float
    frozen_value: float
    frozen_mean: list[float]
    frozen_variance: list[float]
    anchor: AnchorRecord
    checks: dict[str, list[float]]
    request: RequestRecord | None
    reply: ReplyRecord | None
    refined: RefinedRecord | None
    stale: bool
    stuck: bool


class CondensedRecord(TypedDict):
    format: int
    fingerprint: str
    slice: int
    part: int
    parts: int
    rows: int
    checksum: int
    end: float
    generation: int
    width: int
    values: bytes
    inner: list[str]


class Progress(TypedDict, total=False):
    """A field that is left out is written with its default. A decoded record has them all."""

    format: int
    next_offset: int
    partitions: int
    consumer_group: str
    topic: str
    topic_id: str
    last_time: int
    last_hash: str
    last_count: int
    commit: str
    models: list[str]
    selection: str
    run: str
    ended_runs: dict[str, int]


class SendTimes(TypedDict):
    format: int
    withdrawals: bool
    entries: bytes


class Forgotten(TypedDict):
    format: int
    forgotten_at: int


def new_progress(**fields: Any) -> Progress:
    return PROGRESS.decode(PROGRESS.encode(cast(Progress, fields | {"format": PROGRESS.format})))


class Frozen(TypedDict):
    format: int
    hashes: bytes


def _share_from_v1(record: dict[str, Any]) -> dict[str, Any]:
    counts, anchor = record.pop("tally"), record["anchor"]
    anchor |= {"rules_version": 1, "rules": anchor.pop("levels"), "nonlinearity": anchor.pop("bend")}
    moved = {name: counts.pop(name) for name in ("digest", "clock", "latest", "frozen_mean", "frozen_variance")}
    measures = {"effective_samples": counts.pop("effective_samples")}
    unknown = {"value": math.nan if counts["rows"] else 0, "frozen_value": math.nan if counts["frozen_groups"] else 0}
    record |= unknown | dict.fromkeys(("request", "reply", "refined"))
    return record | moved | {"counts": counts, "measures": measures, "checksum": None, "checks": {}}


def signed(word: int) -> int:
    """An unsigned 64-bit word as Avro's long."""
    return (word + 2**63) % 2**64 - 2**63


SHARE = Codec[Share]("share.v2", older={"share.v1": _share_from_v1})
CONDENSED = Codec[CondensedRecord]("condensed.v2")
PROGRESS = Codec[Progress]("progress.v2", older={"progress.v1": lambda old: dict(new_progress(**old))})
SEND_TIMES = Codec[SendTimes]("times.v2")
FORGOTTEN = Codec[Forgotten]("forgotten.v2")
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
