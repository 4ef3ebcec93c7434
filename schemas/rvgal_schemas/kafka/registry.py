"""Confluent Schema Registry: a schema's id comes before the body, or in a header. Needs the `registry` extra."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast
from uuid import UUID

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.records.framing import HEADER_BYTES, UnknownSchema, UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION, Observation
from rvgal_schemas.records.writer_schema import parse_writer_schema, read_body

if TYPE_CHECKING:
    from confluent_kafka.schema_registry import SchemaRegistryClient

MAGIC = b"\x00"
SCHEMA_HEADER = "__value_schema_id"
TIMEOUT_SECONDS = 3.0
BATCH_SECONDS = 2.0  # of requests, after which the rest of a batch waits for the next
REFUSAL_SECONDS = 30.0  # for which an id that cannot be used is not asked about again

_ID_BYTES = {MAGIC: 5, b"\x01": 17}  # a number, or a GUID
_CACHED_SCHEMAS = 10_000
_SUBJECT_NOT_FOUND, _SCHEMA_NOT_FOUND = 40401, 40403


class RegistryUnavailable(RvgalError):
    """The registry gave no verdict. The record may be sound, so delay it rather than reject it."""


class RegistryBusy(RegistryUnavailable):
    """The registry answers, but this batch has asked it enough."""


def observation_encoder(settings: KafkaSettings) -> Callable[[Observation], bytes]:
    """Single-object framing; or, if a registry is set, Confluent's, registering the schema if need be."""
    if not settings.registry_url:
        return OBSERVATION.encode
    schema_id = _register(_connect(settings), f"{settings.topics.observations}-value")
    header = MAGIC + schema_id.to_bytes(4, "big")
    return lambda observation: header + OBSERVATION.encode(observation)[HEADER_BYTES:]


class WriterSchemas:
    """The schemas of one topic's values, each asked for once."""

    def __init__(self, settings: KafkaSettings, topic: str, *, logical_types: bool = False) -> None:
        self._client = _connect(settings) if settings.registry_url else None
        self._subject, self._logical_types = f"{topic}-value", logical_types
        self._known: dict[bytes, tuple[Any, str, float]] = {}  # a schema or a refusal, its label, and until when
        self._seconds_left, self._outage = math.inf, ""

    def begin_batch(self) -> None:
        self._seconds_left, self._outage = BATCH_SECONDS, ""

    def split(self, value: bytes, header: bytes | None) -> tuple[Any, str, bytes]:
        """The schema that wrote a value, what to call it, and the body. `header` is the message's SCHEMA_HEADER."""
        size = _ID_BYTES.get((header or value)[:1], 0)
        name, body = (header, value) if header else (value[:size], value[size:])
        if not size or len(name) != size:
            raise UnreadableRecord("The message has no schema id: a zero byte and four more, or the same in a header.")
        if name not in self._known or self._known[name][2] < time.monotonic():
            self._learn(name)
        schema, label, _ = self._known[name]
        if isinstance(schema, UnreadableRecord):
            raise type(schema)(str(schema))
        return schema, label, body

    def _learn(self, name: bytes) -> None:
        if self._outage:  # one timeout a batch is enough
            raise RegistryUnavailable(self._outage)
        if self._seconds_left <= 0:
            raise RegistryBusy("The messages name many different schemas.")
        if len(self._known) >= _CACHED_SCHEMAS:
            self._known.clear()
        schema_id = int.from_bytes(name[1:], "big", signed=True) if name[:1] == MAGIC else UUID(bytes=name[1:])
        label, started = f"schema {schema_id}", time.monotonic()
        try:
            schema = parse_writer_schema(self._fetch(schema_id), label.capitalize(), self._logical_types)
            self._known[name] = schema, label, math.inf
        except UnreadableRecord as refusal:
            self._known[name] = refusal.with_traceback(None), label, time.monotonic() + REFUSAL_SECONDS
        except RegistryUnavailable as outage:
            self._outage = str(outage) if self._seconds_left < math.inf else ""
            raise
        self._seconds_left -= time.monotonic() - started

    def _fetch(self, schema_id: int | UUID) -> str:
        if self._client is None:
            raise UnknownSchema("The message names a schema, as in Schema Registry framing. Set --schema-registry-url.")
        unknown = UnknownSchema(f"The Schema Registry has no schema {schema_id}. Use the producer's registry.")
        if isinstance(schema_id, int) and schema_id < 0:
            raise unknown
        try:
            schema = self._ask(self._client, schema_id)
        except Exception as error:
            # Only the registry's own code is a verdict: a bare 404 comes from a wrong address or a proxy.
            raise unknown if _code(error) == _SCHEMA_NOT_FOUND else _unavailable(error) from None
        if not schema.schema_str:
            raise _unavailable(ValueError())
        if schema.schema_type not in (None, "AVRO") or schema.references:
            raise UnreadableRecord(f"Schema {schema_id} must be an Avro schema with no references to others.")
        return str(schema.schema_str)

    def _ask(self, client: "SchemaRegistryClient", schema_id: int | UUID) -> Any:
        if isinstance(schema_id, UUID):
            return client.get_schema_by_guid(str(schema_id))
        try:
            return client.get_schema(schema_id, self._subject)  # contexts and access rules go by the subject
        except Exception as error:
            if _code(error) not in (_SUBJECT_NOT_FOUND, _SCHEMA_NOT_FOUND):
                raise
        return client.get_schema(schema_id)  # a producer may name its subjects after records


