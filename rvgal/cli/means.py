"""`rvgal means`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import back_transform_option, by_option, device_option, json_option, open_model
from rvgal.cli.output import to_json

if TYPE_CHECKING:
    from rich.console import RenderableType

    from rvgal import KafkaSettings


@click.command()
@click.argument("source", metavar="NAME_OR_FILE")
@click.option("--vary", multiple=True, metavar="COLUMN", help="Compare this predictor's values. May be repeated.")
@click.option("--at", multiple=True, metavar="COLUMN=VALUE[,VALUE]", help="Fix a predictor. May be repeated.")
@back_transform_option
@by_option
@json_option
@device_option
@kafka_options
def command(
    source: str,
    vary: tuple[str, ...],
    at: tuple[str, ...],
    back_transform: bool,
    by: str,
    as_json: bool,
    device: str,
    kafka: "KafkaSettings",
) -> None:
    """Print expected responses over the population of groups, with their differences and ratios.

    NAME_OR_FILE is a running model, or a file that `fit --save` wrote. Other numeric predictors are held at their
    means, and other categorical ones are averaged with equal weights.
    """
    from rich.console import Group

    from rvgal.display import print_view

    fixed: dict[str, str] = {}
    for each in (*at, *(each for each in vary if "=" in each)):
        name, equals, values = map(str.strip, each.partition("="))
        if not equals:
            raise click.UsageError(f"--at takes COLUMN=VALUE, as in --at {name}=12.")
        fixed[name] = f"{fixed[name]},{values}" if name in fixed else values
    varied = [each.partition("=")[0].strip() for each in vary]
    found = open_model(source, kafka, device).means(varied, at=fixed, back_transform=back_transform, by=by)
    if as_json:
        click.echo(to_json(found))
    else:
        print_view(Group(*_view(found)))


def _view(found: Mapping[str, Any]) -> "Iterator[RenderableType]":
    from rvgal.display import as_probability, plain, table, to_precision
    from rvgal_schemas.records.keys import posterior_name

    def figures(row: Mapping[str, Any]) -> list[str]:
        return [to_precision(row[key], row["sd"]) for key in ("mean", "sd", "q2.5", "q97.5")]

    def values(place: Mapping[str, Any]) -> list[str]:
        return [f"{value:.6g}" if isinstance(value, float) else str(value) for value in place.values()]

    def compared(row: Mapping[str, Any]) -> str:
        return " vs ".join(", ".join(values(row[side])) for side in ("of", "versus"))

    name, state = posterior_name(found["model"], found.get("by", "")), "" if found["settled"] else " (not settled)"
    yield plain(f"{name}: {found['quantity']}, averaged over the population of groups{state}", "bold")
    columns, header = list(found["means"][0]["at"]), ("mean", "sd", "2.5%", "97.5%")
    yield table((*columns, *header), ((*values(row["at"]), *figures(row)) for row in found["means"]), len(columns))
    if contrasts := found["contrasts"]:
        columns = [*contrasts[0]["at"], "comparison", "as"]
        rows = [
            [*values(row["at"]), compared(row), row["kind"], *figures(row), as_probability(row["probability"])]
            for row in contrasts
        ]
        yield ""
        yield table((*columns, *header, "P(higher)"), rows, len(columns))
    if held := found["held"]:
        listing = ", ".join(f"{name} = {value}" for name, value in zip(held, values(held), strict=True))
        yield plain(f"Held at the mean: {listing}.", "dim")
    if found["averaged_over"]:
        yield plain(f"Averaged with equal weights over: {', '.join(found['averaged_over'])}.", "dim")
    yield from (plain(f"Warning: {warning}", "yellow") for warning in found["warnings"])
