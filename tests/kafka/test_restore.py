"""Restoring from logs of awkward shapes, and while the group changes."""

import signal
import time
from dataclasses import replace
from functools import partial
from threading import Event

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from rvgal_consumer.ingest.inputs import Phase
from rvgal_consumer.ingest.membership import WAIT_SECONDS
from rvgal_consumer.storage import restore, transaction
from rvgal_schemas.kafka.log_reader import end_offsets, read_to_end
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, record, records_of, spec_of
from tests.faults import traps
from tests.support import wait_until
from tests.support.workers import (
    FORKS,
    PATIENCE,
    WorkerProcess,
    WorkerThread,
    await_fit,
    await_sharing,
    configure_topic,
    impatient,
    kept_records,
    published,
    run_until_idle,
    send_records,
    sharing,
    with_properties,
    write_state,
)

SPEC, FRAME = spec_of(), counts(40, 4)
RECORDS = records_of(SPEC, FRAME)


def group_offsets(kafka, partitions, reset_to=None):
    consumer = Consumer(kafka.consumer_config())
    places = [TopicPartition(kafka.topics.observations, each, reset_to or 0) for each in range(partitions)]
    if reset_to is not None:
        consumer.commit(offsets=places, asynchronous=False)
    found = {place.partition: place.offset for place in consumer.committed(places, PATIENCE)}
    consumer.close()
    return found


def transactional(kafka):
    required = {"transactional.id": f"{kafka.topic_prefix}.test", "transaction.timeout.ms": 3000 * PATIENCE}
    producer = Producer(kafka.producer_config(required=required))
    producer.init_transactions(PATIENCE)
    producer.begin_transaction()
    return producer


@pytest.mark.parametrize("kafka", [1], indirect=True)
def test_from_nothing_from_one_record_and_from_aborted_records(kafka):
    run_until_idle(kafka, SPEC)
    assert published(kafka) is None
    send_records(kafka, SPEC, RECORDS[:1])
    run_until_idle(kafka, SPEC)
    (stored,) = kept_records(kafka)
    assert end_offsets(kafka, kafka.topics.groups, [0])[0] > stored.offset()
    send_records(kafka, SPEC, RECORDS[1:2])
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME[:8])

    zombie = transactional(kafka)
    zombie.produce(kafka.topics.groups, None, stored.key())
    zombie.produce(kafka.topics.posteriors, b"damaged", b"progress/0")
    zombie.flush(PATIENCE)
    send_records(kafka, SPEC, RECORDS[2:])
    with WorkerThread(kafka, SPEC) as thread:
        wait_until(
            lambda: hasattr(thread.worker, "inputs") and thread.worker.inputs.having(Phase.RESTORING), "it is restoring"
        )
        assert not thread.worker.health.ready
        zombie.abort_transaction(PATIENCE)
        await_fit(kafka, SPEC, FRAME)


@pytest.mark.parametrize("kafka", [1], indirect=True)
def test_after_compaction_has_run(kafka):
    state = (kafka.topics.groups, kafka.topics.posteriors)
    for topic in state:
        configure_topic(kafka, topic, {"segment.ms": 100, "min.cleanable.dirty.ratio": 0.001})
    forgotten = [record(group, "", action="FORGET_GROUP") for group in range(10)]
    with WorkerThread(kafka, SPEC):
        send_records(kafka, SPEC, records_of(SPEC, FRAME.assign(y=0)))
        await_fit(kafka, SPEC, FRAME.assign(y=0))
        send_records(kafka, SPEC, RECORDS + forgotten)
        await_fit(kafka, SPEC, FRAME[40:])

    def compacted(topic):
        write_state(kafka, topic, b"filler", None)  # only a new record closes a segment
        keys = [message.key() for message in read_to_end(kafka, topic) if message.key() != b"filler"]
        return len(keys) == len(set(keys))

    for topic in state:
        wait_until(partial(compacted, topic), f"{topic} is compacted", PATIENCE)
    values = [message.value() for message in kept_records(kafka)]
    assert {OBSERVATION.decode(value)["group"] for value in values if value} == set(map(str, range(10, 40)))
    send_records(kafka, SPEC, RECORDS[:5])
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME[(FRAME.g < 5) | (FRAME.g >= 10)])


@pytest.mark.parametrize("change", ["rewound", "advanced", "expired", "renamed"])
def test_the_stored_offset_outranks_the_groups(kafka, change):
    send_records(kafka, SPEC, RECORDS[:20])
    run_until_idle(kafka, SPEC)
    send_records(kafka, SPEC, RECORDS[20:])
    if change == "expired":
        admin = AdminClient(kafka.admin_config())
        admin.delete_consumer_groups([kafka.consumer_group])[kafka.consumer_group].result()
    elif change == "renamed":
        kafka = replace(kafka, group_id=f"{kafka.topic_prefix}.renamed")
    else:
        group_offsets(kafka, 3, reset_to=0 if change == "rewound" else 1000)
    assert run_until_idle(kafka, SPEC).metric("records_total", model="m") == 20
    await_fit(kafka, SPEC, FRAME)
    assert group_offsets(kafka, 3) == end_offsets(kafka, kafka.topics.observations, range(3))


@pytest.mark.parametrize("kafka", [1], indirect=True)
def test_a_transaction_that_hangs_on_the_groups_offsets_alone_stops_nothing(kafka):
    send_records(kafka, SPEC, RECORDS)
    hanging, stranger = transactional(kafka), Consumer(kafka.consumer_config())
    place = TopicPartition(kafka.topics.observations, 0, 5)
    hanging.send_offsets_to_transaction([place], stranger.consumer_group_metadata(), PATIENCE)
    stranger.close()
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME)
    hanging.abort_transaction(PATIENCE)


