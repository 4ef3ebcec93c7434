"""`rvgal show`."""

import json
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import ask_option, by_option, json_option, prior_option
from rvgal.cli.output import print_summaries, summaries_json, summaries_view
from rvgal_model.errors import RvgalError

if TYPE_CHECKING:
    from rvgal import KafkaSettings, Summary
    from rvgal.live import Published


@click.command()
@click.argument("name", required=False)
@ask_option
@by_option
@json_option
@click.option("--watch", is_flag=True, help="Keep following it, until Ctrl-C. With --json, a line for each change.")
@prior_option
@kafka_options
def command(
    name: str | None, ask: tuple[str, ...], by: str, as_json: bool, watch: bool, as_prior: bool, kafka: "KafkaSettings"
) -> None:
    """Print a running model's posterior. Without NAME, or for a model with many, list the posteriors."""
    from rvgal.live import Published

    if not name and (by or as_prior or ask):
        raise click.UsageError("Name the model.")
    if as_prior and (watch or as_json):
        raise click.UsageError("--as-prior prints one model file. Leave out --watch and --json.")
    published = Published(kafka)
    if watch:
        with suppress(KeyboardInterrupt):
            _watch(published, name, by, ask, as_json)
        return
    summaries, single = _choose(published, name, by, ask)
    if not as_prior:
        print_summaries(summaries, single, as_json)
    elif single:
        click.echo(summaries[0].as_prior().encode(), nl=False)
    else:
        raise RvgalError(f"The model {name!r} has many posteriors. Choose one with --by.")


def _choose(published: "Published", name: str | None, by: str, ask: tuple[str, ...]) -> "tuple[list[Summary], bool]":
    """The summaries asked for, and whether that is a single one rather than a list."""
    from rvgal.naming import choose_by
    from rvgal_model.questions import named

    if not name:
        return [summary for each in published.names() for summary in published.summaries(each)], False
    summaries = [summary.asking(named(ask)) if ask else summary for summary in published.summaries(name)]
    if by or not published.spec(name).by:
        known = {summary.by: summary for summary in summaries}
        return [known[choose_by(name, by, known)]], True
    return summaries, False


def _watch(published: "Published", name: str | None, by: str, ask: tuple[str, ...], as_json: bool) -> None:
    from rich.console import Console
    from rich.live import Live

    from rvgal.display import plain
    from rvgal.naming import NotPublished

    console, shown = Console(), None
    screen = Live(console=console, auto_refresh=False) if console.is_terminal and not as_json else None
    with screen or nullcontext():
        for _ in published.follow():
            try:
                summaries, single = _choose(published, name, by, ask)
            except NotPublished as error:
                if screen:
                    screen.update(plain(f"Waiting. {error}"), refresh=True)
                elif shown != str(error):
                    click.echo(f"Waiting. {error}", err=True)
                shown = str(error)
                continue
            if (text := json.dumps(summaries_json(summaries, single))) == shown:
                continue
            shown = text
            if screen:
                screen.update(summaries_view(summaries, single), refresh=True)
            else:
                print_summaries(summaries, single, as_json)
