"""`rvgal effects`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import by_option, device_option, open_model
from rvgal.cli.output import Emit, output_options

if TYPE_CHECKING:
    from rvgal import KafkaSettings


@click.command()
@click.argument("source", metavar="NAME_OR_FILE")
@click.option("--group", "groups", multiple=True, help="Only this group. May be repeated.")
@by_option
@output_options
@device_option
@kafka_options
def command(source: str, groups: tuple[str, ...], by: str, emit: Emit, device: str, kafka: "KafkaSettings") -> None:
    """Print each group's random effects.

    NAME_OR_FILE is a running model, or a file that `fit --save` wrote.
    """
    emit(open_model(source, kafka, device).effects(*groups, by=by), text_columns=3)
