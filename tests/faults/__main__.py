"""A round of faults on real Kafka: `python -m tests.faults --faults 200 --seed 1`."""

import json
import os
from pathlib import Path
from tempfile import mkdtemp
from uuid import uuid4

import click


@click.command()
@click.option("--faults", default=200, help="Kills and pauses; stalls and departures come on top.")
@click.option("--seed", default=1, help="Fixes the records and the order of faults, but not their timing.")
@click.option("--sabotage", type=click.Choice(["transaction", "rollback"]), help="Disable this, to see a round fail.")
def main(faults, seed, sabotage):
    os.environ["OMP_NUM_THREADS"] = "1"
    from rvgal_schemas.kafka.client import KafkaSettings
    from tests.faults.harness import plan, run
    from tests.support.brokers import any_broker, delete_topics

    folder = Path(mkdtemp(prefix="rvgal-faults-"))
    with any_broker() as servers:
        kafka = KafkaSettings(servers, f"faults-{uuid4().hex[:12]}")
        click.echo(f"Topics: {kafka.topic_prefix}.*  Workers' logs: {folder}", err=True)
        click.echo(json.dumps(run(kafka, folder, plan(faults, seed), seed, sabotage=sabotage)))
        delete_topics(kafka)


if __name__ == "__main__":
    main()