class RegistryDecoder(WriterSchemas):
    """Reads observations written with any schema in the registry that resolves to ours."""

    def __init__(self, settings: KafkaSettings) -> None:
        super().__init__(settings, settings.topics.observations)

    def decode(self, value: bytes, header: bytes | None = None) -> Observation:
        return OBSERVATION.decode(self.single_object(value, header))

    def single_object(self, value: bytes, header: bytes | None) -> bytes:
        """The record in rvgal's own framing, which is how it is stored: a restore then needs no registry."""
        writer, label, body = self.split(value, header)
        if writer is OBSERVATION.schema:
            return OBSERVATION.header + body
        return OBSERVATION.encode(read_body(body, writer, label, OBSERVATION))


def _connect(settings: KafkaSettings) -> "SchemaRegistryClient":
    try:
        from confluent_kafka.schema_registry import SchemaRegistryClient
    except ImportError:
        raise RvgalError("A Schema Registry needs the registry extra: install rvgal[registry].") from None
    url = settings.registry_url or ""
    if "@" in url or not url.startswith(("http://", "https://")):
        raise RvgalError(
            "The Schema Registry URL must start with http:// or https://. "
            "Credentials go in RVGAL_SCHEMA_REGISTRY_AUTH, as user:secret."
        )
    config: dict[str, Any] = {"url": url, "timeout": TIMEOUT_SECONDS, "max.retries": 0}
    if settings.registry_auth:
        config["basic.auth.user.info"] = settings.registry_auth
    if settings.registry_ca:
        config["ssl.ca.location"] = settings.registry_ca
    try:
        return SchemaRegistryClient(config)
    except (OSError, ValueError):
        raise RvgalError(
            "Cannot set up the Schema Registry client. Check the URL, that RVGAL_SCHEMA_REGISTRY_AUTH is "
            "user:secret, and that RVGAL_SCHEMA_REGISTRY_CA names a PEM file."
        ) from None


def _register(client: "SchemaRegistryClient", subject: str) -> int:
    """Look first, so that a producer needs no right to write where the schema is already registered."""
    from confluent_kafka.schema_registry import Schema

    schema = Schema(OBSERVATION.text, "AVRO")
    try:
        try:
            return cast(int, client.lookup_schema(subject, schema).schema_id)
        except Exception as error:
            if _code(error) not in (_SUBJECT_NOT_FOUND, _SCHEMA_NOT_FOUND):
                raise
        return client.register_schema(subject, schema)
    except Exception as error:
        if getattr(error, "http_status_code", None) in (409, 422):
            raise RvgalError(
                f"The Schema Registry refuses {OBSERVATION.name}.avsc under the subject {subject}. "
                "Check that subject's versions and compatibility level, or use another --topic-prefix."
            ) from None
        raise _unavailable(error) from None


def _code(error: Exception) -> object:
    return getattr(error, "error_code", None)


def _unavailable(error: Exception) -> RegistryUnavailable:
    """The client's own messages can quote the address and the reply, so they are not passed on."""
    status = getattr(error, "http_status_code", None)
    if status in (401, 403):
        return RegistryUnavailable(
            f"The Schema Registry refused access (HTTP {status}). Check RVGAL_SCHEMA_REGISTRY_AUTH."
        )
    return RegistryUnavailable(
        f"The Schema Registry is unavailable ({f'HTTP {status}' if status else type(error).__name__}). "
        "Check that it runs, --schema-registry-url and, for TLS, RVGAL_SCHEMA_REGISTRY_CA."
    )
