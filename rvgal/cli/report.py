"""`rvgal report`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.file_options import file_options
from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import by_option, device_option, open_model
from rvgal.cli.output import check_destination
from rvgal.cli.startup import lasting_imports

if TYPE_CHECKING:
    from rvgal import KafkaSettings, ReadOptions


@click.command()
@click.argument("source", metavar="NAME_OR_FILE")
@click.option("--model", "model_file", metavar="FILE", help="Take NAME_OR_FILE as data, and fit this model first.")
@click.option("-o", "--output", default="rvgal-report.html", metavar="FILE", help="Where to write the page.")
@by_option
@device_option
@file_options
@kafka_options
def command(
    source: str,
    model_file: str | None,
    output: str,
    by: str,
    device: str,
    reading: "ReadOptions",
    kafka: "KafkaSettings",
) -> None:
    """Write one self-contained HTML page about a posterior.

    It comes from a running model, a file that `fit --save` wrote, or with --model a file of data.
    """
    check_destination(output, source, model_file)
    if model_file:
        from rvgal_model.spec import load_model

        spec = load_model(model_file)
        with lasting_imports():
            from rvgal import Model

        model = Model.from_data(spec, source, device=device, options=reading, trace=True)
    else:
        model = open_model(source, kafka, device)
    model.report(output, by=by)
    click.echo(f"Wrote {output}. Open it in a browser.", err=True)
