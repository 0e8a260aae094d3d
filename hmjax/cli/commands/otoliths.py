"""`hmjax otoliths`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, title_of, warn_of
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.io.tables.table import Table


def otoliths(
    context: Context,
    file: Annotated[
        Text,
        Argument(
            metavar="FILE",
            help="A table with a row for each fish and year, and the columns fish, year, age and "
            "increment. Give - for standard input.",
        ),
    ] = None,
    example: o.Example = False,
    years: o.Years = None,
    ages: o.Ages = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    fish: Annotated[
        Text, option("COLUMN", "Name the column that identifies each fish, if it is not found.")
    ] = None,
    year: o.Year = None,
    age: Annotated[
        Text,
        option("COLUMN", "Name the column of the ages at which increments formed, counted from 1."),
    ] = None,
    increment: Annotated[
        Text, option("COLUMN", "Name the column of increments, if it is not found.")
    ] = None,
    width_before: Annotated[
        Text,
        option(
            "COLUMN", "Name a column of the otolith's width before the increment, if there is one."
        ),
    ] = None,
    zeros: Annotated[
        str,
        option(
            "keep|missing|error",
            "Keep an increment of zero, take it as missing, or refuse it as an error.",
        ),
    ] = defaults.ZEROS,
    models: Annotated[
        Text,
        option(
            "LIST",
            "Fit only some of these eight models: all (which has every effect), "
            "no-year-on-k, constant-k, individual, year, none, flexible and "
            "flexible-individual.",
        ),
    ] = None,
    covariate: Annotated[
        Texts,
        option(
            "COLUMN[:LAG]",
            "Correlate the index with this column, LAG years earlier. Repeat it for more.",
        ),
    ] = None,
    climate: o.Climate = None,
    starts: Annotated[
        int, option("N", "Fit each model from N starting points.")
    ] = defaults.OTOLITH_STARTS,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    unit: o.Unit = None,
    device: o.Device = None,
) -> None:
    """Which years were good for growth? An index from otolith increments.

    This fits mixed models with effects of each fish and each year, and selects one by AICc. The
    effects of the years are the index.
    """
    from hmjax.io.example import OTOLITH_NAME, otolith_example
    from hmjax.io.otoliths import OtolithReading, increments_of
    from hmjax.io.tables.names import INCREMENT

    reading = OtolithReading(
        years=o.span(years),
        ages=o.span(ages, "--ages", "3-12"),
        zeros=zeros,
        fish=fish,
        year=year,
        age=age,
        increment=increment,
        width_before=width_before,
        sheet=sheet,
        decimal=decimal,
        where=o.conditions(where),
    )
    table = o.table_of(file, example, reading, otolith_example, OTOLITH_NAME)
    data = increments_of(table, reading)
    series = _climate(table, year, climate, o.lagged(covariate))
    to, notes, doubts = (
        Destination(context, [file, climate]),
        data.notes,
        [*dict.fromkeys(data.warnings)],
    )
    warn_of(doubts)

    start_jax()
    import pandas as pd

    from hmjax.fisheries.otoliths.fit import MODELS
    from hmjax.fisheries.otoliths.model import Otoliths
    from hmjax.report.topics.comparison_tables import otolith_tables
    from hmjax.report.topics.otoliths import otolith_document, otolith_record

    names = o.names(models) if models else MODELS
    with progress_bar("Fitting") as progress:
        comparison = Otoliths().compare(data, names, starts=starts, seed=seed, progress=progress)
    warnings, found = comparison.warnings, {}
    for (name, lag), values in series.items() if (fit := comparison.indexed) else ():
        try:
            found[name, lag] = fit.correlation(values, lag=lag)  # type: ignore[union-attr]
        except InputError as error:  # the fits stand without it
            warnings.append(f"{name}: {error}")
    links = pd.concat(found, names=["covariate", "lag", "series"]).reset_index() if found else None
    document = otolith_document(
        title_of(table, file, title), notes if file else [], comparison, links
    )
    units = {"increment": unit or table.unit_of(INCREMENT, increment)}
    document = replace(document, warnings=[*doubts, *warnings], units=units)
    more = {"notes": notes, "warnings": document.warnings, "simulated": example}
    record = otolith_record(comparison, links) | more
    warn_of(warnings)
    to.deliver(
        record, document, lambda: otolith_tables(comparison, links), comparison.best and comparison
    )


def _climate(
    table: "Table", year: Text, file: Text, wanted: list[tuple[str, int]]
) -> dict[tuple[str, int], Any]:
    """Each `wanted` covariate by year, from the file of `--climate` or else from the table.

    A climate file with one column of values needs no `--covariate`.
    """
    from hmjax.cli.remedies import of_a_side_file
    from hmjax.io.climate import climate_of, climate_table
    from hmjax.io.tables.names import YEAR

    if file is None:
        return {(name, lag): climate_of(table, name, year) for name, lag in wanted}
    with of_a_side_file():
        other = climate_table(file)
        if not wanted:
            (key,) = other.find({YEAR: None})
            if not (rest := [k for k, name in enumerate(other.names) if name and k != key]):
                raise InputError(f"{other.source} has years, and no column of values.")
            wanted = [(other.names[other.only(rest, "the climate series", "covariate")], 0)]
        series = {(name, lag): climate_of(other, name) for name, lag in wanted}
    table.warnings.extend(f"{file}: {text}" for text in other.warnings)
    return series
