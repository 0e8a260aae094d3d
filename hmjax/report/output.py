"""All that `--out` writes, for any command: tables, plots, the JSON result and the report."""

import json
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import pandas as pd

from hmjax.io.writing import csv_bytes
from hmjax.report.document import Document, Listing, Plot, Section
from hmjax.report.folder import RESULT, Folder, file_stem
from hmjax.report.html import Chapter, Picture, page
from hmjax.report.plots.figures import figure_of, saved
from hmjax.report.records import plain

FORMAT = 1
"""The version of the layout of `RESULT` and the tables."""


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
) -> str:
    """The members' tables are stacked, with a column `series`. Gives the report's name."""
    tables = {name: [frame] for name, frame in main.tables.items()}
    for one in members:
        for name, frame in one.tables.items():
            own = frame.assign(series=one.document.title)[["series", *frame.columns]]
            tables.setdefault(name, []).append(own)
    for name, frames in tables.items():
        folder.write(f"{name}.csv", csv_bytes(pd.concat([f for f in frames if len(f)] or frames)))

    chapters = [_chapter(folder, main, "")]
    for number, one in enumerate(members, 1):
        chapters.append(_chapter(folder, one, f"{number}-{file_stem(one.document.title)}-"))
        progress(number / len(members))
    versions = {name: version(name) for name in ("hmjax", "jax", "numpy", "scipy", "pandas")}
    versions["python"] = platform.python_version()
    given = [[name, str(value)] for name, value in settings.items() if value not in (None, [], ())]
    closing = Section(
        "How this was made",
        [
            f"By hmjax {command}, with " + ", ".join(map(" ".join, versions.items())) + ".",
            Listing(["setting", "value"], given, "<<"),
        ],
    )
    report = folder.write("report.html", page(chapters[0], chapters[1:], closing).encode())
    result = {
        "format": FORMAT,
        "command": command,
        "versions": versions,
        "settings": settings,
        "seed": settings["seed"],
        "files": list(folder.written),
        "results": records,
    }
    folder.write(RESULT, json.dumps(plain(result), allow_nan=False).encode() + b"\n")
    folder.drop_earlier()
    return report


def _chapter(folder: Folder, output: Output, prefix: str) -> Chapter:
    """The members of a batch get small pictures, since there may be hundreds."""
    pictures = []
    for name, plot in output.plots.items():
        figure = figure_of([plot])
        png = saved(figure, "png", 110 if prefix else 200)
        folder.write(f"plots/{prefix}{name}.png", png)
        if not prefix:
            folder.write(f"plots/{name}.pdf", saved(figure, "pdf"))
        pictures.append(Picture(plot.caption, png))
    return Chapter(output.document, pictures)
