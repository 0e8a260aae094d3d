"""`hmjax growth`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.follow_up import FollowUp
from hmjax.cli.options import Text, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.io.at_age import AgeReading, AgeRows

_REGIMES = o.commas(defaults.GROWTH_COMMAND_REGIMES)
_AT_BIRTH_HELP = (
    "Fix the size at age 0, in the file's unit. The default is {weight:g} for weights and "
    "{length:g} for lengths."
).format(**defaults.AT_BIRTH)


def growth(
    context: Context,
    file: Annotated[
        Text,
        Argument(
            metavar="FILE",
            help="A table of mean weights or lengths by year and age. Give - for standard input.",
        ),
    ] = None,
    example: o.Example = False,
    ages: o.Ages = None,
    years: o.Years = None,
    by: o.By = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    age: Annotated[
        Text,
        option("COLUMN", "Name the column of ages, in a table with a row for each year and age."),
    ] = None,
    value: Annotated[
        Text,
        option("COLUMN", "Name the column of sizes, in a table with a row for each year and age."),
    ] = None,
    first_age: Annotated[
        int | None,
        option("AGE", "Give the age of the first column, if they are only numbered, as V1 and V2."),
    ] = None,
    zeros: o.Zeros = defaults.GROWTH_COMMAND_ZEROS,
    keep_outliers: o.KeepOutliers = False,
    keep_assumed: o.KeepAssumed = False,
    size: Annotated[
        Text,
        option(
            "weight|length",
            "Say what the sizes are. They are weights, unless the file or its name says length.",
        ),
    ] = None,
    at_birth: Annotated[float | None, option("X", _AT_BIRTH_HELP)] = None,
    errors: Annotated[
        str,
        option(
            "NAME",
            "Choose the errors in log size: age for independent ones, year+age to add one "
            "that a year's ages share, or year to score only each year's mean.",
        ),
    ] = defaults.GROWTH_ERRORS,
    regimes: o.Regimes = _REGIMES,
    initial: o.Initial = defaults.INITIAL,
    forbid: o.Forbid = None,
    one_way: o.OneWay = False,
    min_sigma: o.MinSigma = defaults.MIN_SIGMA,
    min_years: o.MinYears = defaults.MIN_YEARS,
    bootstrap: o.Bootstrap = defaults.BOOTSTRAP,
    intervals: o.Intervals = defaults.INTERVALS,
    residuals: o.Residuals = False,
    retrospective: o.Retrospective = False,
    decode: o.Decode = None,
    forecast: o.Forecast = 0,
    at_age: Annotated[
        int | None,
        option("AGE", "With --forecast, forecast the size at this age, and not the mean of all."),
    ] = None,
    starts: Annotated[
        int | None,
        option(
            "N",
            "Fit each model from N starting points. With several regimes, the default is "
            f"{defaults.GROWTH_STARTS}.",
        ),
    ] = None,
    seed: Seed = defaults.SEED,
    details: o.Details = False,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    unit: o.Unit = None,
    device: o.Device = None,
) -> None:
    """How far from usual is this stock's growth, and how much of that will last?

    This gives the outlook for weight or length at age: its recent level, and what to expect in the
    next ten years. It then fits von Bertalanffy curves whose regimes follow a Markov chain.
    """
    from hmjax.cli.remedies import offering_by
    from hmjax.io.at_age import AgeReading
    from hmjax.io.tables.groups import each_series

    counts = o.numbers("--regimes", regimes, int, "1,2")
    reading = AgeReading(
        years=o.span(years),
        ages=o.span(ages, "--ages", "3-12"),
        zeros=zeros,
        year=year,
        age=age,
        value=value,
        first_age=first_age,
        keep_assumed=keep_assumed,
        sizes=size or True,
        sheet=sheet,
        decimal=decimal,
        where=o.conditions(where),
    )
    rows = _read(file, example, reading)
    with offering_by():
        tables: dict[Any, Any] = {None: rows.whole()} if by is None else each_series(rows, by)
    tables = o.screened(context, tables)
    if by is not None and decode:
        raise InputError("--decode is for one stock. Leave out --by.")
    newer = _read(decode, False, replace(reading, years=None)).whole() if decode else None
    newer = newer and newer.screened(keep_outliers)
    then = FollowUp(intervals, residuals, retrospective, forecast, newer=newer, age=at_age)
    to = Destination(context, [file, decode])

    start_jax()
    from hmjax.cli import results
    from hmjax.fisheries.growth.model import Growth
    from hmjax.markov.model_selection.selection import Selection

    size = rows.size
    chain = o.chain_options(initial, forbid, one_way, min_sigma, min_years)
    model = Growth(max(counts), errors=errors, size=size, at_birth=at_birth, **chain)
    description = (
        f"Von Bertalanffy growth in {size}, {model.at_birth:g} at birth; errors by {errors}"
    )
    unit = unit or rows.unit
    units = {name: {size: unit} for name in tables}
    about = results.Context.of(rows.table, file, title, tables, description, {"size": size}, units)
    how = Selection(bootstrap, starts=starts, seed=seed)
    results.answer(model, about, tables, counts, then, how, to)


def _read(file: str | None, example: bool, reading: "AgeReading") -> "AgeRows":
    from hmjax.io.at_age import AgeRows
    from hmjax.io.example import GROWTH_NAME, growth_example

    return AgeRows(o.table_of(file, example, reading, growth_example, GROWTH_NAME), reading)
