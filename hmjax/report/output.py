"""All that `--out` writes, for any command: tables, plots, the JSON result and the report."""

import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import pandas as pd

from hmjax.io.writing import csv_bytes
from hmjax.report.document import Document, Listing, Plot, Section
from hmjax.report.folder import Folder, Saved, file_stem
from hmjax.report.html import Chapter, Picture, page
from hmjax.report.plots.figures import add_units, figure_of, saved
from hmjax.report.records import plain

FORMAT = 1
"""The version of the layout of result.json and the tables."""
REPORT = "report.html"


@dataclass(frozen=True)
class Output:
    """What one series, or a batch as a whole, puts in the folder."""

    document: Document
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    plots: Mapping[str, Plot] = field(default_factory=dict)


def write_output(
    folder: Folder,
    command: str,
    settings: Mapping[str, Any],
    records: Sequence[Mapping[str, Any]],
    main: Output,
    members: Sequence[Output] = (),
    progress: Callable[[float], None] = lambda share: None,
) -> Saved:
    """Make every file, and then save them together. `members` are the series of a batch."""
    files = {f"{name}.csv": csv_bytes(table) for name, table in _tables(main, members).items()}

    chapter, plots = _draw(main, prefix="")
    files |= plots
    member_chapters = []
    for number, member in enumerate(members, 1):
        its_chapter, plots = _draw(member, prefix=f"{number}-{file_stem(member.document.title)}-")
        member_chapters.append(its_chapter)
        files |= plots
        progress(number / len(members))

    versions = {name: version(name) for name in ("hmjax", "jax", "numpy", "scipy", "pandas")}
    versions["python"] = platform.python_version()
    files[REPORT] = page(chapter, member_chapters, _closing(command, versions, settings)).encode()
    result = {
        "format": FORMAT,
        "command": command,
        "versions": versions,
        "settings": settings,
        "seed": settings["seed"],
        "results": records,
    }
    return folder.save(files, plain(result))


def _tables(main: Output, members: Sequence[Output]) -> dict[str, pd.DataFrame]:
    """All the tables by name. Those of a batch's members are stacked, with a column `series`."""
    parts = {name: [frame] for name, frame in main.tables.items()}
    for member in members:
        for name, frame in member.tables.items():
            labelled = frame.assign(series=member.document.title)[["series", *frame.columns]]
            parts.setdefault(name, []).append(labelled)
    return {
        name: pd.concat([frame for frame in frames if len(frame)] or frames)
        for name, frames in parts.items()
    }


def _draw(output: Output, prefix: str) -> tuple[Chapter, dict[str, bytes]]:
    """A chapter of the report, and its plots as files.

    The members of a batch, which have a `prefix`, get small pictures, since there may be hundreds.
    """
    pictures, files = {}, {}
    for name, plot in output.plots.items():
        figure = figure_of([plot])
        add_units(figure, output.document.units)
        png = files[f"plots/{prefix}{name}.png"] = saved(figure, "png", 110 if prefix else 200)
        if not prefix:
            files[f"plots/{name}.pdf"] = saved(figure, "pdf")
        pictures[name] = Picture(plot.caption, png)
    return Chapter(output.document, pictures), files


def _closing(command: str, versions: Mapping[str, str], settings: Mapping[str, Any]) -> Section:
    """The report's last section, with the command, its settings and the software's versions."""
    software = ", ".join(f"{name} {release}" for name, release in versions.items())
    given = [[name, str(value)] for name, value in settings.items() if value not in (None, [], ())]
    parts = f"By hmjax {command}, with {software}.", Listing(["setting", "value"], given, "<<")
    return Section("How this was made", parts)
