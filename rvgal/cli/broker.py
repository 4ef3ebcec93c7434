"""`rvgal broker`."""

import signal
from contextlib import suppress
from pathlib import Path

import click


@click.command("broker")
@click.option("--port", type=click.IntRange(1, 65535), default=9092, help="Port on 127.0.0.1.")
@click.option(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where to keep the topics between runs. If not given, they are deleted on exit.",
)
def command(port: int, data_dir: Path | None) -> None:
    """Run Apache Kafka on this machine, for trials and tests.

    Needs Java 17 or later, and Maven to fetch Kafka the first time. Stop it with Ctrl-C.
    """
    from rvgal.broker import KAFKA_VERSION, LocalBroker

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    click.echo(f"Starting Apache Kafka {KAFKA_VERSION}; the first run fetches it with Maven.", err=True)
    with suppress(KeyboardInterrupt), LocalBroker(port, data_dir) as broker:
        click.echo(f"Kafka is ready at {broker.bootstrap_servers}")
        broker.wait()
