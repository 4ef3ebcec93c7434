"""The server follows new rows, models that come and go, and a broker that does."""

import signal
from functools import partial
from threading import Event
from time import monotonic

import pytest
from confluent_kafka import Producer

import rvgal
from rvgal.broker import LocalBroker
from rvgal.serve import mirror
from rvgal.serve.api import STALE_HEADER
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import create_topics
from rvgal_schemas.records.checkpoints import SHARE
from rvgal_schemas.records.keys import ModelKey, ShareKey, parse_key
from tests.engine import streams
from tests.serve.serving import assert_same_predictions, await_prediction, predict, send, served, serving
from tests.support import need_local_broker, wait_until
from tests.support.brokers import delete_topics
from tests.support.workers import PATIENCE, run_until_idle, sharing, write_state

ROWS = [{"g": 1, "x": 0.5}, {"g": 100, "x": -1}, {"g": 5, "x": 0}]
FRAME = streams.counts(20, 6)
spec_of = partial(streams.spec_of, refine=False)


def names(client):
    return {each["name"]: each["state"] for each in client.get("/v1/models").json()["models"]}


def assert_as_in_python(client, kafka, observations, name="m"):
    """Kept rows can trail the posterior by a moment, so wait until all that is committed now has been read."""
    await_prediction(client, ROWS, observations, name)
    wanted = rvgal.Model.from_kafka(name, kafka=kafka).predict(ROWS)
    await_current(client)
    found = predict(client, ROWS, name).json()["predictions"]
    assert_same_predictions(found, wanted)
    return found


def await_current(client):
    started = monotonic()
    wait_until(lambda: client.mirror.stale_seconds < monotonic() - started, "the server has read all that is committed")


def test_new_rows_a_withdrawal_and_a_second_model_with_two_workers(kafka):
    spec, other = spec_of(), spec_of(name="other", family="gaussian")
    with served(kafka) as client, sharing(2, kafka, spec, other):
        assert names(client) == {}
        send(kafka, spec, FRAME)
        before = assert_as_in_python(client, kafka, 120)
        send(kafka, spec, {"g": [1, 100], "x": [0.5, 0], "y": [30, 2]})
        after = assert_as_in_python(client, kafka, 122)
        assert after[0]["mean"] > before[0]["mean_upper"]
        assert [each["known_group"] for each in before + after] == [True, False, True, True, True, True]

        send(kafka, other, FRAME)
        await_prediction(client, ROWS, 120, "other")
        wait_until(lambda: len(client.mirror._feeds) == 1, "one reader serves both models")
        for each in (spec, other):
            with rvgal.Producer(each, kafka) as producer:
                producer.forget(1)
        assert not assert_as_in_python(client, kafka, 115)[0]["known_group"]
        assert not assert_as_in_python(client, kafka, 114, "other")[0]["known_group"]
        assert client.get("/v1/models/m/effects?group=1").status_code == 404


def test_a_model_is_rebuilt_breaks_and_is_retired(kafka):
    spec, other, topic = spec_of(), spec_of(name="other"), kafka.topics.posteriors
    send(kafka, spec, FRAME)
    send(kafka, other, FRAME)
    run_until_idle(kafka, spec, other)
    stored = {parse_key(message.key()): message.value() for message in read_to_end(kafka, topic)}
    with served(kafka) as client:
        before = await_prediction(client, ROWS, 120)["predictions"]

        # Another worker has new rows, and the summary is yet to follow.
        key = ShareKey(0, "m", "")
        write_state(kafka, topic, key.encode(), SHARE.encode(SHARE.decode(stored[key]) | {"digest": 1}))
        wait_until(lambda: not predict(client, ROWS).json()["settled"], "it does not take the old summary's word")
        # It has rebuilt its partition, and the model file is yet to be published.
        write_state(kafka, topic, key.encode(), SHARE.encode(SHARE.decode(stored[key]) | {"fingerprint": "another"}))
        wait_until(lambda: "rebuilding" in predict(client, ROWS).text, "it refuses half a posterior")
        write_state(kafka, topic, key.encode(), stored[key])

        run_until_idle(kafka, spec_of(family="gaussian"), other, rebuild=True)
        await_current(client)
        assert "sigma" in client.get("/v1/models/m").text
        assert assert_as_in_python(client, kafka, 120) != before

        write_state(kafka, topic, ModelKey("m").encode(), b"not a model file")
        wait_until(lambda: names(client) == {"m": "failed", "other": "ready"}, "only that model fails")
        assert (predict(client, ROWS).status_code, predict(client, ROWS, "other").status_code) == (503, 200)

        write_state(kafka, topic, ModelKey("m").encode(), None)
        wait_until(lambda: names(client) == {"other": "ready"}, "it has gone")
        assert predict(client, ROWS).status_code == 404


