"""Saving a report's files in a folder, beside whatever else the user keeps there."""

import contextlib
import io
import json
import os
import re
import secrets
import shutil
import sys
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from hmjax.errors import InputError
from hmjax.io.locking import locked
from hmjax.io.writing import make_writable_folder, write_new, writing_to
from hmjax.report.manifest import (
    JOURNAL,
    RESULT,
    checksum,
    lacks_checksums,
    our_files,
    result_bytes,
)

LOCK = ".report.lock"

_ARCHIVE = "earlier-report.zip"
_STAGING = ".hmjax-staging-"
_REMEDY = "Choose another folder with --out."


class Saved(NamedTuple):
    """Where a report's files went."""

    names: dict[str, str]
    """For each file's usual name, the one that it got."""
    kept: dict[str, str]
    """For each file or folder of the user's that was in the way, the name that hmjax used instead.
    """
    archive: str | None = None
    """The zip file that holds the replaced files, if any of them might have been edited."""


class Folder:
    """The folder of `--out`. It is made at once, so that a bad place is refused before any work.

    `inputs` are the files that the command reads, which are kept even if hmjax wrote them.
    """

    def __init__(self, path: str, inputs: Iterable[str | None] = ()) -> None:
        if not path:
            raise InputError("--out is empty. Name a folder.")
        self.path = Path(path)
        self._inputs = []
        for name in filter(None, inputs):
            with contextlib.suppress(OSError, ValueError):
                self._inputs.append(os.fstat(sys.stdin.fileno()) if name == "-" else os.stat(name))
        make_writable_folder(self.path, _REMEDY)

    def save(self, files: Mapping[str, bytes], result: Mapping[str, Any]) -> Saved:
        """Replace any earlier report with these `files`, and with `result` as the JSON file.

        Only files that hmjax wrote and that are unchanged are replaced or removed. Where anything
        else has a file's name, ours gets a number.
        """
        make_writable_folder(self.path, _REMEDY)  # it may have been removed during the fits
        waiting = f"Another command is saving to {self.path}. Waiting for it to end."
        with locked(self.path / LOCK, waiting) as has_lock, writing_to(self.path, _REMEDY):
            if has_lock:
                for abandoned in self.path.glob(f"{_STAGING}*"):
                    shutil.rmtree(abandoned, ignore_errors=True)
            ours = our_files(self.path)
            earlier = {name: ours[name] for name in ours if not self._is_input(name)}
            saved = self._choose_names([*files, RESULT], earlier)
            if RESULT in earlier and lacks_checksums(self.path):
                saved = saved._replace(archive=self._archive(earlier))

            new = {saved.names[name]: contents for name, contents in files.items()}
            checksums = {name: checksum(contents) for name, contents in new.items()}
            result_name = saved.names[RESULT]
            new[result_name] = result_bytes(result_name, result, checksums)
            self._exchange(earlier, new)
        return saved

    def _choose_names(self, usual_names: Iterable[str], earlier: Mapping[str, str]) -> Saved:
        """Give each file the first name that is free, or that one of our `earlier` files has."""
        saved = Saved({}, {})
        taken: set[str] = set()  # in lower case, since some file systems ignore case

        def is_free(name: str) -> bool:
            is_foreign = name not in earlier and os.path.lexists(self.path / name)
            return not is_foreign and name.casefold() not in taken

        for usual in usual_names:
            wanted = usual
            if "/" in usual:
                subfolder, file = usual.split("/")
                usable = next(filter(self._can_hold_files, _numbered(subfolder)))
                if usable != subfolder:
                    saved.kept[subfolder] = usable
                wanted = f"{usable}/{file}"
            name = saved.names[usual] = next(filter(is_free, _numbered(wanted)))
            if name != wanted and wanted.casefold() not in taken:
                saved.kept[wanted] = name
            taken.add(name.casefold())
        return saved

    def _archive(self, names: Iterable[str]) -> str:
        """Zip these files before they are replaced, and give the zip file's name.

        Without checksums only their times show an edit, and copying a folder resets those.
        """
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            for name in names:
                archive.writestr(name, (self.path / name).read_bytes())
        free = next(name for name in _numbered(_ARCHIVE) if not os.path.lexists(self.path / name))
        write_new(self.path / free, buffer.getvalue())
        return free

    def _exchange(self, earlier: Mapping[str, str], new: Mapping[str, bytes]) -> None:
        """Write all the new files aside, and only then move them in and remove the earlier ones.

        So a full disk leaves the earlier report whole. If the moving is cut short, the journal
        tells the next save that both reports' files are ours.
        """
        entries = [*earlier.items(), *((name, checksum(new[name])) for name in new)]
        in_order = {JOURNAL: json.dumps(entries).encode(), **new}
        with self._staging() as staging:
            for number, contents in enumerate(in_order.values()):
                write_new(staging / str(number), contents)
            for number, name in enumerate(in_order):
                target = self.path / name
                with writing_to(target, "Close it if it is open, or choose another folder."):
                    target.parent.mkdir(exist_ok=True)
                    (staging / str(number)).replace(target)
        # What only the earlier report had would mislead. The journal stays until it is all gone.
        with contextlib.suppress(OSError):
            for name in earlier.keys() - new.keys():
                (self.path / name).unlink(missing_ok=True)
            (self.path / JOURNAL).unlink()

    @contextlib.contextmanager
    def _staging(self) -> Iterator[Path]:
        staging = self.path / f"{_STAGING}{secrets.token_hex(8)}"
        try:
            staging.mkdir()
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _can_hold_files(self, name: str) -> bool:
        path = self.path / name
        return not path.is_symlink() and (path.is_dir() or not path.exists())

    def _is_input(self, name: str) -> bool:
        status = (self.path / name).stat()
        return any(os.path.samestat(status, other) for other in self._inputs)


def _numbered(name: str) -> Iterator[str]:
    """years.csv, years-2.csv, years-3.csv and so on."""
    stem, suffix = os.path.splitext(name)
    yield name
    yield from (f"{stem}-{number}{suffix}" for number in count(2))


def file_stem(name: str) -> str:
    """A user's text as part of a file's name, on any system."""
    return re.sub(r"[\W_]+", "-", name).encode()[:60].decode(errors="ignore").strip("-") or "series"
