"""The options of every command that reads a file of data."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import click

_OPTIONS: dict[str, dict[str, Any]] = {
    "missing": {
        "type": click.Choice(["drop", "refuse"]),
        "default": "drop",
        "help": "What to do about rows with missing values.",
    },
    "encoding": {"metavar": "NAME", "help": "Text encoding, such as cp1251, if the file does not show it."},
    "delimiter": {"metavar": "CHARACTER", "help": "Column separator, if not a comma, semicolon, tab or bar."},
    "decimal": {"type": click.Choice([".", ","]), "help": "Decimal mark, if no number shows it."},
    "dates": {
        "type": click.Choice(["day-first", "month-first", "seconds", "milliseconds", "spreadsheet"]),
        "help": "How to read dates like 01/02/2024, or numbers in the time column.",
    },
    "sheet": {"metavar": "NAME", "help": "Sheet of a workbook, if several have the model's columns."},
}


def file_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options to a command, pass it `reading: ReadOptions` in their place, and print warnings plainly."""

    @wraps(function)
    def with_options(*args: Any, **kwargs: Any) -> Any:
        from rvgal_tables import DataWarning, ReadOptions

        values = {name: kwargs.pop(name) for name in _OPTIONS}
        if values["delimiter"] in ("tab", r"\t"):
            values["delimiter"] = "\t"
        said: set[str] = set()

        def say_once(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in said:
                said.add(str(message))
                click.echo(str(message), err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = say_once
            return function(*args, reading=ReadOptions(**values), **kwargs)

    command: Callable[..., Any] = with_options
    for name, settings in reversed(_OPTIONS.items()):
        command = click.option(f"--{name}", envvar=f"RVGAL_{name.upper()}", **settings)(command)
    return command
