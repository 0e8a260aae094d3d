"""Which files in a folder hmjax wrote and are unchanged since, and so may be replaced or removed.

A result's JSON file has the SHA-256 of every file that was saved with it, and of itself.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

RESULT = "result.json"
JOURNAL = ".hmjax-unfinished.json"
"""Pairs of a name and a checksum, which stand in for the result's while a save is under way."""

_RESULT_NAME = re.compile(r"result(-\d+)?\.json")
_OUR_NAMES = re.compile(rf"(plots(-\d+)?/)?[\w-]+\.(csv|png|pdf|html)|{_RESULT_NAME.pattern}")
_BLANK = "0" * 64
"""Stands for a result's own checksum while that is computed."""
_CLEARLY_LATER = 5.0
"""The seconds by which a file must be newer than its result to count as edited.

Some file systems keep coarse times, and copying a folder shifts them a little.
"""
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError)


def checksum(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


def result_bytes(name: str, result: Mapping[str, Any], checksums: Mapping[str, str]) -> bytes:
    """The JSON file to be called `name`: the result, the other files, and every checksum."""

    def encoded(own_checksum: str) -> bytes:
        listing = {"files": list(checksums), "checksums": {**checksums, name: own_checksum}}
        return _json_line({**result, **listing})

    return encoded(checksum(encoded(_BLANK)))


def our_files(folder: Path) -> dict[str, str]:
    """The checksum of each file that hmjax wrote and that is unchanged, by its name in `folder`."""
    ours = {}
    for name, recorded in _recorded(folder):
        if _checksum_now(folder, name) == recorded:
            ours[name] = recorded
    return ours


def lacks_checksums(folder: Path) -> bool:
    """Whether the folder's result lists no checksums, so that only a file's time shows an edit."""
    try:
        return _is_plain_file(folder, RESULT) and "checksums" not in json.loads(
            (folder / RESULT).read_bytes()
        )
    except _UNREADABLE:
        return False


def _recorded(folder: Path) -> list[tuple[str, str]]:
    """Every name and checksum that the folder's results and journal list."""
    names = [name for name in os.listdir(folder) if name == JOURNAL or _RESULT_NAME.fullmatch(name)]
    pairs = []
    for name in names:
        try:
            pairs += [(str(listed), str(recorded)) for listed, recorded in _listed(folder, name)]
        except _UNREADABLE:
            continue  # someone else's JSON
    return pairs


def _listed(folder: Path, name: str) -> Iterator[tuple[str, str]]:
    """The (name, checksum) pairs that one result or journal records."""
    if not (folder / name).is_file():
        return
    contents = (folder / name).read_bytes()
    record = json.loads(contents)
    if name == JOURNAL:
        yield from record
    elif "hmjax" not in record["versions"]:
        return
    elif "checksums" in record:
        checksums = dict(record["checksums"])
        own = checksums.pop(name)  # a copy under another name is the user's, and lists nothing
        yield from checksums.items()
        if checksum(contents.replace(own.encode(), _BLANK.encode())) == own:
            yield name, checksum(contents)
    elif name == RESULT and _is_plain_file(folder, name) and contents == _json_line(record):
        yield name, checksum(contents)
        yield from _not_modified_later(folder, record["files"])


def _not_modified_later(folder: Path, names: list[str]) -> Iterator[tuple[str, str]]:
    """The names and checksums of the files that seem unedited, for a result with no checksums.

    The result was written last, so a file that is clearly later was edited.
    """
    deadline = (folder / RESULT).stat().st_mtime + _CLEARLY_LATER
    for name in names:
        now = _checksum_now(folder, name)
        if now is not None and (folder / name).stat().st_mtime <= deadline:
            yield name, now


def _checksum_now(folder: Path, name: str) -> str | None:
    """A file's present checksum, or None if it cannot be a file that hmjax wrote."""
    try:
        if _OUR_NAMES.fullmatch(name) and _is_plain_file(folder, name):
            return checksum((folder / name).read_bytes())
    except OSError:
        pass
    return None


def _is_plain_file(folder: Path, name: str) -> bool:
    """Whether it is a file that is neither a link nor behind one, since hmjax makes no links."""
    path = folder / name
    behind_link = "/" in name and path.parent.is_symlink()
    return path.is_file() and not path.is_symlink() and not behind_link


def _json_line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"
