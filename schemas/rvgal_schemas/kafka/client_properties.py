"""Users' librdkafka properties: read from a file or the environment, and checked without showing a value."""

import os
import re
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException, Producer

from rvgal_model.errors import RvgalError, suggest

_PREFIX = "RVGAL_KAFKA_"
_NAME = re.compile(r"[a-z][a-z0-9._]*")
# Kubernetes sets such variables in every pod for a Service named rvgal-kafka or rvgal-kafka-something.
_SERVICE_LINK = re.compile(r"(.*_)?(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT(_\d+_(TCP|UDP|SCTP)(_.+)?)?)")
_COMMON = (
    *("bootstrap.servers", "client.id", "security.protocol", "sasl.mechanism", "sasl.username", "sasl.password"),
    *("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password", "compression.type"),
    *("linger.ms", "session.timeout.ms", "max.poll.interval.ms", "transaction.timeout.ms", "message.timeout.ms"),
)
_JAVA_ONLY = {
    "sasl.jaas.config": "sasl.username and sasl.password",
    "ssl.truststore.location": "ssl.ca.location, a PEM file",
    "ssl.truststore.password": "ssl.ca.location, a PEM file",
}


class Redacted(dict[str, Any]):
    """A dict that prints its keys alone, so that a log line or a traceback's locals cannot show a secret."""

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name!r}: ..." for name in self) + "}"


def read_properties(path: str | os.PathLike[str]) -> dict[str, str]:
    """Read `name=value` lines. A value is taken as it stands, with no escapes."""
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except OSError as error:
        raise RvgalError(f"Cannot read the Kafka properties file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise RvgalError(f"The Kafka properties file {path} is not UTF-8 text. Save it as UTF-8.") from None
    properties = Redacted()
    for number, line in enumerate(text.split("\n"), start=1):
        name, equals, value = (part.strip() for part in line.partition("="))
        if name.startswith(("#", "!")) or not line.strip():
            continue
        if not equals or not _NAME.fullmatch(name):
            raise RvgalError(f"{path}, line {number}: write one librdkafka setting a line, as name=value.")
        properties[name] = value
    return properties


def properties_from_env() -> dict[str, str]:
    """`RVGAL_KAFKA_SASL_USERNAME` is `sasl.username`; a double underscore stands for one. Empty means unset."""
    properties = Redacted()
    for variable, value in os.environ.items():
        name = variable.removeprefix(_PREFIX)
        if variable.startswith(_PREFIX) and value and name != "CONFIG" and not _SERVICE_LINK.fullmatch(name):
            properties[name.lower().replace("_", ".").replace("..", "_")] = value
    return properties


def check_property(name: str, value: object) -> None:
    if name == "transactional.id":
        raise RvgalError("Remove the Kafka setting transactional.id: each worker chooses its own.")
    if name in _JAVA_ONLY:
        raise RvgalError(f"The Kafka setting {name} belongs to the Java client. Use {_JAVA_ONLY[name]}.")
    # librdkafka takes settings in order, so an unknown last one stops it before it builds a client.
    stop = "rvgal.end.of.settings"
    try:
        Producer({name: value, stop: ""})
    except (KafkaException, TypeError, ValueError) as error:
        complaint = str(error)  # it quotes the value, so it is never passed on
    if stop in complaint:
        return
    if "No such configuration property" in complaint:
        raise RvgalError(
            f"librdkafka has no setting {name!r}.{suggest(name, _COMMON)} "
            "Check the properties file and the RVGAL_KAFKA_* variables."
        )
    raise RvgalError(f"librdkafka refuses the value of the Kafka setting {name}. Its CONFIGURATION.md lists the range.")
