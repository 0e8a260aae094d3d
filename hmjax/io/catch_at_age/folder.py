"""An assessment's data, from a folder with a file for each table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.display import Shown
from hmjax.errors import InputError, listed, warn
from hmjax.io.biology_tables import EVERY_ROLE, quantity_of
from hmjax.io.catch_at_age import checks
from hmjax.io.catch_at_age.series import BIOMASS, AssessmentReading, Located, located, surveys_in
from hmjax.io.formats.source import Place, files_of
from hmjax.io.landings import landings_of
from hmjax.io.tables.files import read_table
from hmjax.io.tables.names import AGE, YEAR, words_of
from hmjax.io.tables.rows import spans
from hmjax.io.tables.table import Table

CATCH, SURVEYS, AT_AGE = "catch_n", "surveys", "at_age"
SETTINGS_ENDINGS = (".toml", ".cfg")

_SURVEY_WORDS = {
    "survey",
    "surveys",
    "tun",
    "tuning",
    "fleet",
    "fleets",
    "index",
    "indices",
    "cpue",
}
_OF_AN_ASSESSMENT = ("F", "selectivity", "N")
_IF_ABSENT = {"F_before_spawning": 0.0, "M_before_spawning": 0.0, "landed_share": 1.0}
_FEWEST_YEARS, _FEWEST_AGES = 5, 3


class Survey(NamedTuple):
    """An index of abundance."""

    values: pd.DataFrame
    """A row a year and a column an age. An index of biomass has the one age −1."""
    time: float
    """The share of the year that has gone by when it is taken."""
    plus_group: bool = False
    """Whether the file marks its last age as holding all older fish."""

    @property
    def is_of_biomass(self) -> bool:
        return self.values.columns[0] == BIOMASS


@dataclass(frozen=True, eq=False, repr=False)
class AgeData(Shown):
    """The checked data of an assessment by age, from `read_catch_at_age`.

    Attributes:
        catch: The numbers caught, with a row a year, a column an age, and NaN where missing.
        surveys: Each survey's `values` and `time`, by its name.
        biology: Tables like `catch` for all of `years`: `stock_weight`, `catch_weight`, `maturity`,
            `M`, `F_before_spawning`, `M_before_spawning`, `landed_share` and `landings_weight`.
        files: The paths of the files that were read.
        notes: Sentences on how they were read.
        warnings: Sentences on what is doubtful in them.
    """

    catch: pd.DataFrame
    surveys: Mapping[str, Survey]
    biology: Mapping[str, pd.DataFrame]
    files: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def years(self) -> list[int]:
        """The years with a catch or a survey."""
        return self.biology["M"].index.tolist()

    @property
    def ages(self) -> list[int]:
        """The ages of the catch."""
        return self.catch.columns.tolist()

    def _parts(self) -> list[object]:
        return [*self.notes, *self.warnings]


def read_catch_at_age(
    folder: Place | Mapping[str, pd.DataFrame],
    *,
    decimal: str | None = None,
    trust_data: bool = False,
) -> AgeData:
    """Read and check the catch at age, surveys and biology of one stock, for `CatchAtAge`.

    Args:
        folder: A folder of Lowestoft files, such as `cn.dat`, `sw.dat` and `survey.dat`, or of
            plain tables that are named after their quantity. It may also be a dict of data frames
            by those names. The manual's page on catch at age lists them.
        decimal: "point" or "comma", for files that leave the decimal mark in doubt.
        trust_data: Accept values that look as if their unit had changed, or their years had been
            shifted.

    Returns:
        An :class:`~hmjax.io.catch_at_age.folder.AgeData`.

    Raises:
        InputError: If a table is absent, or the tables disagree in their years, ages or units. The
            message names the file and the row.

    Example:
        >>> import hmjax
        >>> data = hmjax.read_catch_at_age(hmjax.example("catch-at-age"))  # simulated
        >>> print(data.years[0], data.years[-1], data.ages, list(data.surveys))
        1991 2021 [1, 2, 3, 4, 5, 6] ['Spring', 'Autumn']
    """
    data = age_data_of(folder, decimal, trust_data)
    warn("The data" if isinstance(folder, Mapping) else str(folder), data.warnings)
    return data


def folder_of(place: Place) -> Path:
    """The folder itself, or that of a file of settings."""
    return Path(place).parent if Path(place).suffix.lower() in SETTINGS_ENDINGS else Path(place)


def files_in(folder: Place) -> dict[Path, str | None]:
    """What each file of a folder holds by its name: a quantity, `SURVEYS`, `AT_AGE` or None."""
    files = files_of(Path(folder))
    return {file: _kind_of(file) for file in files if file.suffix.lower() not in SETTINGS_ENDINGS}


def is_by_age(folder: Place) -> bool:
    """Whether the folder is of catch at age, and not of lengths or of an assessment's results."""
    if not folder_of(folder).is_dir():
        return False
    files = files_in(folder_of(folder))
    if any(words_of(file.stem) == "lengths" for file in files):
        return False
    kinds = {*files.values()}
    return (CATCH in kinds and "N" not in kinds) or {AT_AGE, SURVEYS} <= kinds


