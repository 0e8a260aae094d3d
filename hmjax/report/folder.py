"""A folder of results. Each file appears whole or not at all, and no input is written over."""

import contextlib
import json
import os
import re
import sys
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from hmjax.errors import InputError
from hmjax.io.writing import write_whole

RESULT = "result.json"

_OURS = re.compile(r"(plots/)?[\w-]+\.(csv|png|pdf|html)")


class Folder:
    """Made at once, so that a place that cannot be written is refused before any work."""

    def __init__(self, path: str, inputs: Iterable[str | None] = ()) -> None:
        self.path = Path(path)
        self.written: list[str] = []
        self._inputs = []
        for name in filter(None, inputs):
            with contextlib.suppress(OSError, ValueError):
                self._inputs.append(os.fstat(sys.stdin.fileno()) if name == "-" else os.stat(name))
        if not path:
            raise InputError("--out is empty. Name a folder.")
        self._store(".probe", None)
        self._earlier = self._listed()

    def write(self, name: str, contents: bytes) -> str:
        """Gives the name that it got: a numbered one, if `name` is an input's or is taken."""
        stem, suffix = os.path.splitext(name)
        names = (f"{stem}-{k}{suffix}" if k > 1 else name for k in count(1))
        taken = {earlier.casefold() for earlier in self.written}
        name = next(n for n in names if n.casefold() not in taken and not self._is_input(n))
        self._store(name, contents)
        self.written.append(name)
        return name

    def drop_earlier(self) -> None:
        """Remove what an earlier run wrote here and this one did not, since it would mislead."""
        for name in self._earlier:
            if name not in self.written and not self._is_input(name):
                with contextlib.suppress(OSError):
                    (self.path / name).unlink()

    def _listed(self) -> list[str]:
        try:
            record = json.loads((self.path / RESULT).read_bytes())
            ours = "hmjax" in record["versions"]
            return [name for name in record["files"] if ours and _OURS.fullmatch(name)]
        except (OSError, ValueError, KeyError, TypeError):
            return []

    def _is_input(self, name: str) -> bool:
        try:
            status = (self.path / name).stat()
        except OSError:
            return False
        return any(os.path.samestat(status, other) for other in self._inputs)

    def _store(self, name: str, contents: bytes | None) -> None:
        write_whole(self.path / name, contents, "Choose another folder with --out.")


def file_stem(name: str) -> str:
    """A user's text as part of a file's name, on any system."""
    return re.sub(r"[\W_]+", "-", name).encode()[:60].decode(errors="ignore").strip("-") or "series"
