"""What every command shares: messages and progress on standard error, and common options."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from hmjax.report.layout import printable

Seed = Annotated[
    int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="For all that is random.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A function to call with the share done. Off a terminal, it writes a line every fifth."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        shown = 0

        def write(share: float) -> None:
            nonlocal shown
            if (fifths := int(5 * share)) > shown:
                shown = fifths
                tell(f"{label}: {20 * fifths}%")

        yield write
        return
    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    with progress.Progress("{task.description}", *columns, console=console, transient=True) as bar:
        task = bar.add_task(f"{label} (a first run compiles)", total=None)
        yield lambda share: bar.update(task, description=label, total=1, completed=share)
