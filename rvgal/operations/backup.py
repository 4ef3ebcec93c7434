"""Copies a deployment's state as it stood at one moment, while its workers go on.

The two state topics are read at different times, so the moment is found afterwards: the last point of the
posteriors topic at which no transaction is half read, and whose last transactions the groups topic also holds.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkstemp

from confluent_kafka import Message

from rvgal.operations.backup_file import BackupFile, new_backup
from rvgal.operations.stopped import running_workers
from rvgal_consumer.ops.deployment import Deployment
from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.records.checkpoints import PROGRESS, read_stored
from rvgal_schemas.records.keys import InputKey, ProgressKey, ShareKey, model_of, parse_key
from rvgal_schemas.records.latest import Latest


@dataclass(frozen=True)
class Taken:
    latest: Latest
    unread: int  # messages of the observations topic that the state does not reflect yet
    is_earlier: bool  # the topics disagree at their ends, so this is an earlier moment


def write_backup(deployment: Deployment, path: Path, *, state_only: bool = False) -> Taken:
    """The file appears only when it is whole. It holds rows, so only its owner may read it."""
    try:
        handle, name = mkstemp(dir=path.parent, prefix=f".{path.name}.")
        os.close(handle)
        try:
            with new_backup(Path(name)) as file:
                taken = _copy(deployment, file, state_only)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
    except OSError as error:
        raise RvgalError(f"Cannot write {path}: {error.strerror}.") from None
    return taken


def _copy(deployment: Deployment, file: BackupFile, state_only: bool) -> Taken:
    kafka, topics = deployment.kafka, deployment.kafka.topics
    # 1. Read the checkpoints, and then the rows, which are therefore at least as new.
    checkpoints = list(read_to_end(kafka, topics.posteriors, [0]))
    is_stopped = not running_workers(deployment, final := _table(checkpoints))
    file.add("groups", read_to_end(kafka, topics.groups))
    ends = _transaction_ends(file)
    # 2. Choose the moment, and drop what came after it.
    stored = {key: final.progress(key) for key in final if isinstance(key, ProgressKey | InputKey)}
    is_format_1 = any(isinstance(key, ProgressKey) and each and not each["commit"] for key, each in stored.items())
    if is_format_1 and not is_stopped:
        raise RvgalError("Workers of an earlier release are keeping this state. Stop them first, or upgrade them.")
    moments = [] if is_format_1 else list(_moments(checkpoints, len(stored), deployment.partition_count))
    usable = [(count, commits) for count, commits in moments if all(each in ends for each in commits.items())]
    if not (usable or is_format_1):
        raise RvgalError(
            f"{topics.groups} and {topics.posteriors} have no moment in common. If workers are running, try again. "
            "Otherwise one of the two was put back from a copy or made anew: `rvgal restore --replace` a backup."
        )
    count, commits = usable[-1] if usable else (len(checkpoints), {})
    is_earlier = bool(usable) and count != moments[-1][0]
    for partition in () if is_format_1 else range(deployment.partition_count):
        last = ends.get((partition, commits.get(partition, "")), 0)
        is_earlier |= is_stopped and any(row > last for (place, _), row in ends.items() if place == partition)
        file.database.execute("DELETE FROM messages WHERE part = ? AND rowid > ?", (partition, last))
    latest = _table(checkpoints[:count])
    retired = {model_of(parse_key(each.key())) for each in checkpoints[:count] if each.value() is None} - {
        key.model for key in latest if isinstance(key, ShareKey)
    }
    file.database.create_function("is_retired", 1, lambda key: model_of(parse_key(key)) in retired - {None})
    if retired - {None}:  # a model's tombstones can lie after the last transaction
        file.database.execute("DELETE FROM messages WHERE is_retired(key)")
    if state_only:
        file.compact("groups")
        return Taken(latest, 0, is_earlier)
    # 3. Add the rest, and the input that was waiting at that moment: some of it exists nowhere else.
    file.add("posteriors", checkpoints[:count])
    file.add("sources", read_to_end(kafka, topics.sources))
    for topic in ("groups", "posteriors", "sources"):
        file.compact(topic)
    progress = {each: latest.progress(ProgressKey(each)) for each in range(deployment.partition_count)}
    same = ("", deployment.topics[topics.observations].id)
    starts = {each: at["next_offset"] if at else 0 for each, at in progress.items() if not at or at["topic_id"] in same}
    file.add("observations", read_to_end(kafka, topics.observations, starts, starts=starts))
    (unread,) = file.database.execute("SELECT count(*) FROM messages WHERE topic = 'observations'").fetchone()
    return Taken(latest, unread, is_earlier)


def _table(messages: list[Message]) -> Latest:
    latest = Latest()
    for message in messages:
        latest.take(message.key(), message.value())
    return latest


def _transaction_ends(file: BackupFile) -> dict[tuple[int, str], int]:
    """The row of the file that ends each transaction, by partition and by the transaction's name."""
    query = "SELECT rowid, part, key, value FROM messages WHERE substr(key, 1, ?) = ? AND value IS NOT NULL"
    start = f"{ProgressKey.kind}/".encode()
    found = file.database.execute(query, (len(start), start))
    return {(partition, read_stored(PROGRESS, key, value)["commit"]): row for row, partition, key, value in found}


def _moments(checkpoints: list[Message], wanted: int, partition_count: int) -> Iterator[tuple[int, dict[int, str]]]:
    """After how many messages no partition is half written, with each partition's last transaction.

    Compaction leaves holes in the past, so a moment counts only once it has all `wanted` records of progress.
    """
    half_written, seen, commits = set[int](), set[object](), dict[int, str]()
    if not wanted:
        yield 0, {}
    for count, message in enumerate(checkpoints, 1):
        key, value = parse_key(message.key()), message.value()
        if isinstance(key, ProgressKey | InputKey):
            (seen.add if value else seen.discard)(key)
        if value and isinstance(key, ShareKey | InputKey):
            half_written.add(key.partition % partition_count)
        elif value and isinstance(key, ProgressKey):
            half_written.discard(key.partition)
            commits = commits | {key.partition: read_stored(PROGRESS, key, value)["commit"]}
        if not half_written and len(seen) >= wanted:
            yield count, commits
