"""Calls in which a Kafka client runs Python: its log, and its delivery reports.

confluent-kafka turns an exception that meets such a callback into a SystemError, and often loses it.
"""

import signal
import threading
from collections.abc import Callable
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException

Result = TypeVar("Result")


def guarded(call: Callable[..., Result], *arguments: float) -> Result:
    """Ctrl-C waits for the call's end, so keep its timeout short. A fatal error comes out as Kafka's own."""
    interrupts: list[object] = []
    deferring = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    try:
        if deferring:
            signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
        return call(*arguments)
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        raise cause or KafkaException(KafkaError(KafkaError._FATAL, "The client has failed")) from None
    finally:
        if deferring:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupts:
            raise KeyboardInterrupt
