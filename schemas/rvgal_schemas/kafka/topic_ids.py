"""Which topic stands behind a name. One that is made anew keeps its name, and its offsets mean something else."""

from concurrent.futures import Future
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, TopicDescription

DESCRIBE_SECONDS = (0.5, 0.5, 1.0, 1.0, 2.0, 4.0)
_NO_ANSWER = (KafkaError._TIMED_OUT, KafkaError._TIMED_OUT_QUEUE, KafkaError._TRANSPORT)


def describe_topics(
    admin: AdminClient, names: list[str], with_rights: bool = False
) -> dict[str, Future[TopicDescription]]:
    """librdkafka puts this question to one broker, and would wait for it however long it was down."""
    for seconds in DESCRIBE_SECONDS:
        answers = admin.describe_topics(
            TopicCollection(names), include_authorized_operations=with_rights, request_timeout=seconds
        )
        failure = answers[names[0]].exception()
        if not isinstance(failure, KafkaException) or failure.args[0].code() not in _NO_ANSWER:
            break
        with suppress(KafkaException):
            admin.list_topics(names[0], timeout=seconds)  # any broker answers this, and names another
    return answers
