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
        "type": click.Choice(["day-first", "month-first", "year-first", "seconds", "milliseconds", "spreadsheet"]),
        "help": "How to read dates like 01/02/24, or numbers in the time column.",
    },
    "sheet": {"metavar": "NAME", "help": "Sheet of a workbook, if several have the model's columns."},
    "member": {"metavar": "PATTERN", "help": "Files of an archive, or key of a JSON document, that hold the rows."},
    "missing_codes": {
        "metavar": "[COLUMN=]CODE",
        "multiple": True,
        "help": "A value that means missing, such as -999, in one column or in all. May be repeated.",
    },
    "carry": {
        "metavar": "COLUMN",
        "multiple": True,
        "help": "Fill this column's gaps from the group's earlier rows, as for a baseline value. May be repeated.",
    },
    "carry_within": {"metavar": "COLUMN", "help": "The group for --carry, if the formula has several."},
    "skip_rows": {"type": int, "metavar": "N", "help": "Lines above the header, if it is not found without."},
    "skip_after_header": {"type": int, "metavar": "N", "help": "Rows of units or notes under the header."},
    "skip_footer": {"type": int, "metavar": "N", "help": "Rows of totals or notes at the end."},
}
data_argument = click.argument("data", nargs=-1, required=True)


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
        flag = f"--{name.replace('_', '-')}".replace("codes", "code")
        command = click.option(flag, name, envvar=f"RVGAL_{name.upper()}", **settings)(command)
    return command
