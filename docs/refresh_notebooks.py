"""Run the notebooks again, and store their outputs, which the site shows as they are.

    python docs/refresh_notebooks.py                        # all of them
    python docs/refresh_notebooks.py notebooks/tmb.ipynb    # only this one

Then run `pytest tests/test_notebooks.py`, which fails where the text no longer fits the output.
"""

import base64
import io
import os
import re
import sys
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
"""All that a notebook keeps: no versions, and nothing of the machine."""
PROGRESS_LINE = re.compile(r"^[A-Z][\w ]*: \d+%\n", re.MULTILINE)
ABSOLUTE_PATH = re.compile(r"(?<![\w.<:/])/[\w.-]+/[\w./-]+|\b[A-Z]:\\\S+")
WIDEST_PICTURE = 900
"""In pixels."""


def run(file: Path) -> NotebookNode:
    """The notebook with fresh, tidied outputs. It runs in an empty folder, as a reader's would."""
    notebook = nbformat.read(file, as_version=4)
    environment = os.environ | {
        # The notebooks' commands must be this Python's, even if its environment is not activated.
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]),
    }
    with TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=900, record_timing=False)
        client.execute(cwd=folder, env=environment)
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = tidied(cell.outputs)
    return notebook


def tidied(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """A cell's warnings, then what it printed, then its tables and pictures, made small.

    The two streams arrive in pieces whose order varies from run to run, so each is joined.
    """
    streams = []
    for name in ("stderr", "stdout"):
        text = "".join(output.text for output in outputs if output.get("name") == name)
        if text := PROGRESS_LINE.sub("", text):
            streams.append(nbformat.v4.new_output("stream", name=name, text=text))
    shown = [output for output in outputs if output.output_type != "stream"]
    for output in shown:
        if "image/png" in output.data:
            output.data["image/png"] = shrunk(output.data["image/png"])
    return streams + shown


def shrunk(png: str) -> str:
    """A picture in base 64, no wider than a page and with a palette in place of full colour."""
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.thumbnail((WIDEST_PICTURE, picture.height), Image.Resampling.LANCZOS)
    smaller = io.BytesIO()
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def printed(notebook: NotebookNode) -> str:
    """All of a notebook's outputs, as plain text."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "\n".join(output.get("text") or output.data["text/plain"] for output in outputs)


def refresh(file: Path) -> None:
    """Store a notebook's fresh outputs, unless they name a folder of this machine."""
    notebook = run(file)
    if path := ABSOLUTE_PATH.search(printed(notebook)):
        sys.exit(f"{file} is unchanged, since its output holds the path {path[0]}.")
    nbformat.write(notebook, file)
    print(f"Refreshed {file}")


if __name__ == "__main__":
    for file in map(Path, sys.argv[1:] or NOTEBOOKS):
        refresh(file)
