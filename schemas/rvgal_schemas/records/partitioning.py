"""The keys of observations, and the partitions that they lead to."""

from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.keys import posterior_name


def observation_key(spec: ModelSpec, by: str, group: str) -> bytes:
    """A model spreads over partitions by group, unless it has many posteriors or must be sequential."""
    if spec.by or spec.traits.sequential:
        return posterior_name(spec.name, by).encode()
    return f"{spec.name}/{group}".encode()


def home_partition(model: str, by: str, partitions: int) -> int:
    """The partition whose worker publishes this posterior."""
    return partition_for(posterior_name(model, by).encode(), partitions)


def partition_for(key: bytes, partitions: int) -> int:
    """Where Java's default partitioner, and librdkafka's `murmur2_random`, put a key."""
    multiplier, mask = 0x5BD1E995, 0xFFFFFFFF
    state = 0x9747B28C ^ len(key)
    whole = len(key) - len(key) % 4
    for start in range(0, whole, 4):
        word = int.from_bytes(key[start : start + 4], "little") * multiplier & mask
        word = (word ^ word >> 24) * multiplier & mask
        state = (state * multiplier & mask) ^ word
    if whole < len(key):
        state = (state ^ int.from_bytes(key[whole:], "little")) * multiplier & mask
    state = (state ^ state >> 13) * multiplier & mask
    return ((state ^ state >> 15) & 0x7FFFFFFF) % partitions
