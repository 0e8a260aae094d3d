"""Locating weights, maturity and mortality by year and age, in one table or a folder of them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hmjax.errors import InputError, listed
from hmjax.io.at_age import AgeReading, AgeRows, ages_in
from hmjax.io.consistency import check_flstock
from hmjax.io.formats.source import Place, files_of
from hmjax.io.landings import LANDING_ROLES, Landings, landings_of
from hmjax.io.tables import cells, sense
from hmjax.io.tables.files import Opening, read_table, selected, that_apply
from hmjax.io.tables.names import AGE, YEAR, Role, score_of, words_of
from hmjax.io.tables.rows import Ragged, without_notes
from hmjax.io.tables.table import Table

_ROUNDING = 1e-6

EVERY_YEAR = -(10**7)
"""The year of a table that has none."""

ROLES = {
    role.option: role
    for role in (
        Role(
            "stock_weight",
            "the stock weights",
            r"stock(mean)?(weights?|wt|w)(atage)?|west|sw|wstock|weights?(inthe)?stock",
            r"(mean)?(weights?|wt)(atage)?|waa",
        ),
        Role(
            "catch_weight",
            "the catch weights",
            r"catch(mean)?(weights?|wt|w)(atage)?|weca|cw|wcatch|(weights?|wt|w)(in|inthe)?catch",
        ),
        Role(
            "maturity",
            "maturity",
            r"maturity(atage|ogive)?|mat(prop)?|mo|prop(ortion)?mat(ure)?",
        ),
        Role("M", "natural mortality (M)", r"m|nm|nat(ural)?mor(t|tality)?|matage"),
        Role("F", "fishing mortality (F)", r"f|fatage|faa|fishingmortality|fmort|harvest"),
        Role("selectivity", "selectivity", r"sel(ex|ectivity|ection)?(pattern|atage)?"),
        Role(
            "F_before_spawning", "F before spawning", r"fbeforespawning|pf|propf|fprop|harvestspwn"
        ),
        Role("M_before_spawning", "M before spawning", r"mbeforespawning|pm|propm|mprop|mspwn"),
    )
}
NUMBERS = Role(
    "N", "the numbers at age", r"n|natage|naa|stock(n|numbers?)(atage)?|numbersatage|abundance"
)
_FECUNDITY = Role("fecundity", "the fecundities", r"fecundity(atage)?|eggs(atage)?")
_OPTIONAL = LANDING_ROLES | {role.option: role for role in (NUMBERS, _FECUNDITY)}
EVERY_ROLE = ROLES | _OPTIONAL
_IN_FBAR = Role("in_fbar", "the ages of Fbar", r"infbar")
_SEASON = Role("season", "the season", r"step|seas(on)?|quarter|halfyear")
_LIKE_CATCH_WEIGHT = re.compile(
    r"(?=.*\b(weights?|wt|wgt|w|waa|mass|kg)\b).*\b(catch(es)?|c|fishery|fleet|comm(ercial)?)\b"
)
SHARES = ("maturity", "F_before_spawning", "M_before_spawning", "landed_share")


@dataclass
class Tables:
    """Frames with a row a year and a column an age, by the keys of `ROLES`."""

    source: str
    values: dict[str, pd.DataFrame] = field(default_factory=dict)
    marked_plus: bool = False
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    landings: Landings | None = None
    """None if all the catch is landed, or the tables do not say."""
    numbers: pd.DataFrame | None = None
    """An assessment's numbers at age at the start of each year, if the tables have them."""
    f_ages: tuple[int, int] | None = None
    """The first and last age of Fbar, if a column `in_fbar` marks them with 1."""
    in_eggs: bool = False
    """Whether `stock_weight` holds a fecundity, so that SSB and catch have different units."""

    @property
    def weights(self) -> list[str]:
        """The quantities that are weights."""
        return ["catch_weight"] if self.in_eggs else ["stock_weight", "catch_weight"]


