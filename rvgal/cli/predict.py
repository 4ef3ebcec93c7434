"""`rvgal predict`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.file_options import file_options
from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import device_option, json_option, open_model
from rvgal.cli.output import print_rows

if TYPE_CHECKING:
    from rvgal import KafkaSettings, ReadOptions


@click.command()
@click.argument("source", metavar="NAME_OR_FILE")
@click.argument("data")
@click.option("--level", default=0.9, help="The intervals' probability.")
@json_option
@device_option
@file_options
@kafka_options
def command(
    source: str, data: str, level: float, as_json: bool, device: str, reading: "ReadOptions", kafka: "KafkaSettings"
) -> None:
    """Predict the response for a file's rows.

    NAME_OR_FILE is a running model, or a file that `fit --save` wrote.
    """
    print_rows(open_model(source, kafka, device).predict(data, level=level, options=reading), as_json, text_columns=2)
