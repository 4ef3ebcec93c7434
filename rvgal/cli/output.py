"""Printing results as a table or as JSON."""

import json
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import click

from rvgal import exporting
from rvgal.cli.model_options import json_option
from rvgal_model.errors import RvgalError

if TYPE_CHECKING:
    from rich.console import RenderableType

    from rvgal import Summary


class Emit(Protocol):
    def __call__(self, rows: Sequence[dict[str, Any]], text_columns: int, caption: str = "") -> None: ...


def to_json(value: Any) -> str:
    """Strict JSON, which has no NaN or Infinity: they become null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None))


def summaries_json(summaries: "Sequence[Summary]", single: bool) -> dict[str, Any]:
    if single:
        return summaries[0].to_dict()
    models = {summary.model for summary in summaries}
    return {**({"model": models.pop()} if len(models) == 1 else {}), "posteriors": [s.to_dict() for s in summaries]}


def summaries_view(summaries: "Sequence[Summary]", single: bool) -> "RenderableType":
    from rvgal.display import plain, table

    if single:
        return summaries[0]
    if not summaries:
        return plain("No posteriors yet. One appears once `rvgal worker` has read some rows.")
    # One model's posteriors have the same questions, so each question gets a column.
    questions = list(summaries[0].questions) if len({each.model for each in summaries}) == 1 else []
    rows = [
        [each.model, each.by, each.state, f"{each.groups:,}", f"{each.observations:,}", str(len(each.warnings))]
        + [each.questions[name].in_short for name in questions]
        for each in summaries
    ]
    return table(("model", "by", "state", "groups", "observations", "warnings", *questions), rows, text_columns=3)


def print_summaries(summaries: "Sequence[Summary]", single: bool, as_json: bool) -> None:
    from rvgal.display import print_view

    if as_json:
        click.echo(to_json(summaries_json(summaries, single)))
    else:
        print_view(summaries_view(summaries, single))


def _cell(value: object) -> str:
    if isinstance(value, float):  # in full, so that a response in the millions keeps its last digits
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"
    return str(value)


def output_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add --json, --csv and --output, and pass `emit`, which prints or writes rows as they say."""

    @wraps(function)
    def with_emit(*args: Any, as_json: bool, as_csv: bool, output: str | None, **kwargs: Any) -> Any:
        if as_json + as_csv + bool(output) > 1:
            raise click.UsageError("Give one of --json, --csv and --output.")
        if output and Path(output).suffix.lower() not in exporting.ENDINGS:
            raise click.UsageError(f"--output must end in {', '.join(exporting.ENDINGS)}.")
        check_destination(output, kwargs["source"], *kwargs.get("data", ()))

        def emit(rows: Sequence[dict[str, Any]], text_columns: int, caption: str = "") -> None:
            if output:
                exporting.export(output, rows)
                click.echo(f"Wrote {output}.", err=True)
            elif as_csv:
                click.echo(exporting.as_csv(rows).encode(), nl=False)
            else:
                print_rows(rows, as_json, text_columns)
                if caption and not as_json:
                    click.echo(caption, err=True)

        return function(*args, emit=emit, **kwargs)

    command = click.option("-o", "--output", metavar="FILE", help="Write a .csv, .tsv or .parquet file.")(with_emit)
    return json_option(click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")(command))


def print_rows(rows: Sequence[dict[str, Any]], as_json: bool, text_columns: int) -> None:
    from rvgal.display import long_table

    if as_json:
        click.echo(to_json(rows))
    elif rows:
        cells = [[_cell(value) for value in row.values()] for row in rows]
        click.echo(long_table(list(rows[0]), cells, text_columns))


def check_destination(path: str | None, *others: str | None) -> None:
    """Refuse before a long fit, not after it. `others` are the command's other files."""
    if path is None:
        return
    target = Path(path)
    if target.is_dir() or not target.parent.is_dir():
        raise RvgalError(
            f"Cannot write {path}: {'it is a folder' if target.is_dir() else 'its folder does not exist'}."
        )
    if any(other and Path(other).resolve() == target.resolve() for other in others):
        raise RvgalError(f"Writing {path} would overwrite another of this command's files. Choose a different name.")
