"""`rvgal topics`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options

if TYPE_CHECKING:
    from rvgal_schemas.kafka.client import KafkaSettings


@click.group("topics")
def command() -> None:
    """Set up the Kafka topics."""


@command.command()
@click.option(
    "--partitions",
    type=int,
    envvar="RVGAL_PARTITIONS",
    show_envvar=True,
    help="Input partitions: the most workers that can share the load. It cannot change later. 6 if not given.",
)
@click.option(
    "--replication-factor",
    type=click.IntRange(1, 32767),
    envvar="RVGAL_REPLICATION_FACTOR",
    show_envvar=True,
    help="Copies of each partition; the brokers' default if not given.",
)
@kafka_options
def create(kafka: "KafkaSettings", partitions: int | None, replication_factor: int | None) -> None:
    """Create the topics that are missing, and check those that exist. Safe to repeat."""
    from rvgal.display import counted
    from rvgal_schemas.kafka.topics import check_state_topics, create_topics

    counts = create_topics(kafka, partitions, replication_factor)
    check_state_topics(kafka)
    for name, count in counts.items():
        click.echo(f"{name}: {counted(count, 'partition')}")
