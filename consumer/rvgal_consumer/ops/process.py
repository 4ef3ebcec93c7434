"""How a worker's process ends: on a signal, or with an error."""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
import structlog
from confluent_kafka import KafkaException

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client_errors import describe_error

log = structlog.get_logger("rvgal.worker")

GRACE_SECONDS = 20.0


class StopSignals:
    """Turns SIGTERM and SIGINT into a request to stop, and ends the process if that takes too long."""

    def __init__(self) -> None:
        self._received = False
        self._stop: Callable[[], None] = lambda: None
        # Python runs no handler while librdkafka waits for a broker, but it does write to this socket.
        self._sockets = socket.socketpair()
        self._sockets[1].setblocking(False)
        signal.set_wakeup_fd(self._sockets[1].fileno())
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: None)
        threading.Thread(target=self._watch, daemon=True).start()

    def call(self, stop: Callable[[], None]) -> None:
        """Call `stop` on a signal, or now if one has come."""
        self._stop = stop
        if self._received:
            stop()

    def _watch(self) -> None:
        while self._sockets[0].recv(1)[0] not in (signal.SIGTERM, signal.SIGINT):
            pass
        self._received = True
        log.info("stopping")
        self._stop()
        time.sleep(GRACE_SECONDS)
        log.error("failed", cause="Could not stop in time. What was not committed will be read again.")
        os._exit(1)


@contextmanager
def failures_logged() -> Iterator[None]:
    """End with a line of the log, where a log collector expects one, and status 1."""
    try:
        yield
    except (RvgalError, click.UsageError) as error:
        log.error("failed", cause=str(error))
    except KafkaException as error:
        log.error("failed", cause=describe_error(error))
    except Exception:
        log.exception("failed", cause="An unexpected error. Please report it.")
    else:
        return
    raise SystemExit(1)
