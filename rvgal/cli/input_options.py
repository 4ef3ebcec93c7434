"""The options with which `rvgal init` samples a topic in place of a file."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from rvgal.cli.kafka_options import kafka_options

_OPTIONS = (
    click.option("--topic", metavar="NAME", help="Sample this Kafka topic in place of DATA, and add an [input] table."),
    click.option("--column", multiple=True, metavar="NAME=PATH", help="With --topic: a.b, @key or @timestamp."),
    click.option("--where", multiple=True, metavar="PATH=VALUE", help="With --topic: only messages with this value."),
    click.option("--rows", metavar="PATH", help="With --topic: the field that holds an array of rows."),
    click.option("--schema-file", type=click.Path(resolve_path=True), help="With --topic: its Avro schema."),
)


def input_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pass a command `source`, which is an [input] table or None, and `kafka`."""

    @wraps(function)
    def with_source(*args: Any, column: tuple[str, ...], where: tuple[str, ...], **kwargs: Any) -> Any:
        source = {name: value for name in ("topic", "rows", "schema_file") if (value := kwargs.pop(name))}
        for path, value in _pairs("--where", where):
            source.setdefault("where", {}).setdefault(path, []).append(value)
        if column:
            source["columns"] = dict(_pairs("--column", column))
        if "schema_file" in source:
            source["format"] = "avro"
        if source and "topic" not in source:
            raise click.UsageError("--column, --where, --rows and --schema-file need --topic.")
        if not source:  # a file needs no Kafka settings, sound or not
            for name in ("bootstrap_servers", "topic_prefix", "kafka_config", "schema_registry_url"):
                del kwargs[name]
            return function(*args, source=None, kafka=None, **kwargs)
        return with_kafka(*args, source=source, **kwargs)

    command = with_source
    with_kafka = kafka_options(function)
    command.__dict__["__click_params__"] = with_kafka.__dict__["__click_params__"]
    for option in reversed(_OPTIONS):
        option(command)
    return command


def _pairs(flag: str, entries: tuple[str, ...]) -> list[tuple[str, str]]:
    pairs = [entry.partition("=")[::2] for entry in entries]
    if not all(name and value for name, value in pairs):
        raise click.UsageError(f"Give {flag} two parts with = between them.")
    return pairs