def install_patiently(pipe):
    transaction.CALL_SECONDS = PATIENCE  # or a worker that wakes late would give its commit up
    traps.install(pipe, None)


@pytest.mark.parametrize("kafka", [1], indirect=True)
def test_a_commit_that_lands_after_its_worker_was_replaced_counts_once(kafka, tmp_path):
    send_records(kafka, SPEC, RECORDS)
    (model_file := tmp_path / "m.toml").write_text(SPEC.to_toml())
    slow = with_properties(impatient(kafka), {"transaction.timeout.ms": 1000 * PATIENCE})
    ours, theirs = FORKS.Pipe()
    ours.send(("offsets sent", "pause", 0))
    with WorkerProcess(slow, model_file, tmp_path / "log", prepare=partial(install_patiently, theirs)) as first:
        assert ours.poll(PATIENCE)
        with WorkerThread(kafka, SPEC) as second:
            wait_until(lambda: hasattr(second.worker, "inputs") and second.worker.inputs.phases, "it has taken over")
            time.sleep(2 * WAIT_SECONDS)  # longer than it would wait for the group's offsets
            assert not second.partitions
            first.signal(signal.SIGCONT)
            await_fit(kafka, SPEC, FRAME)
            assert (second.metric("records_total", model="m") or 0) < len(RECORDS), "The first commit did not land."
    assert len(kept_records(kafka)) == len(RECORDS)


def test_offsets_are_not_sent_before_the_records_are_in_the_log(kafka, monkeypatch):
    calls = []

    class SlowOnce(Producer):
        def flush(self, timeout):
            calls.append("flush")
            return super().flush(timeout) + (calls == ["flush"])

        def send_offsets_to_transaction(self, *arguments):
            calls.append("offsets")
            super().send_offsets_to_transaction(*arguments)

    monkeypatch.setattr(transaction, "Producer", SlowOnce)
    send_records(kafka, SPEC, RECORDS)
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME)
    assert calls[:2] == ["flush", "flush"] and "offsets" in calls


@pytest.mark.parametrize("kafka", [1], indirect=True)
def test_transactional_input_counts_only_if_committed_and_leaves_no_lag(kafka):
    producer = transactional(kafka)
    for each in RECORDS[:20]:
        producer.produce(kafka.topics.observations, OBSERVATION.encode(each))
    producer.commit_transaction(PATIENCE)
    producer.begin_transaction()
    producer.produce(kafka.topics.observations, OBSERVATION.encode(RECORDS[20]))
    producer.flush(PATIENCE)
    producer.abort_transaction(PATIENCE)
    wait_until(lambda: end_offsets(kafka, kafka.topics.observations, [0]) == {0: 23}, "both markers are written")
    run_until_idle(kafka, SPEC)
    await_fit(kafka, SPEC, FRAME[:80])
    assert group_offsets(kafka, 1) == {0: 23}


@pytest.mark.parametrize("kafka", [6], indirect=True)
def test_partitions_are_taken_away_in_mid_restore(kafka, monkeypatch):
    send_records(kafka, SPEC, RECORDS[:30])
    run_until_idle(kafka, SPEC)
    loaded = Event()

    class NeverDoneWithAll(restore.LogReader):
        def has_passed(self, ends):
            if (passed := super().has_passed(ends)) and len(ends) == 6:
                loaded.set()
            return passed and len(ends) < 6

    monkeypatch.setattr(restore, "LogReader", NeverDoneWithAll)
    with WorkerThread(kafka, SPEC) as one:
        assert loaded.wait(PATIENCE)
        send_records(kafka, SPEC, RECORDS[30:])
        with WorkerThread(kafka, SPEC) as two:
            await_fit(kafka, SPEC, FRAME)
            await_sharing([one, two])
            wait_until(lambda: sum(each.metric("kept_rows", model="m") for each in (one, two)) == 160, "no extra rows")
            monkeypatch.undo()


def test_a_call_that_never_returns_is_left_behind(kafka, monkeypatch):
    released, hung = Event(), []

    class HangsOnce(Producer):
        def send_offsets_to_transaction(self, *arguments):
            if not hung:
                hung.append(self.flush())
                released.wait(PATIENCE)
            super().send_offsets_to_transaction(*arguments)

    monkeypatch.setattr(transaction, "Producer", HangsOnce)
    monkeypatch.setattr(transaction, "CALL_SECONDS", 2.0)
    send_records(kafka, SPEC, RECORDS)
    with WorkerThread(kafka, SPEC) as thread:
        await_fit(kafka, SPEC, FRAME)
        released.set()
        assert thread.metric("aborts_total") >= 1


def test_no_record_is_passed_over_as_workers_come_and_go(kafka):
    """Each rebalance finds the partitions at their end, and then each gets one more record."""
    with WorkerThread(kafka, SPEC) as stayer:
        for first in range(0, 40, 20):
            with WorkerThread(kafka, SPEC) as visitor:
                await_sharing([stayer, visitor])
                send_records(kafka, SPEC, RECORDS[first : first + 10])
            send_records(kafka, SPEC, RECORDS[first + 10 : first + 20])
        await_fit(kafka, SPEC, FRAME)


@pytest.mark.parametrize("kafka", [2], indirect=True)
def test_more_workers_than_partitions_exit_when_idle_and_leave_the_group(kafka):
    with sharing(3, kafka, SPEC) as workers:
        send_records(kafka, SPEC, RECORDS)
        for thread in workers:
            thread.worker.options = replace(thread.worker.options, exit_when_idle=True)
        for thread in workers:
            thread.wait()
    assert published(kafka)["settled"]
    await_fit(kafka, SPEC, FRAME)
    admin = AdminClient(kafka.admin_config())
    assert not admin.describe_consumer_groups([kafka.consumer_group])[kafka.consumer_group].result().members
