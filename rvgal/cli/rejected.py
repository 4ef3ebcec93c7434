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
@click.option("--replay", is_flag=True, help="Send them to the input again, once their cause is mended.")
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
    if replay:
        sent = replay_all(kafka, records)
        cut = f" Left {len(records) - sent:,} as too large; send those rows anew." if sent < len(records) else ""
        click.echo(f"Replayed {counted(sent, 'record')}.{cut}", err=True)
        return
    listed = records if as_json else deque(records, MOST_LISTED)
    print_rows([_row(record) for record in listed], as_json, text_columns=6)
    if not as_json:
        more = f" These are the last {MOST_LISTED}; --json lists all." if len(records) > MOST_LISTED else ""
        click.echo(f"{counted(len(records), 'rejected record')}.{more}", err=True)


def _row(record: "Rejected") -> dict[str, Any]:
    return {
        "rejected_at": datetime.fromtimestamp(record["rejected_at"] / 1000, UTC).isoformat(timespec="seconds"),
        "partition": record["partition"],
        "offset": record["offset"],
        "model": record["model"],
        "reason": record["reason"],
        "message": record["message"],
    }
