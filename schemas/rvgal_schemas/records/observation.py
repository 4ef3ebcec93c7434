"""The record that producers send."""

from collections.abc import Mapping
from typing import Literal, TypedDict

from rvgal_schemas.records.framing import Codec

MAX_RECORD_BYTES = 1_000_000
FOR_GOOD = "rvgal:for-good"  # as the id of a FORGET_GROUP, it keeps the group out from then on


class Observation(TypedDict):
    model: str
    by: str
    group: str
    id: str
    action: Literal["UPSERT", "FORGET_RECORD", "FORGET_GROUP"]
    numbers: Mapping[str, list[float]]
    labels: dict[str, list[str]]


OBSERVATION = Codec[Observation]("observation.v1")
