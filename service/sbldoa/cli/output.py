"""Tables, warnings and progress bars. User-supplied names are never read as markup."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.progress import Progress
    from rich.table import Table


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Return a table whose first column, which names the row, is never wrapped."""
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    columns = [Column(title, no_wrap=not i, overflow="fold") for i, title in enumerate(titles)]
    result = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        result.add_row(*(Text(printable(str(cell))) for cell in row))
    return result


def show(content: RenderableType) -> None:
    from rich.console import Console

    Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 160).print(
        content
    )


def degrees(value: float | None, digits: int = 1) -> str:
    return "-" if value is None else f"{value:.{digits}f}°"


def progress_bar() -> Progress:
    """Return a bar that shows only on a terminal, and is erased when it ends."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    )
