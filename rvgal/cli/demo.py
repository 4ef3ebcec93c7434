"""`rvgal demo`."""

import click

from rvgal.cli.model_options import json_option
from rvgal.cli.output import check_destination, print_summaries


@click.command()
@click.option("--report", default="rvgal-report.html", metavar="FILE", help="Where to write the report.")
@click.option("--fleet", is_flag=True, help="Show simulated devices on a JSON topic instead.")
@json_option
def command(report: str, fleet: bool, as_json: bool) -> None:
    """Watch a posterior follow real clinical data.

    It streams the Six City study through a producer, a broker and a worker.
    """
    check_destination(report)
    from rvgal.demo import run_demo

    model = run_demo(fleet)
    print_summaries([model.summary()], single=True, as_json=as_json)
    model.report(report)
    click.echo(f"\nWrote {report}. Open it in a browser.", err=True)
