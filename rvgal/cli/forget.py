"""`rvgal forget`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options

if TYPE_CHECKING:
    from rvgal_schemas.kafka.client import KafkaSettings


@click.command()
@click.option("--model", type=Path, metavar="FILE", required=True, envvar="RVGAL_MODEL", help="The model file.")
@click.option("--group", "groups", metavar="ID", required=True, multiple=True, help="A group; can be repeated.")
@click.option("--record", metavar="ID", help="Withdraw only the record, or row, with this id from each group.")
@click.option("--by", metavar="VALUE", default="", help="Which posterior, if the model has a by column.")
@click.option("--for-good", is_flag=True, help="Also leave out any row of the group that is sent or read later.")
@kafka_options
def command(
    model: Path, groups: tuple[str, ...], record: str | None, by: str, for_good: bool, kafka: "KafkaSettings"
) -> None:
    """Withdraw groups, or one record of a group.

    The worker takes the rows out of the posterior, and tombstones them, when it reaches the request.
    """
    from rvgal_producer.producer import Producer

    with Producer(model, kafka) as producer:
        for group in groups:
            producer.forget(group, record=record, by=by, for_good=for_good)
    what = "" if record is None else f"record {record!r} of "
    for group in groups:
        click.echo(f"Delivered a request to forget {what}group {group!r}{' for good' * for_good}.")
