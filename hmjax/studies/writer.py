"""Changing a study's folder: one study in it, one writer at a time, and each replicate once."""

import codecs
import contextlib
import csv
import io
import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from hmjax.errors import InputError, printable, warn
from hmjax.io.locking import locked
from hmjax.io.writing import make_writable_folder, write_whole, writing_to
from hmjax.studies.agreement import differences
from hmjax.studies.store import (
    CHUNKS,
    FORMAT,
    SETTINGS,
    TRIMMED,
    Chunk,
    Inventory,
    Store,
    chunk_name,
)

LOCK = ".study.lock"

_ANOTHER_FOLDER = "Choose another folder."
_MAKE_ROOM = "The finished chunks are kept: make room, and run the same again to go on."


@contextlib.contextmanager
def claimed(store: Store, settings: Mapping[str, Any]) -> Iterator["Writer"]:
    """Hold the folder for the study with these `settings`.

    Another study's folder is refused. Another run of this study is waited for. A folder that
    holds no chunk, and that no run is using, is taken over.
    """

    def refuse_another_study() -> None:
        if (store.path / SETTINGS).exists():
            _require_same(store, settings)

    make_writable_folder(store.path, _ANOTHER_FOLDER)
    waiting = f"Another run of this study is writing to {store.path}. Waiting for it to end."
    with locked(store.path / LOCK, waiting, refuse_another_study) as has_lock:
        if not has_lock:
            caution = f"The file system of {store.path} has no locks. Start one run at a time."
            logging.getLogger("hmjax").warning(printable(caution))
        if not store.files():
            _write_settings(store, settings)
        _require_same(store, settings)
        yield Writer(store, store.about())


@dataclass(frozen=True)
class Writer:
    """The right to change a study's folder, which `claimed` gives."""

    store: Store
    about: Mapping[str, Any]
    """The contents of `study.json` when the folder was claimed."""

    def add(self, replicates: range, contents: bytes) -> None:
        """Store a finished chunk, whole or not at all."""
        self._require_still_ours()
        file = self.store.path / CHUNKS / chunk_name(replicates, contents)
        write_whole(file, contents, _MAKE_ROOM)

    def tidy(self) -> list[Chunk]:
        """Leave each replicate in one intact file, since other programs read every file as it is.

        Gives the chunks. A folder in which two studies are mixed is refused, and left as it is.
        """
        self._require_still_ours()
        found = self.store.inventory()
        if conflict := found.first_conflict():
            raise InputError(
                f"{self.store.path} holds a mixture of two studies: {conflict[0].name} and "
                f"{conflict[1].name} disagree on the same replicates. Run each study again, in a "
                "new folder of its own."
            )
        for path in found.damaged:
            warn(str(self.store.path), [f"{path.name} is damaged, and is run again."])
            with contextlib.suppress(OSError):
                path.replace(path.with_suffix(".damaged"))
        if not found.repeats:
            return found.chunks
        self._trim(found)
        return self.store.inventory().chunks

    def _trim(self, found: Inventory) -> None:
        """Set aside each file that repeats a replicate, once its other rows have a new file."""
        needed = {chunk.path: chunk for chunk in found.chunks}
        # Files that add nothing go first: after an interrupted trim, one has a new file's name.
        for path, _ in sorted(found.repeats, key=lambda repeat: repeat.path in needed):
            if path in needed:
                self.add(needed[path].replicates, _cut(needed[path]))
            with writing_to(path, _MAKE_ROOM), contextlib.suppress(FileNotFoundError):
                path.replace(path.with_suffix(TRIMMED))

    def _require_still_ours(self) -> None:
        """Refuse to write if another study has taken over the folder since it was claimed.

        A lock may not reach from one machine to another, and older releases take none.
        """
        for setting, stored, ours in differences(self.store.about(), self.about):
            raise InputError(
                f"Another study took over {self.store.path} while this one ran: its {setting} is "
                f"{stored!r:.60}, and this one's is {ours!r:.60}. Run this one in another folder."
            )


def _write_settings(store: Store, settings: Mapping[str, Any]) -> None:
    file = store.path / SETTINGS
    if file.exists():
        store.about()  # refuses a file that is not a study's, which is not ours to replace
    about = {"format": FORMAT, "hmjax": version("hmjax"), **settings}
    text = json.dumps(about, indent=1, allow_nan=False) + "\n"
    write_whole(file, text.encode(), _ANOTHER_FOLDER)


def _require_same(store: Store, settings: Mapping[str, Any]) -> None:
    about, ours = store.about(), version("hmjax")
    # A folder that does not mention profile intervals has none.
    for setting, stored, asked in differences({"profile": False} | about, settings):
        remedy = "Use the same settings to go on with it, or another folder."
        if about["hmjax"] != ours:  # a release may change a design in ways that no argument undoes
            remedy = (
                f"It was written by hmjax {about['hmjax']}. Unless you changed that setting, hmjax "
                f"{ours} designs this study differently and cannot add to it. Use another folder. "
                "read_study opens the old one."
            )
        raise InputError(
            f"{store.path} holds a study whose {setting} is {stored!r:.60}, and this one's is "
            f"{asked!r:.60}. {remedy}"
        )


def _cut(chunk: Chunk) -> bytes:
    """A file of the chunk's own replicates alone. Cells are copied as text, so no digit changes."""
    contents = chunk.contents()
    encoding = "utf-8-sig" if contents.startswith(codecs.BOM_UTF8) else "utf-8"
    header, *rows = csv.reader(io.StringIO(contents.decode(encoding), newline=""))
    column = header.index("replicate")
    kept = [row for row in rows if int(row[column]) in chunk.replicates]
    text = io.StringIO(newline="")
    csv.writer(text, lineterminator="\r\n").writerows([header, *kept])
    return text.getvalue().encode(encoding)
