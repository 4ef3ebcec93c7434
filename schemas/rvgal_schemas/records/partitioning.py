"""The keys of observations, and the partitions that they lead to."""

from collections.abc import Sequence

import numpy as np

from rvgal_model.columns import Ints
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.keys import posterior_name

_MULTIPLIER, _SEED = np.uint32(0x5BD1E995), np.uint32(0x9747B28C)


def observation_key(spec: ModelSpec, by: str, group: str) -> bytes:
    """A model spreads over partitions by group, unless it has many posteriors or must be sequential."""
    if spec.by or spec.traits.sequential:
        return posterior_name(spec.name, by).encode()
    return f"{spec.name}/{group}".encode()


def group_homes(spec: ModelSpec, by: Sequence[str], groups: Sequence[str], partitions: int) -> Ints:
    """The one partition that keeps each group: that of its `observation_key`."""
    if partitions == 1 or spec.traits.sequential:
        return np.full(len(groups), home_partition(spec.name, "", partitions))
    start = f"{spec.name}/"
    return partitions_for([(start + name).encode() for name in (by if spec.by else groups)], partitions)


def home_partition(model: str, by: str, partitions: int) -> int:
    """The partition whose worker publishes this posterior."""
    return partition_for(posterior_name(model, by).encode(), partitions)


def partition_for(key: bytes, partitions: int) -> int:
    return int(partitions_for([key], partitions)[0])


def partitions_for(keys: Sequence[bytes], partitions: int) -> Ints:
    """Where Java's default partitioner, and librdkafka's `murmur2_random`, put each key."""
    size = np.fromiter(map(len, keys), np.uint32, len(keys))
    whole, width = size // 4, int(size.max(initial=0)) // 4 + 1
    words = np.array(keys, f"S{4 * width}").view("<u4").reshape(len(keys), width)
    state = _SEED ^ size
    for place in range(width - 1):
        word = words[:, place] * _MULTIPLIER
        state = np.where(place < whole, state * _MULTIPLIER ^ (word ^ word >> 24) * _MULTIPLIER, state)
    state = np.where(size % 4, (state ^ words[np.arange(len(keys)), whole]) * _MULTIPLIER, state)
    state = (state ^ state >> 13) * _MULTIPLIER
    homes: Ints = ((state ^ state >> 15) & 0x7FFFFFFF).astype(np.int64) % partitions
    return homes
