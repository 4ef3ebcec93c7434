"""The options of every command that talks to Kafka."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from rvgal_model.errors import RvgalError

_OPTIONS = (
    ("--bootstrap-servers", "HOST:PORT", "Kafka brokers, separated by commas; 127.0.0.1:9092 if not given."),
    ("--topic-prefix", "PREFIX", "Start of every topic's name; rvgal if not given."),
    ("--kafka-config", "FILE", "librdkafka settings, one name=value a line."),
    ("--schema-registry-url", "URL", "Confluent Schema Registry, for observations in its framing."),
)


def kafka_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the connection options to a command, and pass it `kafka: KafkaSettings` in their place."""

    @wraps(function)
    def with_settings(
        *args: Any,
        bootstrap_servers: str | None,
        topic_prefix: str | None,
        kafka_config: str | None,
        schema_registry_url: str | None,
        **kwargs: Any,
    ) -> Any:
        from confluent_kafka import KafkaException

        from rvgal_schemas.kafka.client import KafkaSettings, describe_error

        kafka = KafkaSettings.from_env(
            config_file=kafka_config,
            bootstrap_servers=bootstrap_servers,
            topic_prefix=topic_prefix,
            registry_url=schema_registry_url,
        )
        try:
            return function(*args, kafka=kafka, **kwargs)
        except KafkaException as error:
            raise RvgalError(describe_error(error)) from None

    command: Callable[..., Any] = with_settings
    for name, metavar, text in reversed(_OPTIONS):
        variable = "RVGAL_" + name.removeprefix("--").replace("-", "_").upper()
        command = click.option(name, metavar=metavar, envvar=variable, show_envvar=True, help=text)(command)
    return command
