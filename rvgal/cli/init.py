"""`rvgal init`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from rvgal.cli.file_options import file_options
from rvgal.cli.input_options import input_options
from rvgal.cli.response_options import FAMILY_HELP, response_options

if TYPE_CHECKING:
    from rvgal import KafkaSettings
    from rvgal_tables import ReadOptions


@click.command()
@click.argument("data", nargs=-1)
@click.option("--formula", required=True, help="As in lme4: 'y ~ x + (1 | group)'.")
@click.option("--family", required=True, help=FAMILY_HELP)
@response_options
@click.option("--name", help="The model's name; taken from the file's if not given.")
@click.option("--by", metavar="COLUMN", help="Keep a separate posterior for each value of this column.")
@click.option("--row-id", metavar="COLUMN", help="Column that names each row within its group.")
@click.option("--time", metavar="COLUMN", help="Column that holds each row's event time.")
@click.option(
    "--window",
    metavar="DURATION",
    help="Keep only rows this recent, as 30d or in the time column's units. Needs --time.",
)
@input_options
@file_options
def command(
    data: tuple[str, ...],
    formula: str,
    family: str,
    response: dict[str, Any],
    reading: "ReadOptions",
    source: dict[str, Any] | None,
    kafka: "KafkaSettings",
    **settings: Any,
) -> None:
    """Print a model file, with levels and priors taken from a sample.

    DATA is one or more files (CSV, JSON, Parquet, Excel, SAS, Stata or SPSS, compressed or not), or - for standard
    input.
    """
    from rvgal_model.derive import commented_toml
    from rvgal_tables import model_from_data

    with suppress(ValueError):  # a bare number is in the time column's own units
        settings["window"] = float(settings["window"] or "")
    if bool(data) == bool(source):
        raise click.UsageError("Give DATA or --topic, and not both.")
    if source:
        from rvgal.topic_sample import model_from_topic

        spec = model_from_topic(kafka, source, formula, family, reading, **response, **settings)
    else:
        spec = model_from_data(data, formula, family, reading, warn_of_dropped=True, **response, **settings)
    click.echo(commented_toml(spec).encode(), nl=False)  # TOML is UTF-8 whatever the locale
