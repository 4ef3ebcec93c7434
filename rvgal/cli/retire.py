"""`rvgal retire`."""

from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options

if TYPE_CHECKING:
    from rvgal import KafkaSettings


@click.command()
@click.argument("name")
@click.option("--yes", is_flag=True, help="Do not ask.")
@kafka_options
def command(name: str, yes: bool, kafka: "KafkaSettings") -> None:
    """Erase a model's rows and posteriors.

    Other models keep running. A model with an [input] that is started again reads its topic afresh.
    """
    from rvgal.display import counted
    from rvgal.operations.retiring import retire

    def confirm(records: int) -> None:
        if not yes:
            click.confirm(f"Erase {counted(records, 'record')} of {name!r} for good?", abort=True, err=True)

    erased = retire(kafka, name, confirm)
    click.echo(f"Retired {name!r}: {counted(erased, 'record')} will be gone once Kafka has compacted the topics.")