def read_tables(place: Place | pd.DataFrame, how: Opening, also: Mapping[str, object]) -> Tables:
    """Each quantity by year and age, from a data frame, a file or a folder.

    The conditions in `also` pick rows only in a table that has their columns.
    """
    if isinstance(place, pd.DataFrame):
        table = Table.of(place, "The biology")
        found = _of_table(table, replace(how, where={**that_apply(table, also), **how.where}))
    elif isinstance(place, str | Path) and Path(place).is_dir():
        found = _of_folder(Path(place), how)
    else:
        table = read_table(place, how, _score)
        found = _of_table(table, replace(how, where=how.where or that_apply(table, also)))
        found.files.append(str(place))
    of_landings = {name: found.values.pop(name) for name in LANDING_ROLES if name in found.values}
    found.landings = landings_of(of_landings)
    numbers = found.values.pop(NUMBERS.option, None)
    found.numbers = None if numbers is None or EVERY_YEAR in numbers.index else numbers
    fecundity = found.values.pop(_FECUNDITY.option, None)
    if fecundity is not None and found.values.keys() & {*found.weights} == {"catch_weight"}:
        found.values["stock_weight"], found.in_eggs = fecundity, True
        found.notes.append("SSB is spawning output, such as eggs: fecundity times maturity.")
    return found


def has_column(place: Place, how: Opening, name: str) -> bool:
    """Whether a file of biology has a column of this name."""
    return bool(that_apply(read_table(place, how, _score), {name: None}))


@contextmanager
def _spared_if_optional(name: str, found: Tables) -> Iterator[None]:
    """A fault in the landings or numbers costs only them, since the rest stands without."""
    try:
        yield
    except InputError as error:
        if name not in _OPTIONAL:
            raise
        found.warnings.append(f"{error} Until then, {_OPTIONAL[name].title} are left out.")


def _score(names: Sequence[str]) -> float:
    needed = [AGE, *(ROLES[name] for name in ("stock_weight", "maturity", "M"))]
    return score_of(dict.fromkeys(needed))(names)


def _of_table(table: Table, how: Opening) -> Tables:
    """The quantities in one table, which has a row for each age, or for each year and age."""
    names = table.names
    columns: dict[str, int] = {}
    if not AGE.candidates(names):
        raise InputError(
            f"{table.source}: no column is recognised as the age; the header has {listed(names)}. "
            "Give a row for each age, or a folder with a table for each quantity."
        )
    for name, role in ({"age": AGE, "year": YEAR} | ROLES).items():
        if len(own := role.candidates(names)) > 1:
            raise InputError(
                f"{table.source}: {listed(names[k] for k in own)} could each be {role.title}. "
                "Rename all but one."
            )
        columns |= {name: own[0]} if own else {}
    used = ", ".join(f"{name} from {names[k]!r}" for name, k in columns.items())
    age, year = columns.pop("age"), columns.pop("year", None)
    keys = [age] if year is None else [year, age]
    table = selected(without_notes(table, keys[0], [*columns.values()]), how.where)
    every = np.arange(len(table.rows))
    table.warnings.extend(Ragged(table, [*keys, *columns.values()]).check(every.tolist()))
    ages, marked = ages_in(table, age)
    years = np.full(len(ages), EVERY_YEAR)
    if year is not None:
        years = cells.whole_numbers(table, every, year, table.numbers(year)[:, 0], "a year")
        table.warnings.extend(sense.check_years(table, lambda k: table.at(k, year), years, None))
    cells.refuse_repeats(table, every, keys, years * 1000 + ages)
    found = Tables(table.source, marked_plus=marked, warnings=table.warnings)
    for column in _IN_FBAR.candidates(names)[:1]:
        if len(in_fbar := ages[table.numbers(column)[:, 0] == 1]):
            found.f_ages = int(in_fbar.min()), int(in_fbar.max())
    for name, role in _OPTIONAL.items():
        columns |= {name: own[0]} if len(own := role.candidates(names)) == 1 else {}
    labels = ages if year is None else years
    taken = [*keys, *columns.values(), *_IN_FBAR.candidates(names)]
    for k in () if "catch_weight" in columns else range(len(names)):
        if k not in taken and _LIKE_CATCH_WEIGHT.search(words_of(names[k])):
            raise InputError(
                f"{table.source}: no column is recognised as the catch weights, though "
                f"{names[k]!r} may be. Name it catch_weight if it is, or else remove it."
            )
    table.name_the_unused(taken)
    for name, column in columns.items():
        with _spared_if_optional(name, found):
            numbers = table.numbers(column)[:, 0]
            values = cells.amounts(table, every, column, numbers, labels, "keep")
            _add(found, name, pd.Series(values, [years, ages]).unstack(), table.source)
    found.notes = [f"Biology: {used}.", *table.notes]
    if "stock.n" in names and year is not None:
        check_flstock(table.source, found.values)
    return found


