"""A progress bar on standard error, drawn only on a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def counted(
    items: Iterable[Item], verb: str, total: int | None, rows: Callable[[Item], int], *, shown: bool
) -> Iterator[Item]:
    if not (shown and sys.stderr.isatty()):
        yield from items
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeRemainingColumn

    columns = (verb, BarColumn(), "{task.completed:,.0f} rows", TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(verb, total=total)
        for item in items:
            yield item
            bar.advance(task, rows(item))
