"""What `hmjax read` shows of each kind of input, read as the command that takes it does."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.remedies import offering_by
from hmjax.errors import InputError, listed
from hmjax.io.at_age import AgeReading, AgeRows
from hmjax.io.biology import BiologyReading, biology_of
from hmjax.io.biology_tables import quantity_of
from hmjax.io.catch_at_age.folder import CATCH, age_data_of, folder_of, is_by_age
from hmjax.io.catch_at_age.series import BIOMASS, AssessmentReading, located, surveys_in
from hmjax.io.climate import climate_of
from hmjax.io.formats.numbers import is_number, is_text
from hmjax.io.otoliths import OtolithReading, increments_of
from hmjax.io.tables.cells import checked_span
from hmjax.io.tables.files import Opening, read_table, selected
from hmjax.io.tables.groups import each_series
from hmjax.io.tables.names import INCREMENT, YEAR, score_of

Given = Mapping[str, Any]
"""The options that were typed, parsed as the readers take them."""


class Contents(NamedTuple):
    """One series of a file, as tables by their titles."""

    source: str
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    series: str | None = None
    error: str | None = None


class Kind(NamedTuple):
    """A kind of input, with the options that bear on it."""

    title: str
    read: Callable[[str, Given], Iterator[Contents]]
    options: str


def kind_of_folder(place: str) -> str | None:
    """The kind of a folder or of its file of settings. It is None for any other file."""
    if not folder_of(place).is_dir():
        return None
    if is_by_age(place):
        return "catch-at-age"
    from hmjax.fisheries.assessment.folder import is_by_length

    return "catch-at-length" if is_by_length(place) else "biology"


def contents_of(place: str, kind: str, given: Given) -> list[Contents]:
    """Each series in the file or folder. An option that has no bearing on its kind is refused."""
    own = KINDS[kind]
    if idle := [name for name in given if name not in own.options.split()]:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in idle)
        raise InputError(
            f"{place} is read as {own.title}. Leave out {flags}, or name another kind with --as."
        )
    parsed = {
        "years": o.span(given.get("years")),
        "ages": o.span(given.get("ages"), "--ages", "3-12"),
        "where": o.conditions(given.get("where")),
        "f_ages": o.span(given.get("f_ages"), "--f-ages", "4-6"),
        "selectivity": o.numbers(
            "--selectivity", given.get("selectivity", "1"), float, "0.2,0.8,1"
        ),
    }
    return [*own.read(place, {name: parsed.get(name, value) for name, value in given.items()})]


def _sizes(place: str, given: Given) -> Iterator[Contents]:
    return _at_age(place, {"sizes": True, "zeros": defaults.GROWTH_COMMAND_ZEROS, **given})


def _at_age(place: str, given: Given) -> Iterator[Contents]:
    reading = AgeReading(**{name: value for name, value in given.items() if name != "by"})
    table = read_table(place, reading, reading.score)
    if not given and quantity_of(Path(place)) == CATCH:
        catch = located(table, is_observed=True).values
        notes = [*table.notes, "As in an assessment, a catch of zero or less is missing."]
        yield Contents(table.source, {"catch": catch}, notes, table.warnings)
        return
    rows = AgeRows(table, reading)
    with offering_by():
        every: Any = each_series(rows, given["by"]) if "by" in given else {None: rows.whole()}
    for name, one in every.items():
        if isinstance(one, InputError):
            yield Contents(table.source, {}, series=name, error=str(one))
            continue
        plus_group = [f"Age {one.plus_group} is a plus group."] * (one.plus_group is not None)
        notes, warnings = [*table.notes, *one.notes, *plus_group], [*table.warnings, *one.warnings]
        yield Contents(table.source, {"values": one.values}, notes, warnings, name)


def _biology(place: str, given: Given) -> Iterator[Contents]:
    biology = biology_of(place, BiologyReading(**given))
    yield Contents(biology.tables.source, {"means": biology.table}, biology.notes, biology.warnings)


def _otoliths(place: str, given: Given) -> Iterator[Contents]:
    reading = OtolithReading(**given)
    table = read_table(place, reading, reading.score)
    found = increments_of(table, reading)
    unit = table.unit_of(INCREMENT, reading.increment)
    rows = found.frame.dropna(axis=1, how="all").set_index("fish")
    count = f"{len(rows)} increments of {rows.index.nunique()} fish" + f", in {unit}" * bool(unit)
    yield Contents(table.source, {"increments": rows}, [*found.notes, f"{count}."], found.warnings)


def _series(place: str, given: Given) -> Iterator[Contents]:
    """Each column of numbers, as `--covariate` would take it."""
    year = given.get("year")
    how = Opening(sheet=given.get("sheet"), decimal=given.get("decimal"))
    table = selected(read_table(place, how, score_of({YEAR: year})), given.get("where", {}))
    (key,), columns, faults = table.find({YEAR: year}), dict[str, pd.Series](), list[str]()
    for place_of, name in enumerate(table.names):
        if name and place_of != key and any(map(is_number, table.cells(place_of))):
            try:
                columns[name] = climate_of(table, name, year)
            except InputError as error:
                faults.append(str(error))
    if not columns:
        raise InputError(faults[0] if faults else f"{table.source} has no column of numbers.")
    notes = [
        f"Years from {table.names[key]!r}, and series from {listed(columns)}.",
        "If SSB and recruits are among them, name those with --ssb and --recruits. If each is a "
        "fish's increments, pass --as otoliths.",
    ]
    first, last = checked_span("years", given.get("years"))
    frame = pd.DataFrame(columns).sort_index().rename_axis("year").loc[first:last]
    yield Contents(table.source, {"series": frame}, [*notes, *table.notes], table.warnings + faults)


def _surveys(place: str, given: Given) -> Iterator[Contents]:
    reading = AssessmentReading(**given)
    table = read_table(place, reading, reading.score)
    tables = _survey_tables(surveys_in(table, Path(place).stem))
    yield Contents(table.source, tables, ["An index of zero or less is missing."], table.warnings)


def _survey_tables(surveys: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    return {
        f"survey {name}, at {one.time:g} of the year": one.values.rename(
            columns={BIOMASS: "biomass"}
        )
        for name, one in surveys.items()
    }


def _catch_at_age(place: str, given: Given) -> Iterator[Contents]:
    data = age_data_of(folder_of(place), given.get("decimal"), given.get("trust_data", False))
    tables = {"catch": data.catch, **_survey_tables(data.surveys), **data.biology}
    yield Contents(place, tables, data.notes, data.warnings)


def _catch_at_length(place: str, given: Given) -> Iterator[Contents]:
    from hmjax.fisheries.assessment.folder import read_folder
    from hmjax.fisheries.assessment.model import Assessment
    from hmjax.fisheries.assessment.tables import arrays_of

    found = read_folder(place, given.get("decimal"))
    doubts = arrays_of(Assessment(**found.settings).species, found.tables).doubts
    tables = {}
    for name, table in found.tables.items():
        columns = {
            own: table.numbers(k)[:, 0] if _is_of_numbers(table.cells(k)) else table.labels(k)
            for k, own in enumerate(table.names)
        }
        tables[name] = pd.DataFrame(columns).set_index(table.names[0])
    yield Contents(place, tables, found.notes, [*found.warnings, *doubts])


def _is_of_numbers(cells: Sequence[Any]) -> bool:
    return not any(map(is_text, cells))


_BY_AGE = "sheet decimal where years ages year age value zeros by"
KINDS = {
    "sizes": Kind("sizes at age, for hmjax growth", _sizes, _BY_AGE),
    "at-age": Kind("values by year and age", _at_age, _BY_AGE),
    "biology": Kind(
        "biology at age, for hmjax msy and advice",
        _biology,
        "sheet decimal where years ages f_ages selectivity",
    ),
    "otoliths": Kind(
        "increments, for hmjax otoliths",
        _otoliths,
        "sheet decimal where years ages year age fish increment zeros",
    ),
    "series": Kind(
        "yearly series, such as of climate or landings", _series, "sheet decimal where year years"
    ),
    "surveys": Kind("surveys, for hmjax assess", _surveys, "sheet decimal"),
    "catch-at-age": Kind("catch at age, for hmjax assess", _catch_at_age, "decimal trust_data"),
    "catch-at-length": Kind("catch at length, for hmjax assess", _catch_at_length, "decimal"),
}
"""By the names that `--as` takes, but for recruitment."""