def _of_folder(folder: Path, how: Opening) -> Tables:
    """The quantities in a folder, each from the file that is named after it."""
    if how.sheet is not None or how.where:
        raise InputError(f"{folder} is a folder, so no sheet or rows of it can be chosen.")
    files = files_of(folder)
    found = Tables(str(folder))
    used: dict[str, str] = {}
    for file in files:
        if (name := quantity_of(file)) is None:
            continue
        with _spared_if_optional(name, found):
            if name in used:
                raise InputError(
                    f"{folder}: {used[name]!r} and {file.name!r} could each hold "
                    f"{EVERY_ROLE[name].title}. Move or rename one."
                )
            _add_file(found, name, file, how)
            used[name] = file.name
    found.notes.append(f"Biology: {', '.join(f'{n} from {f!r}' for n, f in used.items())}.")
    return found


def _add_file(found: Tables, name: str, file: Path, how: Opening) -> None:
    """One quantity, from a table that is long, wide or in the Lowestoft format."""
    reading = AgeReading(decimal=how.decimal)
    table = read_table(file, reading, reading.score)
    for column in _SEASON.candidates(table.names):
        if len({*table.labels(column)}) > 1:
            raise InputError(
                f"{file} has a row for each {table.names[column]} of a year, and hmjax takes it by "
                "year. Give one row a year: F and M summed over the seasons, and weights and "
                "maturity as at spawning."
            )
    if AGE.candidates(table.names) and EVERY_ROLE[name].candidates(table.names):
        own = _of_table(table, how)
        values, marked = own.values.get(name, pd.DataFrame()), own.marked_plus
    else:
        wide = AgeRows(table, reading).whole()
        values, marked = wide.values, wide.plus_group is not None
    _add(found, name, values, str(file))
    found.marked_plus |= marked
    found.files.append(str(file))
    found.warnings += [f"{file.name}: {text}" for text in table.warnings]


def quantity_of(file: Path) -> str | None:
    """The quantity that a file holds, by its name or its ending, as in cod_sw.dat or cod.sw."""
    words = words_of(file.stem).split()
    endings = [" ".join(words[k:]) for k in range(len(words))]
    for text in [*endings, file.suffix[1:]]:
        for name, role in EVERY_ROLE.items():
            # The ending of discard_weight or of prop_of_m names something else.
            if role.rank(text) > (text != " ".join(words)) and (len(text) > 1 or words == [text]):
                return name
    return None


def _add(found: Tables, name: str, values: pd.DataFrame, source: str) -> None:
    if name in SHARES:
        for (year, age), value in values[values > 1 + _ROUNDING].stack().dropna().items():
            when = "" if year == EVERY_YEAR else f" in {year}"
            raise InputError(
                f"{source}: {EVERY_ROLE[name].title} at age {age}{when} is {value:.7g}. Give it as "
                "a share from 0 to 1."
            )
        values = values.clip(upper=1.0)
    if name.endswith("weight"):
        values = values.where(values > 0)  # assessments write 0 where no fish was weighed
    if values.notna().any(axis=None):
        found.values[name] = values
