"""`rvgal topics`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options

if TYPE_CHECKING:
    from rvgal_schemas.kafka.client import KafkaSettings


config_option = click.option(
    "--config",
    multiple=True,
    metavar="[TOPIC:]NAME=VALUE",
    envvar="RVGAL_TOPIC_CONFIG",
    show_envvar=True,
    help="A setting of every new topic, or of one such as posteriors. No value: the brokers' own. Can be repeated.",
)


@click.group("topics")
def command() -> None:
    """Set up the Kafka topics."""


@command.command()
@click.option(
    "--partitions",
    type=int,
    envvar="RVGAL_PARTITIONS",
    show_envvar=True,
    help="Input partitions: the most workers that can share the load. 6 if not given.",
)
@click.option(
    "--replication-factor",
    type=click.IntRange(1, 32767),
    envvar="RVGAL_REPLICATION_FACTOR",
    show_envvar=True,
    help="Copies of each partition; the brokers' default if not given.",
)
@config_option
@kafka_options
def create(
    kafka: "KafkaSettings", partitions: int | None, replication_factor: int | None, config: tuple[str, ...]
) -> None:
    """Create the topics that are missing, and check those that exist. Safe to repeat."""
    from rvgal.display import counted
    from rvgal_schemas.kafka.client import connected_admin
    from rvgal_schemas.kafka.topics import (
        alter_command,
        check_state_topics,
        create_topics,
        parse_overrides,
        topic_settings,
    )

    counts = create_topics(kafka, partitions, replication_factor, config)
    check_state_topics(kafka)
    for name, count in counts.items():
        click.echo(f"{name}: {counted(count, 'partition')}")
    admin = connected_admin(kafka)
    for name, wanted in parse_overrides(kafka.topics, config).items():
        found = topic_settings(admin, name) if wanted else {}
        for setting, value in wanted.items():
            if value and found.get(setting, value) != value:
                remedy = alter_command(name, f"{setting}={value}")
                click.echo(f"{name} existed already, and keeps {setting}={found[setting]}. {remedy}", err=True)
