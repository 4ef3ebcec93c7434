"""`rvgal produce`."""

import warnings
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rvgal.cli.file_options import data_argument, file_options
from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import method_option

if TYPE_CHECKING:
    from rvgal_producer.producer import Receipt
    from rvgal_schemas.kafka.client import KafkaSettings
    from rvgal_tables import ReadOptions


@click.command()
@data_argument
@click.option("--model", type=Path, metavar="FILE", required=True, envvar="RVGAL_MODEL", help="The model file.")
@click.option("--row-id", metavar="COLUMN", help="Column that names each row within its group. Overrides the model's.")
@click.option("--source", metavar="NAME", help="Replace the file that was sent under this name, or count this as new.")
@method_option
@file_options
@kafka_options
def command(
    data: tuple[str, ...],
    model: Path,
    row_id: str | None,
    source: str | None,
    method: str | None,
    reading: "ReadOptions",
    kafka: "KafkaSettings",
) -> None:
    """Send files' rows to Kafka.

    DATA is one or more files (CSV, JSON, Parquet, Excel, SAS, Stata or SPSS, compressed or not), or - for standard
    input. Every row is checked before any is sent. Sending a file again, or after it has grown, counts no row twice.
    """
    from rvgal_model.spec import load_model
    from rvgal_producer.producer import Producer
    from rvgal_tables import read_rows

    if len(data) > 1 and (source or "-" in data):
        raise click.UsageError("--source and standard input are for one file at a time.")
    overrides = {name: value for name, value in (("row_id", row_id), ("method", method)) if value is not None}
    spec = load_model(model).replace(**overrides)
    with Producer(spec, kafka) as producer:
        with warnings.catch_warnings(action="ignore"):  # each file gives its own when it is sent
            deque(read_rows(data, spec, reading) if len(data) > 1 else (), 0)
        if spec.modelled:
            click.echo(f"Models the probability that {spec.modelled}.", err=True)
        for path in data:
            _report(producer.send_file(path, source=source, options=reading, progress=True), kafka)


def _report(receipt: "Receipt", kafka: "KafkaSettings") -> None:
    from rvgal.display import counted
    from rvgal_tables import DataWarning

    for note in receipt.notes:  # no result will carry them
        warnings.warn(note, DataWarning, stacklevel=1)  # said once, if the reader has not said it already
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
