"""The notebooks as pages of the site.

Sphinx reads only the folder docs, so they are copied into it for the length of a build. Links are
written for the repository, where notebooks is beside docs, and are adjusted here.
"""

from contextlib import suppress
from pathlib import Path

from sphinx.application import Sphinx

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def copy_in(app: Sphinx) -> None:
    folder = Path(app.srcdir, "notebooks")
    folder.mkdir(exist_ok=True)
    for file in NOTEBOOKS:
        (folder / file.name).write_bytes(file.read_bytes().replace(b"](../docs/", b"](../"))


def link_to_copies(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def remove_copies(app: Sphinx, error: Exception | None) -> None:
    folder = Path(app.srcdir, "notebooks")
    for file in NOTEBOOKS:
        (folder / file.name).unlink(missing_ok=True)
    with suppress(OSError):  # It holds someone's own files.
        folder.rmdir()


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", copy_in)
    # Before the front page makes the sidebar from the links.
    app.connect("source-read", link_to_copies, priority=400)
    app.connect("build-finished", remove_copies)
    return {"parallel_read_safe": True}
