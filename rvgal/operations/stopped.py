"""Kafka fences only workers, so a command that writes their state must know that they are not using it."""

from rvgal_consumer.ops.deployment import Deployment
from rvgal_model.errors import RvgalError
from rvgal_schemas.records.keys import ProgressKey
from rvgal_schemas.records.latest import Latest


def running_workers(deployment: Deployment, latest: Latest) -> int:
    """In this command's consumer group, or in any that has written the state."""
    stored = (latest.progress(key) for key in latest if isinstance(key, ProgressKey))
    total = 0
    for group in {deployment.kafka.consumer_group, *(each["consumer_group"] for each in stored if each)}:
        if (members := deployment.members(group)) is None and group == deployment.kafka.consumer_group:
            raise RvgalError(f"Cannot tell whether workers are running. Grant this user Describe on the group {group}.")
        total += members or 0
    return total


def require_stopped(deployment: Deployment, latest: Latest) -> None:
    if count := running_workers(deployment, latest):
        raise RvgalError(
            f"Workers are running under {deployment.kafka.topic_prefix!r} ({count}). Stop them first. One that was "
            "killed still counts until its session has timed out."
        )
