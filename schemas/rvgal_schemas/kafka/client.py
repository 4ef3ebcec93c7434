"""How to reach Kafka, and the librdkafka settings that every client shares."""

import logging
import os
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client_errors import Unreachable
from rvgal_schemas.kafka.client_errors import describe_error as describe_error
from rvgal_schemas.kafka.client_properties import Redacted, check_property, properties_from_env, read_properties
from rvgal_schemas.kafka.polling import guarded
from rvgal_schemas.kafka.topic_names import MAX_MESSAGE_BYTES, Topics

DEFAULT_SERVERS = "127.0.0.1:9092"
REQUEST_SECONDS = 15.0

_PRODUCER_REQUIRED = {"enable.idempotence": True, "partitioner": "murmur2_random", "allow.auto.create.topics": False}
_CONSUMER_REQUIRED = {
    "enable.auto.commit": False,
    "isolation.level": "read_committed",
    "allow.auto.create.topics": False,
}
_VARIABLES = {
    "bootstrap_servers": "RVGAL_BOOTSTRAP_SERVERS",
    "topic_prefix": "RVGAL_TOPIC_PREFIX",
    "group_id": "RVGAL_GROUP_ID",
    "registry_url": "RVGAL_SCHEMA_REGISTRY_URL",
    "registry_auth": "RVGAL_SCHEMA_REGISTRY_AUTH",
    "registry_ca": "RVGAL_SCHEMA_REGISTRY_CA",
}
_FIELD_OF_PROPERTY = {
    "bootstrap.servers": "bootstrap_servers",
    "metadata.broker.list": "bootstrap_servers",
    "group.id": "group_id",
}

_LOG = logging.getLogger("rvgal.kafka")
_LOG.addHandler(logging.NullHandler())
# One set of properties serves both kinds of client, so a property meant for the other kind is no mistake.
_LOG.addFilter(lambda record: "property and will be ignored by this" not in record.getMessage())


@dataclass(frozen=True)
class KafkaSettings:
    """A cluster, and one deployment's place in it. `properties` are librdkafka's; `registry_auth` is `user:secret`."""

    bootstrap_servers: str = DEFAULT_SERVERS
    topic_prefix: str = "rvgal"
    group_id: str | None = None
    properties: Mapping[str, Any] = field(default_factory=dict, hash=False)
    registry_url: str | None = field(default=None, repr=False)  # a URL can hold a password
    registry_auth: str | None = field(default=None, repr=False)
    registry_ca: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "properties", Redacted(self.properties))
        if not self.bootstrap_servers.strip(", ") or "@" in self.bootstrap_servers:
            raise RvgalError("Give the bootstrap servers as host:port, separated by commas, with no credentials.")
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", self.topic_prefix):
            raise RvgalError(
                f"The topic prefix {self.topic_prefix!r} must be 1 to 200 ASCII letters, digits, '.', '_' or '-'."
            )
        for name, value in self.properties.items():
            if name in _FIELD_OF_PROPERTY:
                raise RvgalError(f"Give {name} as KafkaSettings({_FIELD_OF_PROPERTY[name]}=...), not as a property.")
            check_property(name, value)

    @classmethod
    def from_env(cls, *, config_file: str | os.PathLike[str] | None = None, **overrides: Any) -> Self:
        """Settings from the properties file, then `RVGAL_*` variables, then the overrides that are not None."""
        path = config_file or os.environ.get("RVGAL_KAFKA_CONFIG")
        properties = Redacted(read_properties(path) if path else {})
        properties.update(properties_from_env())
        properties.update(overrides.pop("properties", None) or {})
        fields = Redacted({to: properties.pop(name) for name, to in _FIELD_OF_PROPERTY.items() if name in properties})
        fields.update({name: os.environ[variable] for name, variable in _VARIABLES.items() if os.environ.get(variable)})
        fields.update({name: value for name, value in overrides.items() if value is not None})
        return cls(properties=properties, **fields)

    @property
    def topics(self) -> Topics:
        return Topics(self.topic_prefix)

    @property
    def consumer_group(self) -> str:
        return self.group_id or f"{self.topic_prefix}.workers"

    def producer_config(
        self, defaults: Mapping[str, Any] | None = None, required: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """`defaults`, then the user's properties, then `required`, which a property may not contradict."""
        return self._merge(defaults or {}, {**_PRODUCER_REQUIRED, **(required or {})})

    def consumer_config(
        self, defaults: Mapping[str, Any] | None = None, required: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """As `producer_config`. The group is `consumer_group` unless either argument names another."""
        return self._merge(
            {"group.id": self.consumer_group, **(defaults or {})}, {**_CONSUMER_REQUIRED, **(required or {})}
        )

    def admin_config(self) -> dict[str, Any]:
        return self._merge({}, {"allow.auto.create.topics": False})

    def _merge(self, defaults: Mapping[str, Any], required: Mapping[str, Any]) -> dict[str, Any]:
        for name, value in required.items():
            if name in self.properties and _spelling(self.properties[name]) != _spelling(value):
                raise RvgalError(
                    f"rvgal needs the Kafka setting {name}={str(value).lower() if isinstance(value, bool) else value}. "
                    "Remove it from the properties file or the RVGAL_KAFKA_* variables."
                )
        shared = {
            "bootstrap.servers": self.bootstrap_servers,
            "client.id": "rvgal",
            "message.max.bytes": MAX_MESSAGE_BYTES,
            "reconnect.backoff.ms": 20,  # it also paces a new client's first connections
            "logger": _LOG,
        }
        return Redacted({**shared, **defaults, **self.properties, **required})


def _spelling(value: object) -> str:
    text = str(value).lower()
    return {"1": "true", "t": "true", "0": "false", "f": "false"}.get(text, text) if len(text) == 1 else text


def connected_admin(settings: KafkaSettings, timeout: float = 10.0) -> AdminClient:
    """An admin client that a broker has answered. Keep a reference to it for as long as its futures are pending."""
    errors: list[KafkaError] = []
    config = settings.admin_config()
    config["error_cb"] = errors.append
    try:
        admin = AdminClient(config)
    except KafkaException as error:
        raise RvgalError(describe_error(error)) from None
    started = time.monotonic()
    wait = 0.25
    while True:
        # The question only ever times out; the reason arrives through the callback, between attempts.
        with suppress(KafkaException):
            admin.list_topics(settings.topics.observations, timeout=wait)
            return admin
        guarded(admin.poll, 0.01)
        codes = {error.code() for error in errors}
        elapsed = time.monotonic() - started
        # A name can have several addresses, so one round of refused connections is not yet the answer.
        all_down = KafkaError._ALL_BROKERS_DOWN in codes and elapsed > 1.5
        if elapsed >= timeout or all_down or KafkaError._AUTHENTICATION in codes:
            kind = RvgalError if KafkaError._AUTHENTICATION in codes else Unreachable
            raise kind(f"Cannot connect to Kafka at {settings.bootstrap_servers}. {_cause(errors)}")
        wait = min(2 * wait, timeout - elapsed)


def _cause(errors: list[KafkaError]) -> str:
    for code in (KafkaError._AUTHENTICATION, KafkaError._SSL, KafkaError._RESOLVE, KafkaError._TRANSPORT):
        for error in errors:
            if error.code() == code:
                return describe_error(error)
    return describe_error(KafkaError(KafkaError._TRANSPORT, "No broker answered"))
