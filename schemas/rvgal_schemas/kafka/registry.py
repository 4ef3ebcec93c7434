"""Confluent Schema Registry framing: `00`, a 4-byte schema id, then the body. Needs the `registry` extra."""

from collections.abc import Callable
from io import BytesIO
from typing import TYPE_CHECKING, Any, cast

from fastavro import schemaless_reader
from fastavro.read import SchemaResolutionError

from rvgal_model.errors import RvgalError
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.records.framing import HEADER_BYTES, UnknownSchema, UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION, Observation
from rvgal_schemas.records.writer_schema import parse_writer_schema

if TYPE_CHECKING:
    from confluent_kafka.schema_registry import SchemaRegistryClient

MAGIC = b"\x00"
TIMEOUT_SECONDS = 3.0

_HEADER_BYTES = 5
_CACHED_SCHEMAS = 1000
_SUBJECT_NOT_FOUND, _SCHEMA_NOT_FOUND = 40401, 40403


class RegistryUnavailable(RvgalError):
    """The registry gave no verdict. The record may be sound, so delay it rather than reject it."""


def observation_encoder(settings: KafkaSettings) -> Callable[[Observation], bytes]:
    """Single-object framing; or, if a registry is set, Confluent's, registering the schema if need be."""
    if not settings.registry_url:
        return OBSERVATION.encode
    schema_id = _register(_connect(settings), f"{settings.topics.observations}-value")
    header = MAGIC + schema_id.to_bytes(4, "big")
    return lambda observation: header + OBSERVATION.encode(observation)[HEADER_BYTES:]


class RegistryDecoder:
    """Reads observations written with any schema in the registry that resolves to ours."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._client = _connect(settings) if settings.registry_url else None
        self._writers: dict[int, Any] = {}

    def decode(self, value: bytes) -> Observation:
        if not value.startswith(MAGIC) or len(value) < _HEADER_BYTES:
            raise UnreadableRecord("The value does not start with a zero byte and a 4-byte schema id.")
        schema_id = int.from_bytes(value[1:_HEADER_BYTES], "big", signed=True)
        writer, body = self._writer(schema_id), value[_HEADER_BYTES:]
        if writer is OBSERVATION.schema:
            return OBSERVATION.decode(OBSERVATION.header + body)
        stream = _StrictStream(body)
        try:
            record = schemaless_reader(stream, writer, OBSERVATION.schema)
        except SchemaResolutionError:
            raise UnreadableRecord(
                f"Schema {schema_id} does not resolve to {OBSERVATION.name}.avsc. Keep its name and its fields' types."
            ) from None
        except Exception:  # fastavro reports damage under many types
            raise UnreadableRecord(f"The body is cut short or does not follow schema {schema_id}.") from None
        if stream.tell() != len(body):
            raise UnreadableRecord("Bytes follow the end of the record. Send one record a message.")
        return cast(Observation, record)

    def _writer(self, schema_id: int) -> Any:
        if schema_id not in self._writers:
            if len(self._writers) >= _CACHED_SCHEMAS:
                self._writers.clear()
            self._writers[schema_id] = parse_writer_schema(self._fetch(schema_id), f"Schema {schema_id}")
        return self._writers[schema_id]

    def _fetch(self, schema_id: int) -> str:
        if self._client is None:
            raise UnknownSchema(
                "The value starts with a zero byte, as in Schema Registry framing. Set --schema-registry-url."
            )
        unknown = UnknownSchema(f"The Schema Registry has no schema {schema_id}. Use the producer's registry.")
        if schema_id < 0:
            raise unknown
        try:
            schema = self._client.get_schema(schema_id)
        except Exception as error:
            # Only the registry's own code is a verdict: a bare 404 comes from a wrong address or a proxy.
            raise unknown if _code(error) == _SCHEMA_NOT_FOUND else _unavailable(error) from None
        if not schema.schema_str:
            raise _unavailable(ValueError())
        if schema.schema_type not in (None, "AVRO") or schema.references:
            raise UnreadableRecord(f"Schema {schema_id} must be an Avro schema with no references to others.")
        return schema.schema_str


class _StrictStream(BytesIO):
    """fastavro skips an unknown field without noticing the end of the data, however many items it declares."""

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if len(data) != size:
            raise EOFError
        return data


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
