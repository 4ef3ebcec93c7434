"""`rvgal rejected`."""

from collections import deque
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import json_option
from rvgal.cli.output import print_rows

if TYPE_CHECKING:
    from rvgal import KafkaSettings
    from rvgal_schemas.records.outputs import Rejected

MOST_LISTED = 200


@click.command()
@click.option("--model", metavar="NAME", help="Only this model's.")
@click.option("--reason", help="Only those with this reason.")
@click.option("--replay", is_flag=True, help="Send them to the input again, once their cause is fixed.")
@json_option
@kafka_options
def command(model: str | None, reason: str | None, replay: bool, as_json: bool, kafka: "KafkaSettings") -> None:
    """List or replay the records that workers could not use."""
    from rvgal.display import counted
    from rvgal.rejections import outstanding, replay_all

    records = outstanding(kafka, model, reason)
    if reason and not records:  # a misspelt reason must not read as "all is well"
        from rvgal_schemas.records.outputs import REASONS

        if reason not in REASONS:
            raise click.UsageError(f"--reason must be one of {', '.join(REASONS)}.")
    if model and not records:
        _require_known(model, kafka)
    if replay:
        sent = replay_all(kafka, records)
        cut = f" Left {len(records) - sent:,} as too large; send those rows anew." if sent < len(records) else ""
        click.echo(f"Replayed {counted(sent, 'record')}.{cut}", err=True)
        return
    listed = records if as_json else deque(records, MOST_LISTED)
    print_rows([_row(record) for record in listed], as_json, text_columns=7)
    if not as_json:
        more = f" These are the last {MOST_LISTED}; --json lists all." if len(records) > MOST_LISTED else ""
        click.echo(f"{counted(len(records), 'rejected record')}.{more}", err=True)


def _require_known(model: str, kafka: "KafkaSettings") -> None:
    from rvgal.live import Published
    from rvgal.rejections import outstanding
    from rvgal_model.errors import RvgalError, suggest

    known = {record["model"] for record in outstanding(kafka)} - {""}
    if model in known:
        return
    try:
        known |= Published(kafka).latest.models()
    except RvgalError as error:  # listing rejections needs no access to the posteriors
        click.echo(f"Cannot check that a model is named {model!r}. {error}", err=True)
        return
    if model not in known:
        listed = f" The models are: {', '.join(map(repr, sorted(known)[:20]))}." if known else ""
        raise RvgalError(f"No worker or rejected record knows a model {model!r}.{suggest(model, known) or listed}")


def _row(record: "Rejected") -> dict[str, Any]:
    return {
        "rejected_at": datetime.fromtimestamp(record["rejected_at"] / 1000, UTC).isoformat(timespec="seconds"),
        "topic": record["topic"],
        "partition": record["partition"],
        "offset": record["offset"],
        "model": record["model"],
        "reason": record["reason"],
        "message": record["message"],
    }
