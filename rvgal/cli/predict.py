"""`rvgal predict`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.file_options import data_argument, file_options
from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import back_transform_option, device_option, open_model
from rvgal.cli.output import Emit, output_options

if TYPE_CHECKING:
    from rvgal import KafkaSettings, ReadOptions


@click.command()
@click.argument("source", metavar="NAME_OR_FILE")
@data_argument
@click.option("--level", default=0.9, help="The intervals' probability: 0.9 gives 90% intervals.")
@back_transform_option
@output_options
@device_option
@file_options
@kafka_options
def command(
    source: str,
    data: tuple[str, ...],
    level: float,
    back_transform: bool,
    emit: Emit,
    device: str,
    reading: "ReadOptions",
    kafka: "KafkaSettings",
) -> None:
    """Predict the response for a file's rows.

    NAME_OR_FILE is a running model, or a file that `fit --save` wrote.
    """
    rows = open_model(source, kafka, device).predict(data, level=level, back_transform=back_transform, options=reading)
    caption = f"The limits are {100 * level:g}% intervals: of the mean, and of a new response."
    if rows and "scale" in rows[0] and not back_transform:
        caption += " For the response's own scale, give --back-transform."
    emit(rows, text_columns=2, caption=caption)
