"""What every command shares: messages and progress on standard error, and common options."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hmjax.cli.streams import output_has_failed
from hmjax.errors import printable
from hmjax.report.folder import Folder

if TYPE_CHECKING:
    from hmjax.io.tables.table import Table
    from hmjax.report.document import Document
    from hmjax.report.output import Output

Seed = Annotated[
    int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="Seed all random numbers with N.")
]
Null = Annotated[
    str,
    typer.Option(
        metavar="independent|ar1",
        help="Give the one-regime model in that test independent errors, or AR(1) errors, "
        "which allow for autocorrelation.",
    ),
]
Json = Annotated[
    bool, typer.Option("--json", help="Print JSON in place of text, one object a line.")
]
Name = Annotated[
    str | None,
    typer.Option("--name", metavar="TEXT", help="Use this name for the stock in titles."),
]
Out = Annotated[
    str | None,
    typer.Option(
        metavar="DIR", help="Write an HTML report, plots, tables and JSON to this folder."
    ),
]


def settings_of(context: typer.Context) -> dict[str, Any]:
    """A command's options by name. One that may be repeated is a list, even if it was left out."""
    options = {p.name or "": p for p in context.command.params if p.expose_value}
    given = {name: context.params[name] for name in options}
    return given | {name: [*(given[name] or ())] for name, p in options.items() if p.multiple}


class Destination:
    """Where a command's results go, by its `--json` and `--out`."""

    def __init__(self, context: typer.Context, inputs: Sequence[str | None] = ()) -> None:
        self.command = context.command.name or ""
        self.settings = settings_of(context)
        self.json, out = self.settings.pop("json"), self.settings.pop("out")
        self.details, self._begun = bool(self.settings.get("details")), ""
        self.folder = None if out is None else Folder(out, inputs)

    def show(self, text: str) -> None:
        """Print a result. If it can no longer be read, go on only for the sake of the folder."""
        print(text, flush=True)
        if output_has_failed() and self.folder is None:
            raise typer.Exit

    def begin(self, document: "Document") -> None:
        """Print the opening of a document whose rest will take a while."""
        if not self.json:
            self._begun = document.text()
            self.show(self._begun)

    def show_document(self, document: "Document") -> None:
        """Print it, but for what `begin` has."""
        text = document.text(details=self.details)
        self.show(text.removeprefix(f"{self._begun}\n") if self._begun else text)

    def save(
        self, records: Sequence[Mapping[str, Any]], main: "Output", members: Sequence["Output"] = ()
    ) -> None:
        """Write the folder, and say where the report is and what was in its way."""
        from hmjax.report.output import REPORT, write_output

        assert self.folder is not None
        with progress_bar("Drawing", compiles=False) as progress:
            saved = write_output(
                self.folder, self.command, self.settings, records, main, members, progress
            )
        for kept, written in saved.kept.items():
            tell(f"Kept your {self.folder.path / kept}, and wrote {written} instead.")
        if saved.archive:
            tell(f"The earlier report had no checksums, so a copy is kept in {saved.archive}.")
        tell(f"The report is {self.folder.path / saved.names[REPORT]}")

    def deliver(
        self,
        record: Mapping[str, Any],
        document: "Document",
        tables: Callable[[], Mapping[str, Any]],
        *plotted: object,
    ) -> None:
        """Print one result. With a folder, save it with its tables and these results' plots."""
        from hmjax.report.records import json_line

        if self.json:
            self.show(json_line(record))
        else:
            self.show_document(document)
        if self.folder is not None:
            from hmjax.report.output import Output
            from hmjax.report.plots.catalogue import usual_plots

            self.save([record], Output(document, tables(), usual_plots(*plotted)))


def warn_of(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        tell(f"Warning: {doubt}")


def title_of(table: "Table", file: str | None, name: str | None) -> str:
    """The user's name for the stock, or the file's own, or the file without its folders."""
    if name or file is None:
        return name or table.source
    source = table.source.replace(file, Path(file).name, 1)
    return f"{own} ({source})" if (own := table.stock_name) else source


def tell(message: str) -> None:
    """One line on standard error."""
    print(printable(message), file=sys.stderr)


@contextmanager
def progress_bar(*stages: str, compiles: bool = True) -> Iterator[Callable[[float], None]]:
    """A function to call with the stages done, such as 1.5. Off a terminal it writes lines.

    If the work `compiles`, the bar says so until the first call.
    """
    from rich import progress
    from rich.console import Console

    def place(done: float) -> tuple[int, float]:
        stage = min(max(math.ceil(done) - 1, 0), len(stages) - 1)
        return stage, done - stage

    console = Console(stderr=True)
    # Rich takes forced colour for a terminal, and a notebook's kernel forces it.
    if not (console.is_terminal and sys.stderr.isatty()):
        shown = 0

        def write(done: float) -> None:
            nonlocal shown
            if (fifths := int(5 * done)) > shown:
                shown = fifths
                stage, share = place(fifths / 5)
                tell(f"{stages[stage]}: {share:.0%}")

        yield write
        return
    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    with progress.Progress("{task.description}", *columns, console=console, transient=True) as bar:
        task = bar.add_task(stages[0] + " (a first run compiles)" * compiles, total=None)

        def draw(done: float) -> None:
            stage, share = place(done)
            # A bar that reaches its total stops its clock, and another stage may follow.
            bar.update(task, description=stages[stage], total=1.0001, completed=share)

        yield draw
