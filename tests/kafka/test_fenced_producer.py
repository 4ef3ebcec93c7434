"""A producer's fatal error must come out as Kafka's own, whatever the client logs meanwhile."""

from dataclasses import replace

from confluent_kafka import Producer

from rvgal_consumer.storage import transaction
from tests.engine.streams import counts, records_of, spec_of
from tests.support.workers import WorkerThread, await_fit, send_records

SPEC, FRAME = spec_of(refine=False), counts(30, 4)


def test_a_worker_whose_producer_is_fenced_while_it_logs_starts_again(kafka, monkeypatch):
    rivals = []

    class FencedOnce(Producer):
        def __init__(self, config):
            super().__init__(config)
            self.config = config

        def begin_transaction(self):
            super().begin_transaction()
            if not rivals:
                rivals.append(Producer(self.config))
                rivals[0].init_transactions(30)

    monkeypatch.setattr(transaction, "Producer", FencedOnce)
    send_records(kafka, SPEC, records_of(SPEC, FRAME))
    with WorkerThread(replace(kafka, properties={"debug": "eos,broker,msg"}), SPEC) as thread:
        await_fit(kafka, SPEC, FRAME)
        assert thread.worker.metrics.registry.get_sample_value("rvgal_aborts_total") == 1
