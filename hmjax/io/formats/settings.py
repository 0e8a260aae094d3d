"""A TOML file of settings, however an editor saved it."""

import tomllib
from pathlib import Path
from typing import Any

from hmjax.errors import InputError
from hmjax.io.formats.source import decoded, load


def read_toml(path: str | Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decoded(load(path))[0])
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None