@pytest.mark.parametrize("watch_is_stuck", [False, True])
def test_topics_made_anew_are_read_afresh(kafka, monkeypatch, watch_is_stuck):
    watches, stuck, released, fed = [], Event(), Event(), []

    class Watch(mirror.EndWatch):
        def __init__(self, kafka):
            watches.append(self)
            super().__init__(kafka)

        def _ask(self):
            if self is watches[0] and stuck.is_set():  # as when it waits for the leader of a topic that has gone
                released.wait(PATIENCE)
            super()._ask()

    monkeypatch.setattr(mirror, "RETRY_SECONDS", 0.2)
    send(kafka, spec := spec_of(), FRAME[12:])
    run_until_idle(kafka, spec)
    monkeypatch.setattr(mirror, "EndWatch", Watch)
    with served(kafka) as client:
        assert not await_prediction(client, ROWS, 108)["predictions"][0]["known_group"]
        await_current(client)
        with client.mirror.model("m") as old:  # holds up the follower, so that the new records come all at once
            old.add_records, snapshot = fed.extend, client.mirror.snapshot
            if watch_is_stuck:
                stuck.set()
            delete_topics(kafka)
            create_topics(kafka, 3)
            send(kafka, spec, FRAME[:30])
            run_until_idle(kafka, spec)
        known = [each["known_group"] for each in await_prediction(client, ROWS, 30)["predictions"]]
        released.set()
        assert known == [True, False, False]
        assert not fed and old._snapshot.latest == snapshot.latest, "The old copy took in the new topics' records."


def test_in_an_outage_it_answers_and_says_how_stale(clinic):
    need_local_broker()
    with LocalBroker() as broker:
        kafka, rows = KafkaSettings(broker.bootstrap_servers), [{"g": 1, "x": 0, "arm": "drug"}]
        create_topics(kafka, 3)
        producer = Producer(kafka.producer_config())
        for topic in ("groups", "posteriors"):  # quicker than a worker, whose transactions a new broker must set up
            for each in read_to_end(clinic.kafka, getattr(clinic.kafka.topics, topic)):
                producer.produce(getattr(kafka.topics, topic), each.value(), each.key(), each.partition())
        assert producer.flush(60) == 0
        with served(kafka) as client, serving(client.mirror, max_stale=1.5) as strict:
            before = predict(client, rows).json()["predictions"]
            broker._process.send_signal(signal.SIGSTOP)
            try:
                wait_until(lambda: "--max-stale" in predict(strict, rows).text, "it is too stale for some")
                stale = predict(client, rows)
                assert stale.json()["predictions"] == before
                assert float(stale.headers[STALE_HEADER]) == stale.json()["stale_seconds"] > 1.5
                assert client.get("/healthz").is_success and client.get("/readyz").is_success
            finally:
                broker._process.send_signal(signal.SIGCONT)
            write_state(kafka, kafka.topics.posteriors, ModelKey("sites").encode(), None)
            await_current(client)
            assert "sites" not in names(client)
        broker.kill()
