"""What a worker refuses, with the cause and the remedy, leaving the state as it was."""

from contextlib import nullcontext
from dataclasses import replace

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.log_reader import end_offsets, read_to_end
from rvgal_schemas.kafka.topics import require_topics
from rvgal_schemas.records.checkpoints import PROGRESS, SHARE
from tests.engine.streams import counts, records_of, spec_of
from tests.support import wait_until
from tests.support.workers import (
    WorkerThread,
    await_fit,
    await_sharing,
    configure_topic,
    kept_records,
    published,
    run_until_idle,
    send_records,
    sharing,
    with_properties,
    write_state,
)

SPEC, FRAME = spec_of(), counts(30, 4)
RECORDS = records_of(SPEC, FRAME)


@pytest.fixture
def stored(kafka):
    """The posterior of the first twenty groups."""
    send_records(kafka, SPEC, RECORDS[:20])
    run_until_idle(kafka, SPEC)
    return published(kafka)


def add_partitions(kafka, topic):
    admin = AdminClient(kafka.admin_config())
    admin.create_partitions([NewPartitions(topic, 5)])[topic].result()
    wait_until(lambda: require_topics(kafka, topic)[topic] == 5, "the partitions exist")


def remove_input(kafka):
    admin, topic = AdminClient(kafka.admin_config()), kafka.topics.observations
    places = [TopicPartition(topic, *place) for place in end_offsets(kafka, topic, range(3)).items()]
    for removed in admin.delete_records(places).values():
        removed.result()


def test_input_lost_to_retention(kafka, stored):
    remove_input(kafka)
    run_until_idle(kafka, SPEC)  # what has been read is not needed again
    send_records(kafka, SPEC, RECORDS[20:25])
    remove_input(kafka)
    send_records(kafka, SPEC, RECORDS[25:])
    with pytest.raises(RvgalError, match=r"lost offsets \d+ to \d+ to retention.*--accept-lost-input"):
        run_until_idle(kafka, SPEC)
    assert published(kafka)["digest"] == stored["digest"]
    run_until_idle(kafka, SPEC, accept_lost_input=True)
    await_fit(kafka, SPEC, FRAME[(FRAME.g < 20) | (FRAME.g >= 25)])


@pytest.mark.parametrize("accept", [False, True])
def test_input_lost_while_running(kafka, stored, registry, accept):
    """The worker is held up by a registry that it cannot reach."""
    registry.status = 503
    kafka = replace(kafka, registry_url=registry.url)
    outcome = nullcontext() if accept else pytest.raises(RvgalError, match="to retention")
    with outcome, WorkerThread(kafka, SPEC, accept_lost_input=accept) as thread:
        await_sharing([thread])
        send_records(kafka, SPEC, [(b"m/0", b"\0\0\0\0\1")])
        remove_input(kafka)
        send_records(kafka, SPEC, RECORDS[20:])
        if not accept:
            thread.wait()
        await_fit(kafka, SPEC, FRAME)


def test_partitions_added(kafka, stored):
    with pytest.raises(RvgalError, match=r"partitions.*new --topic-prefix"), WorkerThread(kafka, SPEC) as thread:
        await_sharing([thread])
        add_partitions(kafka, kafka.topics.observations)
        send_records(kafka, SPEC, records_of(SPEC, FRAME, "2"))
        thread.wait()
    with pytest.raises(RvgalError, match=r"has 5 partitions but .* has 3.*new --topic-prefix"):
        run_until_idle(kafka, SPEC)
    add_partitions(kafka, kafka.topics.groups)
    with pytest.raises(RvgalError, match=r"had 3 partitions.*now has 5.*new --topic-prefix"):
        run_until_idle(kafka, SPEC)
    assert published(kafka)["digest"] == stored["digest"]


@pytest.mark.parametrize(("topic", "policy"), [("groups", "delete"), ("posteriors", "compact,delete")])
def test_a_state_topic_that_is_not_compacted(kafka, topic, policy, monkeypatch):
    monkeypatch.setattr("rvgal_consumer.worker.UPKEEP_SECONDS", 0.2)
    refusal = rf"{topic} has cleanup.policy={policy}.*cleanup.policy=compact"
    with pytest.raises(RvgalError, match=refusal), WorkerThread(kafka, SPEC) as thread:
        await_sharing([thread])
        configure_topic(kafka, getattr(kafka.topics, topic), {"cleanup.policy": policy})
        thread.wait()
    with pytest.raises(RvgalError, match=refusal):
        WorkerThread(kafka, SPEC)


