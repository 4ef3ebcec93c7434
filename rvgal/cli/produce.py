"""`rvgal produce`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rvgal.cli.file_options import file_options
from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import method_option

if TYPE_CHECKING:
    from rvgal_schemas.kafka.client import KafkaSettings
    from rvgal_tables import ReadOptions


@click.command()
@click.argument("data")
@click.option("--model", type=Path, metavar="FILE", required=True, envvar="RVGAL_MODEL", help="The model file.")
@click.option("--row-id", metavar="COLUMN", help="Column that names each row within its group. Overrides the model's.")
@click.option("--source", metavar="NAME", help="Replace the file that was sent under this name, or count this as new.")
@method_option
@file_options
@kafka_options
def command(
    data: str,
    model: Path,
    row_id: str | None,
    source: str | None,
    method: str | None,
    reading: "ReadOptions",
    kafka: "KafkaSettings",
) -> None:
    """Send a file's rows to Kafka.

    DATA is CSV, TSV, JSON Lines, Parquet or xlsx, or - for standard input. Every row is checked before any is sent.
    Sending the same file again, or after it has grown, counts no row twice.
    """
    from rvgal.display import counted
    from rvgal_model.spec import load_model
    from rvgal_producer.producer import Producer

    overrides = {name: value for name, value in (("row_id", row_id), ("method", method)) if value is not None}
    with Producer(load_model(model).replace(**overrides), kafka) as producer:
        receipt = producer.send_file(data, source=source, options=reading, progress=True)
    if receipt.resent:
        extent = "All" if receipt.resent == receipt.rows else "The first"
        click.echo(
            f"{extent} {receipt.resent:,} rows were sent before, as source {receipt.id}. They count once.", err=True
        )
    if receipt.withdrawn:
        click.echo(f"Withdrew {counted(receipt.withdrawn, 'record')} that {receipt.id} no longer has.", err=True)
    origin = f", as source {receipt.id}" if receipt.id else ""
    click.echo(
        f"Delivered {counted(receipt.rows, 'row')} in {counted(receipt.records, 'record')} "
        f"to {kafka.topics.observations}{origin}."
    )
