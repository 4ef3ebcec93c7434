"""Which of Kafka's failures a worker outlives, and which need an operator."""

import structlog
from confluent_kafka import KafkaError

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client_errors import describe_error, is_forbidden

log = structlog.get_logger("rvgal.worker")

_MISCONFIGURED = (
    KafkaError._INVALID_ARG,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
)


class Interrupted(Exception):
    """Kafka did not do what was asked, so memory may be ahead of it. The worker starts again from stored state."""


class CutOff(Exception):
    """A Kafka client will never connect again. The worker replaces them all."""


def raise_if_hopeless(error: KafkaError) -> None:
    if is_forbidden(error) or error.code() in _MISCONFIGURED:
        raise RvgalError(describe_error(error))


def note_consumer_error(error: KafkaError) -> None:
    """librdkafka goes on trying by itself, unless the error is fatal."""
    raise_if_hopeless(error)
    if error.fatal() or error.code() == KafkaError._FATAL:
        raise RvgalError(describe_error(error))
    log.warning("consumer error", error=error.name())