def test_a_changed_model_file_and_its_rebuild(kafka, stored):
    changed = spec_of("y ~ x + (1 + x | g)", "negative_binomial")
    for spec, rebuild, refusal in [
        (changed, False, r"has changed.*--rebuild"),
        (spec_of("y ~ x + (1 | h)"), True, r"grouping.*new name"),
        (spec_of("y ~ x + z + (1 | g)"), True, r"do not fit.*'z'.*Nothing has been changed"),
    ]:
        with pytest.raises(RvgalError, match=refusal):
            run_until_idle(kafka, spec, rebuild=rebuild)
        assert published(kafka) == stored
    with sharing(2, kafka, changed, rebuild=True):
        await_fit(kafka, changed, FRAME[:80])
    send_records(kafka, SPEC, RECORDS[20:])
    run_until_idle(kafka, changed)
    await_fit(kafka, changed, FRAME)


def test_a_rolling_rebuild(kafka, stored):
    changed = spec_of("y ~ 1 + (1 | g)")
    with WorkerThread(kafka, SPEC) as old:
        await_sharing([old])
        with WorkerThread(kafka, changed, rebuild=True) as new:
            await_sharing([old, new])
            send_records(kafka, SPEC, RECORDS[20:])
            wait_until(lambda: published(kafka)["groups"] == 30, "both have read their input")
            assert not published(kafka)["settled"]
            old.worker.stop()
            await_fit(kafka, changed, FRAME)


def test_state_that_is_newer_damaged_or_missing(kafka, stored):
    topic = kafka.topics.posteriors
    latest = {message.key(): message.value() for message in read_to_end(kafka, topic)}
    share, progress = latest[b"share/0/m/"], latest[b"progress/0"]
    for key, value, refusal in [
        (b"share/0/m/", SHARE.encode(SHARE.decode(share) | {"format": SHARE.format + 1}), r"newer format.*Upgrade"),
        (b"progress/0", PROGRESS.header[:2] + bytes(8) + progress[10:], r"newer format.*Upgrade"),
        (b"share/0/m/", share[:-9], r"damaged.*backup"),
        (b"share/0/m/", None, r"its checkpoint counts 0.*has been deleted"),
    ]:
        write_state(kafka, topic, key, value)
        with pytest.raises(RvgalError, match=refusal):
            run_until_idle(kafka, SPEC)
        write_state(kafka, topic, key, latest[key])
    row = kept_records(kafka)[0]
    write_state(kafka, kafka.topics.groups, row.key(), None, row.partition())
    with pytest.raises(RvgalError, match="has been deleted"):
        run_until_idle(kafka, SPEC)
    assert published(kafka) == stored


def test_a_second_consumer_group_gives_way_to_the_first(kafka, stored):
    with WorkerThread(kafka, SPEC) as first:
        await_sharing([first])
        with pytest.raises(RvgalError, match=r"\.workers' are keeping the state.*another --topic-prefix"):
            run_until_idle(replace(kafka, group_id=f"{kafka.topic_prefix}.second"), SPEC)
        send_records(kafka, SPEC, RECORDS[20:])
        await_fit(kafka, SPEC, FRAME)


def test_a_second_consumer_group_that_slipped_in_is_noticed(kafka, stored, monkeypatch):
    monkeypatch.setattr("rvgal_consumer.worker.UPKEEP_SECONDS", 0.2)
    progress = {"format": PROGRESS.format, "next_offset": 99, "partitions": 3, "consumer_group": "rival"}
    with pytest.raises(RvgalError, match="'rival' are keeping the state"), WorkerThread(kafka, SPEC) as thread:
        wait_until(lambda: thread.metric("commits_total"), "it has committed")

        def has_stopped():
            """Of two groups, the one that did not commit last notices. The worker may still be committing."""
            write_state(kafka, kafka.topics.posteriors, b"progress/0", PROGRESS.encode(progress))
            return not thread.partitions

        wait_until(has_stopped, "it notices")
        thread.wait()


@pytest.mark.parametrize("setting", ["transaction.timeout.ms", "session.timeout.ms"])
def test_a_setting_that_the_broker_forbids_is_not_retried(kafka, setting):
    kafka = with_properties(kafka, {setting: 3_000_000, "max.poll.interval.ms": 3_000_000})
    with pytest.raises(RvgalError, match=f"Keep {setting} within"):
        run_until_idle(kafka, SPEC)
