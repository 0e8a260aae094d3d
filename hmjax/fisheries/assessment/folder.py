"""An assessment's folder: a file for each of its tables, and one of settings."""

from pathlib import Path
from typing import Any, NamedTuple

from hmjax.errors import InputError, listed
from hmjax.fisheries.assessment.tables import TABLES
from hmjax.io.formats.settings import read_toml
from hmjax.io.tables.files import Opening, read_table
from hmjax.io.tables.names import YEAR, score_of, words_of
from hmjax.io.tables.rows import Ragged, without_notes
from hmjax.io.tables.table import Table


class Inputs(NamedTuple):
    """What a folder holds, with the paths of the files that were read and remarks for the user."""

    settings: dict[str, Any]
    tables: dict[str, Any]
    files: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def is_by_length(place: str) -> bool:
    """Whether it is a TOML file, or a folder with one and with a table of catches."""
    files = [*Path(place).glob("*")]
    names = {words_of(file.stem).replace(" ", "_") for file in files}
    has_settings = any(file.suffix.lower() == ".toml" for file in files)
    return Path(place).suffix.lower() == ".toml" or (has_settings and TABLES[0] in names)


def read_folder(place: str, decimal: str | None = None) -> Inputs:
    """Read an assessment's settings, and the tables whose files are named as in `TABLES`.

    `place` is the folder, or a TOML file in it. `decimal` is the tables' decimal mark, if known.
    """
    folder = Path(place) if Path(place).is_dir() else Path(place).parent
    try:
        files = sorted(one for one in folder.iterdir() if one.is_file() and one.name[0] not in ".~")
    except OSError as error:
        raise InputError(f"{place} cannot be read: {error.strerror}.") from None
    settings = [one for one in files if one.suffix.lower() == ".toml"]
    chosen = settings if Path(place).is_dir() else [Path(place)]
    if len(chosen) != 1:
        raise InputError(
            f"{place} has the settings {listed(one.name for one in chosen)}. Name the one to use."
            if chosen
            else f"{place} has no TOML file. Add one with the stock's biology, such as stock.toml. "
            "For an assessment by age, name the catch at age cn.dat or catch_n.csv."
        )
    given, found, unused = read_toml(chosen[0]), dict[str, Path](), []
    for file in (one for one in files if one not in settings):
        name = words_of(file.stem).replace(" ", "_")
        if name in found:
            raise InputError(f"{found[name]} and {file.name} could each be {name}. Move one.")
        if name in TABLES:
            found[name] = file
        else:
            unused.append(file.name)
    if absent := [name for name in TABLES[:2] if name not in found]:
        raise InputError(
            f"{folder} has no table {listed(absent)}. Name a file so, as in catch.csv."
        )
    tables = {name: _table(file, decimal) for name, file in found.items()}
    warnings = [
        f"{found[name].name}: {text}" for name, one in tables.items() for text in one.warnings
    ]
    if unused:
        warnings.append(f"Not used: {listed(unused)}. A table is named one of {', '.join(TABLES)}.")
    used = ", ".join(one.name for one in found.values())
    note = f"Settings from {chosen[0].name}, and data from {used}."
    return Inputs(
        given, tables, tuple(map(str, [*chosen, *found.values()])), (note,), tuple(warnings)
    )


def _table(file: Path, decimal: str | None) -> Table:
    """Read a file with a column of years, leaving out its rows of notes."""
    table = read_table(file, Opening(decimal=decimal), score_of({YEAR: None}))
    every = [*range(len(table.names))]
    for year in YEAR.candidates(table.names)[:1]:
        table = without_notes(table, year, [k for k in every if k != year])
    table.warnings.extend(Ragged(table, every).check([*range(len(table.rows))]))
    return table
