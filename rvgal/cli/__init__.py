"""The `rvgal` command. A subcommand is `command` in the module of its name, and imports torch only when run."""

from importlib import import_module
from typing import Any

import click

from rvgal_schemas.errors import RvgalError

COMMANDS = (
    *("demo", "init", "fit", "effects", "predict", "report"),
    *("broker", "topics", "produce", "forget", "worker", "show", "rejected"),
)


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"rvgal.cli.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except RvgalError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rvgal")
def main() -> None:
    """Live Bayesian mixed models on Kafka. New here? Run `rvgal demo`."""
