"""A client that librdkafka has cut off is replaced. One that knows only a closed port stands in for it."""

import socket

import pytest
from confluent_kafka import Consumer

from rvgal_schemas.kafka import reconnecting
from tests.engine.streams import counts, records_of, spec_of
from tests.serve.serving import served
from tests.support import wait_until
from tests.support.workers import WorkerThread, await_fit, send_records

SPEC, FRAME = spec_of(refine=False), counts(30, 4)
RECORDS = records_of(SPEC, FRAME)


@pytest.fixture
def cut_off(monkeypatch):
    for name, seconds in (("EVERY_SECONDS", 0.1), ("GLANCE_SECONDS", 0.5), ("REQUEST_SECONDS", 0.2)):
        monkeypatch.setattr(reconnecting, name, seconds)
    monkeypatch.setattr("rvgal.serve.mirror.SUSPICIOUS_SECONDS", 1)
    monkeypatch.setattr("rvgal.serve.mirror.RETRY_SECONDS", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        settings = {"bootstrap.servers": f"127.0.0.1:{closed.getsockname()[1]}", "group.id": "none", "log_level": 0}
        yield lambda: Consumer(settings)


def test_a_worker_and_a_server_go_on_with_new_clients(kafka, cut_off):
    send_records(kafka, SPEC, RECORDS[:15])
    with WorkerThread(kafka, SPEC) as thread:
        await_fit(kafka, SPEC, FRAME[:60])
        with served(kafka) as client:
            inputs, (feed,) = thread.worker.inputs, client.mirror._feeds
            inputs.observations.consumer, feed.reader.consumer = cut_off(), cut_off()
            inputs.group.lookout.suspect()
            send_records(kafka, SPEC, RECORDS[15:])
            await_fit(kafka, SPEC, FRAME)
            wait_until(lambda: client.get("/v1/models/m/effects?group=29").is_success, "the server has the new rows")
