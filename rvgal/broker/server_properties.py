"""Broker settings that suit a small machine and an impatient user."""

from collections.abc import Mapping
from pathlib import Path

HOST = "127.0.0.1"

_QUICK = {
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
    "log.cleaner.backoff.ms": 500,
    "log.retention.check.interval.ms": 1000,
    "log.initial.task.delay.ms": 1000,
    "log.segment.delete.delay.ms": 1000,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
    "server.max.startup.time.ms": 120_000,
}
# After a crash a node acts on its old leadership until its old session ends, and a transaction that it times out
# meanwhile is left hanging (KAFKA-20734). So its first look for those comes after `broker.session.timeout.ms`.
WITH_OLD_DATA = {"transaction.abort.timed.out.transaction.cleanup.interval.ms": 10_000}
_SMALL = {
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "log.cleaner.dedupe.buffer.size": 32 * 2**20,
    "log.index.size.max.bytes": 2**20,
    "num.network.threads": 2,
    "num.io.threads": 4,
    "background.threads": 2,
}


def server_properties(node_id: int, port: int, controller_ports: Mapping[int, int], logs: Path) -> dict[str, object]:
    """One node that is both broker and controller. `controller_ports` holds every node of its cluster, by id."""
    replicas = min(3, len(controller_ports))
    in_sync = replicas // 2 + 1
    return {
        "process.roles": "broker,controller",
        "node.id": node_id,
        "log.dirs": logs,
        "listeners": f"CLIENT://{HOST}:{port},CONTROLLER://{HOST}:{controller_ports[node_id]}",
        "listener.security.protocol.map": "CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "inter.broker.listener.name": "CLIENT",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": ",".join(f"{node}@{HOST}:{at}" for node, at in controller_ports.items()),
        "auto.create.topics.enable": "false",
        "default.replication.factor": replicas,
        "min.insync.replicas": in_sync,
        "offsets.topic.replication.factor": replicas,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": in_sync,
        **_QUICK,
        **_SMALL,
    }


def properties_text(properties: Mapping[str, object]) -> str:
    """Java reads a properties file as Latin-1 with UTF-16 escapes, and a path can hold any character."""

    def escape(character: str) -> str:
        if " " <= character <= "~" and character != "\\":
            return character
        return "".join(f"\\u{unit}" for unit in character.encode("utf-16-be").hex(" ", 2).split())

    return "".join(f"{name}={''.join(map(escape, str(value)))}\n" for name, value in properties.items())
