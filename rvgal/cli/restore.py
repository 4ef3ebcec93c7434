"""`rvgal restore`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options

if TYPE_CHECKING:
    from rvgal import KafkaSettings


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--partitions", type=int, help="For topics that do not exist yet; the backup's own if not given.")
@click.option("--replace", is_flag=True, help="Erase the state that is under this prefix first.")
@kafka_options
def command(file: Path, partitions: int | None, replace: bool, kafka: "KafkaSettings") -> None:
    """Start a prefix from a backup.

    Stop its workers first. Missing topics are created; for other settings, run `rvgal topics create` before.
    """
    from rvgal.display import counted
    from rvgal.operations.backup_file import open_backup
    from rvgal.operations.restoring import restore_backup

    with open_backup(file) as backup:
        done = restore_backup(kafka, backup, partitions, replace)
    models = ", ".join(sorted(done.models))
    click.echo(f"Restored {models} under {kafka.topic_prefix!r}, on {counted(done.partitions, 'partition')}.")
    if done.needs_failover:
        click.echo(
            f"{kafka.topics.observations} is not the topic that the backup was read from, and is not empty, so the "
            "backup's unread records were not added to it. Run `rvgal failover` before the workers.",
            err=True,
        )
