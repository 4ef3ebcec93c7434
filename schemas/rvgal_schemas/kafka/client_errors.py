"""Kafka's errors, with their remedies."""

from confluent_kafka import KafkaError, KafkaException

from rvgal_model.errors import RvgalError

_REACH = (
    "Check --bootstrap-servers (RVGAL_BOOTSTRAP_SERVERS) and that security.protocol matches the listener, "
    "or start a local broker with `rvgal broker`."
)
_CREDENTIALS = "Check sasl.mechanism, sasl.username and sasl.password."
_TOPICS = "Check --topic-prefix, or run `rvgal topics create`."
_SIZE = "Raise the topic's max.message.bytes and the client's message.max.bytes, or send less in one record."
_OVERRIDE = "Give a value that the cluster allows, as `--config NAME=VALUE`; docs/kafka.md lists the topics' settings."
_ACLS = "docs/kafka.md lists the ACLs."
_REMEDIES = {
    KafkaError._TRANSPORT: _REACH,
    KafkaError._RESOLVE: _REACH,
    KafkaError._ALL_BROKERS_DOWN: _REACH,
    KafkaError._TIMED_OUT: "Check that the brokers are up, and reachable at the addresses that they advertise.",
    KafkaError._MSG_TIMED_OUT: "Check that the brokers are up and that the topic has enough replicas in sync.",
    KafkaError._AUTHENTICATION: _CREDENTIALS,
    KafkaError.SASL_AUTHENTICATION_FAILED: _CREDENTIALS,
    KafkaError._SSL: (
        "TLS failed: check that the listener speaks TLS, that ssl.ca.location holds the authority that signed "
        "the broker's certificate, and that the certificate names this host."
    ),
    KafkaError._INVALID_ARG: "Check the Kafka properties file and the RVGAL_KAFKA_* variables.",
    KafkaError._UNKNOWN_TOPIC: _TOPICS,
    KafkaError.UNKNOWN_TOPIC_OR_PART: _TOPICS,
    KafkaError.TOPIC_AUTHORIZATION_FAILED: f"Grant this user access to the topic; {_ACLS}",
    KafkaError.GROUP_AUTHORIZATION_FAILED: f"Grant this user Read on the consumer group; {_ACLS}",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: (
        f"Grant this user Write on the transactional ids that start with the topic prefix; {_ACLS}"
    ),
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: f"Grant this user Write on the topics that it produces to; {_ACLS}",
    KafkaError.MSG_SIZE_TOO_LARGE: _SIZE,
    KafkaError.RECORD_LIST_TOO_LARGE: "Raise the topic's segment.bytes above its max.message.bytes.",
    KafkaError.INVALID_REPLICATION_FACTOR: "Choose a --replication-factor no larger than the number of brokers.",
    KafkaError.POLICY_VIOLATION: _OVERRIDE,
    KafkaError.INVALID_CONFIG: _OVERRIDE,
    KafkaError.NOT_ENOUGH_REPLICAS: "Bring the missing brokers back, or lower the topic's min.insync.replicas.",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "Keep transaction.timeout.ms within the brokers' maximum.",
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: "Another program uses this consumer group. Choose another RVGAL_GROUP_ID.",
    KafkaError.INVALID_SESSION_TIMEOUT: "Keep session.timeout.ms within the brokers' limits.",
}


def describe_error(error: KafkaError | KafkaException) -> str:
    """Kafka's own words, then what to do about them where that is known."""
    cause = error.args[0] if isinstance(error, KafkaException) and error.args else error
    if not isinstance(cause, KafkaError):
        return f"Kafka reported: {cause}."
    return f"Kafka reported: {cause.str().rstrip('. ')} ({cause.name()}). {_REMEDIES.get(cause.code(), '')}".rstrip()


class Unreachable(RvgalError):
    """Kafka did not answer. A command gives up, but a running worker waits for it."""


def is_forbidden(error: KafkaError) -> bool:
    return "AUTH" in error.name()


def request_failure(what: str, error: KafkaError | KafkaException) -> RvgalError:
    cause = error.args[0] if isinstance(error, KafkaException) else error
    return (RvgalError if is_forbidden(cause) else Unreachable)(f"{what}. {describe_error(cause)}")
