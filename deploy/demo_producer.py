"""Send the Six City study one child at a time, slowly enough to watch on the dashboard."""

import csv
import time
from importlib.resources import files
from itertools import groupby
from operator import itemgetter

import click

from rvgal import Producer, RvgalError

CASE = files("rvgal") / "data" / "six-city"


@click.command(help=__doc__)
@click.option("--pause", type=click.FloatRange(0), default=1.0, help="Seconds between children.")
def main(pause: float) -> None:
    rows = list(csv.DictReader((CASE / "data.csv").read_text(encoding="utf-8").splitlines()))
    try:
        with Producer(str(CASE / "model.toml")) as producer:
            for _, visits in groupby(rows, itemgetter("child")):
                producer.send(list(visits), id="demo")  # with an id, a second run counts no row twice
                time.sleep(pause)
    except RvgalError as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"Sent {len(rows):,} rows.")


if __name__ == "__main__":
    main()
