"""`rvgal doctor`."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import method_options
from rvgal.cli.worker import models_option, option

if TYPE_CHECKING:
    from rvgal import KafkaSettings
    from rvgal_model.spec import ModelSpec


@click.command()
@models_option(required=False)
@option("--rebuild", is_flag=True, help="Check as a worker with --rebuild would.")
@click.option("--wait", type=click.FloatRange(0), default=20.0, help="Seconds after which an open transaction hangs.")
@method_options
@kafka_options
def command(
    model: tuple[str, ...],
    rebuild: bool,
    wait: float,
    override: "Callable[[ModelSpec], ModelSpec]",
    kafka: "KafkaSettings",
) -> None:
    """Check a deployment, and say how to fix it.

    Give it the worker's model files and Kafka settings. It changes nothing, and exits 1 if a worker could not work.
    """
    from rvgal.display import counted
    from rvgal.operations.doctor import examine
    from rvgal_model.spec import load_models

    specs, verdicts = {name: override(spec) for name, spec in load_models(*model).items()}, Counter[str]()
    if not specs:
        click.echo("No --model is given, so model files, their input topics and their rows are not checked.", err=True)
    for verdict, subject, detail in examine(kafka, specs, rebuild, wait):
        verdicts[verdict] += 1
        click.echo(f"{verdict:<8} {subject}{detail and ': '}{detail}")
    click.echo(f"{counted(verdicts['problem'], 'problem')}, {counted(verdicts['warning'], 'warning')}.")
    if verdicts["problem"]:
        raise SystemExit(1)