def age_data_of(
    folder: Place | Mapping[str, pd.DataFrame], decimal: str | None = None, trust: bool = False
) -> AgeData:
    """`read_catch_at_age`, with its warnings kept in the result and not raised."""
    reading = AssessmentReading(decimal=decimal)
    if isinstance(folder, Mapping):
        source, kinds = "The data", {Path(name): _kind_of(Path(name)) for name in folder}
    else:
        source, kinds = str(folder), files_in(folder)
    used = {file: kind for file, kind in kinds.items() if kind not in (None, *_OF_AN_ASSESSMENT)}
    found, surveys, warnings = dict[str, Located](), dict[str, Located](), list[str]()
    for file, kind in used.items():
        if isinstance(folder, Mapping):
            table = Table.of(folder[str(file)], str(file))
        else:
            table = read_table(file, reading, reading.score)
        if kind == SURVEYS:
            _gather(surveys, surveys_in(table, file.stem))
        else:
            _gather(found, _quantities(table, str(kind)))
        warnings += [f"{file.name}: {text}" for text in dict.fromkeys(table.warnings)]
    if absent := [name for name in (CATCH, *checks.NEEDED) if name not in found]:
        raise InputError(
            f"{source} has no table of {listed(absent)}. Name a file so, as in {absent[0]}.csv, or "
            "as SAM does: cn.dat, sw.dat, mo.dat and nm.dat."
        )
    if not surveys:
        raise InputError(f"{source} has no survey. Add survey.dat, or a table surveys.csv.")

    notes = [f"Data from {', '.join(file.name for file in used)}."]
    if unused := [file.name for file in kinds if file not in used]:
        notes[0] += f" Not used: {', '.join(unused)}."
    catch = found[CATCH]
    years, biology = _checked(catch, surveys, found, trust)
    return AgeData(
        catch.values,
        {name: Survey(one.values, one.time, one.plus_group) for name, one in surveys.items()},
        _completed({name: one.values for name, one in biology.items()}, years, catch, notes),
        [] if isinstance(folder, Mapping) else [*map(str, used)],
        notes,
        warnings,
    )


def _kind_of(file: Path) -> str | None:
    words = words_of(file.stem)
    if _SURVEY_WORDS & {*words.split()[:1], *words.split()[-1:]} or file.suffix.lower() == ".tun":
        return SURVEYS
    return AT_AGE if words in ("at age", "biology") else quantity_of(file)


def _quantities(table: Table, kind: str) -> dict[str, Located]:
    """The one quantity of a table, or for `AT_AGE` all that it has a column of."""
    found = {}
    for name in [kind] if kind != AT_AGE else [n for n in EVERY_ROLE if n not in _OF_AN_ASSESSMENT]:
        role = EVERY_ROLE[name]
        columns = role.candidates(table.names)
        if columns or kind != AT_AGE:
            value = table.names[table.only(columns, role.title, "value")] if columns else None
            found[name] = located(table, value, is_observed=name == CATCH)
    known = YEAR, AGE, *EVERY_ROLE.values()
    unused = [own for own in table.names if own and not any(role.rank(own) for role in known)]
    if kind == AT_AGE and unused:
        table.warnings.append(f"Not used: {listed(unused)}.")
    return found


def _gather(found: dict[str, Located], more: Mapping[str, Located]) -> None:
    for name in found.keys() & more.keys():
        raise InputError(
            f"{found[name].source} and {more[name].source} both hold {name}. Move one."
        )
    found |= more


def _checked(
    catch: Located, surveys: Mapping[str, Located], found: Mapping[str, Located], trust: bool
) -> tuple[range, dict[str, Located]]:
    """The years of all the data, and the other tables, once they agree."""
    ages, caught = catch.values.columns, catch.values.index
    if len(caught) < _FEWEST_YEARS or len(ages) < _FEWEST_AGES or np.ptp(ages) >= len(ages):
        raise InputError(
            f"{catch.source} has the years {spans(caught)} and the ages {spans(ages)}. It needs "
            f"{_FEWEST_YEARS} years, and {_FEWEST_AGES} ages with none between them missing."
        )
    every = [year for one in (catch, *surveys.values()) for year in one.values.index]
    years = range(min(every), max(every) + 1)
    biology = {name: one for name, one in found.items() if name != CATCH}
    checks.check_spans(catch, surveys, biology, years)
    checks.check_ranges(biology)
    if not trust:
        checks.check_units({"the catch": catch, **surveys}, biology)
        checks.check_year_classes(catch, surveys)
    return years, biology


def _completed(
    given: Mapping[str, pd.DataFrame], years: range, catch: Located, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Each table of `AgeData.biology`. A year that one lacks has the values of the year before."""
    if late := [name for name in checks.NEEDED if given[name].index[-1] < years[-1]]:
        notes.append(f"In {years[-1]}, {listed(late)} are taken to be as in the year before.")
    if "catch_weight" not in given:
        notes.append("Catch weights are taken to be the stock weights.")
    tables = {"catch_weight": given["stock_weight"], **given}
    tables.setdefault("landings_weight", tables["catch_weight"])
    if landings := landings_of({CATCH: catch.values, **given}):
        tables["landed_share"] = landings.share
    laid = {
        name: own.reindex(own.index.union(years)).ffill().bfill().loc[years]
        for name, own in tables.items()
        if not name.endswith("_n")
    }
    empty = laid["M"] * np.nan
    return laid | {name: laid.get(name, empty).fillna(value) for name, value in _IF_ABSENT.items()}
