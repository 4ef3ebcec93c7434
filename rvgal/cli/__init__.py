"""The `rvgal` command. A subcommand is `command` in the module of its name, and imports torch only when run."""

import sys
from importlib import import_module
from io import TextIOWrapper
from typing import Any

import click

from rvgal_model.errors import RvgalError

COMMANDS = (
    *("demo", "init", "fit", "means", "effects", "predict", "report"),
    *("broker", "topics", "produce", "forget", "worker", "show", "serve", "rejected"),
    *("doctor", "backup", "restore", "failover", "retire"),
)


def refuse_repeats(command: click.Command, arguments: list[str], parent: click.Context) -> None:
    """click would keep only the last value of a repeated option, and say nothing."""
    context = click.Context(command, parent, resilient_parsing=True)
    _, rest, given = command.make_parser(context).parse_args(list(arguments))
    for option in given:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag) and given.count(option) > 1:
            raise click.UsageError(f"{option.opts[0]} is given more than once. Give it one value.")
    if isinstance(command, click.Group) and rest and (inner := command.get_command(context, rest[0])):
        refuse_repeats(inner, rest[1:], context)


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"rvgal.cli.{cmd_name}").command
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            refuse_repeats(self, args, ctx)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # a label that the locale lacks must not cost the result
        try:
            return super().invoke(ctx)
        except RvgalError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rvgal")
def main() -> None:
    """Live Bayesian mixed models on Kafka. New here? Run `rvgal demo`."""
