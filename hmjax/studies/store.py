"""A study's folder: its settings in `study.json`, and a CSV file for each finished chunk.

A chunk's name holds its replicates and its checksum, so no index has to be kept in step with it.
"""

import contextlib
import io
import json
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.errors import InputError
from hmjax.io.writing import as_written, csv_bytes, write_whole

FORMAT = 1
SETTINGS = "study.json"
COLUMNS = (
    *("scenario", "replicate", "model", "status", "usable", "selected", "nll", "parameters"),
    *("name", "true", "estimate", "se", "lower", "upper"),
)

_TEXTS = ("model", "status", "name")
_TYPES: dict[str, Any] = {"scenario": int, "replicate": int, "parameters": int}
_TYPES |= {"usable": bool, "selected": bool} | dict.fromkeys(_TEXTS, str)
_CHUNK = re.compile(r"(\d{9})-(\d{9})-([0-9a-f]{8})\.csv")


class Chunk(NamedTuple):
    path: Path
    replicates: range
    """Those to take from it."""

    def read(self) -> pd.DataFrame:
        if (contents := _intact(self.path)) is None:
            raise InputError(f"{self.path} is gone or damaged. Run the study again to restore it.")
        frame = pd.read_csv(
            io.BytesIO(contents),
            dtype=defaultdict(lambda: float, _TYPES),
            keep_default_na=False,
            na_values={name: [""] for name in COLUMNS if name not in _TYPES},
            encoding="utf-8-sig",
        )
        for name in _TEXTS:
            frame[name] = frame[name].map({text: as_written(text) for text in frame[name].unique()})
        return frame[frame["replicate"].between(self.replicates[0], self.replicates[-1])]


class Store:
    def __init__(self, path: str | Path) -> None:
        if not str(path):
            raise InputError("The folder's name is empty.")
        self.path = Path(path)
        self.damaged: list[Path] = []

    def about(self) -> dict[str, Any]:
        file = self.path / SETTINGS
        try:
            about = json.loads(file.read_bytes())
            newer = about["format"] > FORMAT
            for key in ("study", "seed", "models", "scenarios", "hmjax"):
                about[key]
        except OSError as error:
            raise InputError(f"{file} cannot be read: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{file} is damaged, or is not a study's. Use another folder."
            ) from None
        if newer:
            raise InputError(f"{file} has format {about['format']}. Upgrade hmjax to open it.")
        return about

    def claim(self, design: Mapping[str, Any]) -> dict[str, Any]:
        """Write the settings, or refuse a folder that holds others. An empty one may be reused."""
        file, remedy = self.path / SETTINGS, "Choose another folder."
        write_whole(file, None, remedy)
        about = self.about() if file.exists() or self._files() else None
        if about is None or not self._files():
            about = {"format": FORMAT, "hmjax": version("hmjax"), **design}
            write_whole(file, json.dumps(about, indent=1, allow_nan=False).encode() + b"\n", remedy)
        for key, stored, asked in _differences(about, design):
            raise InputError(
                f"{self.path} holds a study whose {key} is {stored!r:.60}, and this one's is "
                f"{asked!r:.60}. Use the same settings to go on with it, or another folder."
            )
        return about

    def chunks(self, count: int | None = None) -> list[Chunk]:
        """The intact ones under `count`, in order and without overlap. Fills `damaged`."""
        chunks, done, self.damaged = [], 0, []
        for path in self._files():
            first, last = map(int, path.name.split("-")[:2])
            own = range(max(first, done), last + 1 if count is None else min(last + 1, count))
            if own and _intact(path) is None:
                self.damaged.append(path)
            elif own:
                chunks.append(Chunk(path, own))
                done = own.stop
        return chunks

    def add(self, replicates: range, contents: bytes) -> None:
        name = f"{replicates[0]:09}-{replicates[-1]:09}-{zlib.crc32(contents):08x}.csv"
        remedy = "The finished chunks are kept: make room, and run the same again to go on."
        write_whole(self.path / "chunks" / name, contents, remedy)

    def drop_damaged(self) -> None:
        """Other programs would read them as they are."""
        for path in self.damaged:
            with contextlib.suppress(OSError):
                path.replace(path.with_suffix(".damaged"))

    def _files(self) -> list[Path]:
        return sorted(p for p in (self.path / "chunks").glob("*.csv") if _CHUNK.fullmatch(p.name))


def encoded(frame: pd.DataFrame) -> bytes:
    flags = {name: np.where(frame[name], "TRUE", "FALSE") for name in ("usable", "selected")}
    return csv_bytes(frame.assign(**flags).astype(dict.fromkeys([*_TEXTS, *flags], "category")))


def _intact(path: Path) -> bytes | None:
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    return contents if path.stem.endswith(f"{zlib.crc32(contents):08x}") else None


def _differences(stored: Any, asked: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """What a later release adds to the settings is no difference from a folder that lacks it."""
    if isinstance(stored, Mapping) and isinstance(asked, Mapping):
        for name in [name for name in asked if name in stored]:
            yield from _differences(stored[name], asked[name], name)
    elif key == "scenarios" and len(stored) != len(asked):
        yield "number of scenarios", len(stored), len(asked)
    elif key == "scenarios":
        for pair in zip(stored, asked, strict=True):
            yield from _differences(*pair)
    elif stored != asked:
        yield key, stored, asked


def as_json(value: Any) -> Any:
    """Settings as JSON would give them back. A function or other object stands as its name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", type(value).__name__)
