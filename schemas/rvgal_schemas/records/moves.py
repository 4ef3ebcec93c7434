"""The record in which workers send observations on to another partition, many at a time."""

import json
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from rvgal_schemas.records.framing import Codec

ORIGIN = np.dtype([("partition", "<i4"), ("offset", "<i8"), ("time", "<i8")])
Origins = NDArray[np.void]

INPUT_HEADER = "rvgal.input"


class Move(TypedDict):
    format: int
    model: str
    topic: str
    run: str
    partition: int
    offset: int
    records: list[bytes]
    counts: bytes
    origins: bytes


MOVE = Codec[Move]("move.v2")


class InputMessage(NamedTuple):
    """Which message of an input topic this is. It is the header INPUT_HEADER of a rejection, and so of a replay."""

    model: str
    partition: int
    offset: int
    time: int
    run: str

    def encode(self) -> bytes:
        return json.dumps(self).encode()

    @classmethod
    def decode(cls, header: bytes) -> "InputMessage | None":
        try:
            model, partition, offset, time, run = json.loads(header)
            origin = np.array((partition, offset, time), ORIGIN)
            return cls(str(model), int(origin["partition"]), int(origin["offset"]), int(origin["time"]), str(run))
        except (ValueError, TypeError, OverflowError, RecursionError):
            return None
