"""Ctrl-C that lands inside a client's callback."""

import signal

import pytest

from rvgal_producer.delivery import Delivery
from rvgal_schemas.kafka.topics import create_topics


@pytest.fixture
def interruptible():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


@pytest.mark.parametrize("waiting", ["put", "flush"])
def test_ctrl_c_in_a_delivery_report_stays_ctrl_c(kafka, interruptible, waiting):
    class Interrupted(Delivery):
        def _report(self, *report):
            if not self._confirmed:
                signal.raise_signal(signal.SIGINT)
            super()._report(*report)

    def send():
        for _ in range(1_000_000 if waiting == "put" else 1):
            delivery.put(kafka.topics.observations, b"key", b"value")
        delivery.flush()

    create_topics(kafka, 1)
    delivery = Interrupted(kafka)
    with pytest.raises(KeyboardInterrupt):
        send()
    assert delivery._confirmed > 0
    delivery.close()
