"""Tables for the terminal."""

import math
from collections.abc import Iterable, Sequence
from io import StringIO

from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text


def plain(value: str, style: str = "") -> Text:
    """Users' text as text: no markup, and no control characters for the terminal to obey."""
    return Text(_printable(value), style)


def _printable(value: str) -> str:
    return value if value.isprintable() else "".join(each if each.isprintable() else repr(each)[1:-1] for each in value)


def to_precision(value: float, sd: float) -> str:
    """Enough digits to show `sd` to three figures."""
    if not (sd > 0 and math.isfinite(sd + value)):
        return f"{value:.4g}"
    decimals = 2 - math.floor(math.log10(sd))
    if -7 <= decimals <= 7:
        return f"{value:z,.{max(decimals, 0)}f}"
    return f"{value:.{min(15, 2 + max(0, math.floor(math.log10(abs(value) / sd + 1))))}e}"


def as_probability(value: float) -> str:
    """A few thousand draws cannot tell a probability from 0 or 1 more finely than this."""
    return "> 0.999" if value > 0.999 else "< 0.001" if value < 0.001 else f"{value:.3f}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        made.add_column(plain(name), justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        made.add_row(*map(plain, row))
    return made


def long_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> str:
    """One line a row, never folded. Rich would take minutes over 100,000 rows."""
    columns = []
    for index, column in enumerate(zip(header, *rows, strict=True)):
        cells = [(text, cell_len(text)) for text in map(_printable, column)]
        width = max(length for _, length in cells)
        gaps = ((text, " " * (width - length)) for text, length in cells)
        columns.append([text + gap if index < text_columns else gap + text for text, gap in gaps])
    return "\n".join("   ".join(line).rstrip() for line in zip(*columns, strict=True))


def as_text(view: RenderableType) -> str:
    text = StringIO()
    Console(file=text, width=120, force_jupyter=False, color_system=None).print(view)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def print_view(view: RenderableType) -> None:
    console = Console()
    if console.is_terminal:
        console.print(view)
    else:
        text = as_text(view)
        console.out(text.replace("─", "-") if console.options.ascii_only else text, highlight=False)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
