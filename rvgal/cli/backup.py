"""`rvgal backup`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options

if TYPE_CHECKING:
    from rvgal import KafkaSettings


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@kafka_options
def command(file: Path, kafka: "KafkaSettings") -> None:
    """Copy every model's state into one file.

    Workers may keep running. The file holds the kept rows, so guard it as you do the data.
    """
    from rvgal.display import counted
    from rvgal.operations.backup import write_backup
    from rvgal_consumer.ops.deployment import Deployment

    taken = write_backup(Deployment(kafka, {}), file)
    if taken.is_earlier:
        click.echo("The state topics end at different moments, so this is the last that they share.", err=True)
    models = ", ".join(sorted(taken.latest.models())) or "no model"
    click.echo(f"Wrote {file}: the state of {models}, and {counted(taken.unread, 'unread record')}.")
