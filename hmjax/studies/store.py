"""The format of a study's folder, and reading it: `study.json`, and a CSV file for each chunk.

A chunk's name holds its replicates and its checksum, so no index has to be kept in step with it.
"""

import io
import json
import re
import zlib
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.writing import as_written, csv_bytes
from hmjax.studies.agreement import rows_agree

FORMAT = 1
SETTINGS = "study.json"
CHUNKS = "chunks"
TRIMMED = ".trimmed"
"""The suffix of a chunk's file that was set aside because others held some of its replicates."""
COLUMNS = (
    *("scenario", "replicate", "model", "status", "usable", "selected", "nll", "parameters"),
    *("name", "true", "estimate", "se", "lower", "upper"),
)
PROFILE_COLUMNS = ("profile_lower", "profile_upper")
"""These follow the others, in a study that was asked for profile intervals."""

_TEXTS = ("model", "status", "name")
_FLAGS = ("usable", "selected")
_TYPES: dict[str, type] = {"scenario": int, "replicate": int, "parameters": int}
_TYPES |= dict.fromkeys(_FLAGS, bool) | dict.fromkeys(_TEXTS, str)
_CHUNK_NAME = re.compile(r"(\d{9})-(\d{9})-([0-9a-f]{8})\.csv")
_REQUIRED_SETTINGS = {"study", "seed", "models", "scenarios", "hmjax"}


class Chunk(NamedTuple):
    """A file of finished replicates, and those of them to take from it."""

    path: Path
    replicates: range

    def contents(self) -> bytes:
        """The bytes of the whole file, even if a later run has set it aside."""
        contents = _if_intact(self.path) or _if_intact(self.path.with_suffix(TRIMMED))
        if contents is None:
            raise InputError(f"{self.path} is gone or damaged. Run the study again to restore it.")
        return contents

    def read(self) -> pd.DataFrame:
        """A row for each replicate, scenario, model and tracked quantity."""
        return decoded(self.contents(), self.replicates)


class CarriedChunk(NamedTuple):
    """A chunk that carries its file's contents, so that a pickled result needs no folder."""

    source: str
    """Where the file was. It is text because a path of one system cannot be opened on another."""
    replicates: range
    compressed: bytes

    @classmethod
    def of(cls, chunk: "Chunk | CarriedChunk") -> "CarriedChunk":
        if isinstance(chunk, CarriedChunk):
            return chunk
        return cls(str(chunk.path), chunk.replicates, zlib.compress(chunk.contents(), level=1))

    @property
    def path(self) -> Path:
        return Path(self.source)

    def read(self) -> pd.DataFrame:
        return decoded(zlib.decompress(self.compressed), self.replicates)


class Inventory(NamedTuple):
    """What a study's folder holds."""

    chunks: list[Chunk]
    """The intact chunks in order, which between them hold each stored replicate once."""
    repeats: list[Chunk]
    """The files' other replicates, which `chunks` takes from an earlier file."""
    damaged: list[Path]

    def first_conflict(self) -> tuple[Path, Path] | None:
        """Two files that disagree on a replicate, and so were written by different studies."""

        @lru_cache(maxsize=4)  # one large file may overlap many small ones
        def whole(path: Path) -> pd.DataFrame:
            return Chunk(path, replicates_in(path)).read()

        for repeat in self.repeats:
            for chunk in self.chunks:
                if both := shared(chunk.replicates, repeat.replicates):
                    taken, other = _only(whole(chunk.path), both), _only(whole(repeat.path), both)
                    if not rows_agree(taken, other):
                        return chunk.path, repeat.path
        return None


class Store:
    """A study's folder, for reading. `hmjax.studies.writer` changes it."""

    def __init__(self, path: str | Path) -> None:
        if not str(path):
            raise InputError("The folder's name is empty.")
        self.path = Path(path)

    def about(self) -> dict[str, Any]:
        """The contents of `study.json`."""
        file = self.path / SETTINGS
        try:
            about = json.loads(file.read_bytes())
            is_newer = about["format"] > FORMAT
            is_whole = about.keys() >= _REQUIRED_SETTINGS
        except OSError as error:
            raise InputError(f"{file} cannot be read: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            is_newer = is_whole = False
        if is_newer:
            raise InputError(f"{file} has format {about['format']}. Upgrade hmjax to open it.")
        if not is_whole:
            raise InputError(f"{file} is damaged, or is not a study's. Use another folder.")
        return about

    def files(self) -> list[Path]:
        """The chunks' files by first replicate, as absolute paths that outlast a `chdir`."""
        tables = (self.path / CHUNKS).absolute().glob("*.csv")
        return sorted(path for path in tables if _CHUNK_NAME.fullmatch(path.name))

    def inventory(self) -> Inventory:
        """Check every file against its checksum, and find the replicates that are stored twice."""
        found = Inventory([], [], [])
        taken_up_to = 0
        for path in self.files():
            if _if_intact(path) is None:
                found.damaged.append(path)
                continue
            held = replicates_in(path)
            if repeated := shared(held, range(taken_up_to)):
                found.repeats.append(Chunk(path, repeated))
            if new := held[len(repeated) :]:
                found.chunks.append(Chunk(path, new))
                taken_up_to = new.stop
        return found


def chunk_name(replicates: range, contents: bytes) -> str:
    """A chunk's file name: its first and last replicates, and the checksum of its contents."""
    return f"{replicates[0]:09}-{replicates[-1]:09}-{_checksum(contents)}.csv"


def replicates_in(path: Path) -> range:
    """The replicates that a chunk's file holds, read from its name."""
    first, last, _ = path.name.split("-")
    return range(int(first), int(last) + 1)


def shared(one: range, other: range) -> range:
    """The replicates that are in both."""
    return range(max(one.start, other.start), min(one.stop, other.stop))


def encoded(rows: pd.DataFrame) -> bytes:
    """The contents of a chunk's file, with flags as TRUE and FALSE, which R reads as logical."""
    flags = {name: np.where(rows[name], "TRUE", "FALSE") for name in _FLAGS}
    categories = dict.fromkeys([*_TEXTS, *_FLAGS], "category")
    return csv_bytes(rows.assign(**flags).astype(categories))


def decoded(contents: bytes, replicates: range) -> pd.DataFrame:
    """These replicates' rows, from the contents of a chunk's file."""
    rows = pd.read_csv(
        io.BytesIO(contents),
        dtype=defaultdict(lambda: float, _TYPES),
        keep_default_na=False,
        na_values={name: [""] for name in COLUMNS + PROFILE_COLUMNS if name not in _TYPES},
        encoding="utf-8-sig",
    )
    for name in _TEXTS:
        rows[name] = rows[name].map({text: as_written(text) for text in rows[name].unique()})
    return _only(rows, replicates)


def _only(rows: pd.DataFrame, replicates: range) -> pd.DataFrame:
    return rows[rows["replicate"].between(replicates[0], replicates[-1])]


def _checksum(contents: bytes) -> str:
    return f"{zlib.crc32(contents):08x}"


def _if_intact(path: Path) -> bytes | None:
    """A file's contents, or None if it is unreadable or fails the checksum in its name."""
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    return contents if path.stem.endswith(_checksum(contents)) else None
