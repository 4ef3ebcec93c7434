"""Kafka on this machine, for the demo, trials and tests."""

from rvgal.broker.in_process import InProcessCluster
from rvgal.broker.jars import KAFKA_VERSION, unavailable_reason
from rvgal.broker.local import LocalBroker, LocalCluster, free_port

__all__ = ["KAFKA_VERSION", "InProcessCluster", "LocalBroker", "LocalCluster", "free_port", "unavailable_reason"]
