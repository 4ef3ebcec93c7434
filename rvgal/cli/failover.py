"""`rvgal failover`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.worker import models_option

if TYPE_CHECKING:
    from rvgal import KafkaSettings


@click.command()
@models_option(required=False)
@click.option(
    "--unmatched",
    type=click.Choice(["read", "skip"]),
    help="Where the last message read is not in the new topic: read all of it, or skip what is no later.",
)
@kafka_options
def command(model: tuple[str, ...], unmatched: str | None, kafka: "KafkaSettings") -> None:
    """Go on in mirrored or recreated topics.

    It finds in each partition the last message that the state reflects. Stop the workers first. Give --model if an
    [input] topic has a new name.
    """
    from rvgal.operations.failover import fail_over
    from rvgal_model.spec import load_models

    changes = fail_over(kafka, load_models(*model), unmatched)
    for change in changes:
        click.echo(f"{change.topic}, partition {change.partition}: from offset {change.offset} ({change.reason}).")
    click.echo("Start the workers." if changes else "The stored offsets belong to these topics. Nothing was changed.")
