"""The options that commands share, and the parsing of lists and spans."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from hmjax.cli.startup import ask_for_device
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.io.recruitment import Reading, Stock, StockRows
    from hmjax.io.tables.table import Table


def option(metavar: str, text: str) -> Any:
    """An option that takes a value, which the help calls `metavar` and explains by `text`."""
    return Option(metavar=metavar, help=text)


Text = str | None
Texts = list[str] | None

Example = Annotated[bool, Option("--example", help="Run on simulated data, in place of your own.")]
Device = Annotated[
    Text,
    Option(
        metavar="cpu|gpu",
        help="Compute there. By default a GPU is used, and named, if there is one.",
        callback=ask_for_device,
        expose_value=False,
    ),
]
Years = Annotated[
    Text,
    option("FIRST-LAST", "Use only these years, such as 1962-2017. Either end may be left open."),
]
Ages = Annotated[
    Text, option("FIRST-LAST", "Use only these ages, such as 3-12. Either end may be left open.")
]
By = Annotated[Text, option("COLUMN", "Take each value of this column as a separate stock.")]
Where = Annotated[
    Texts,
    option(
        "COLUMN=VALUE",
        "Use only the rows that match, such as stock=cod. Repeat it for more columns.",
    ),
]
Sheet = Annotated[
    Text, option("NAME", "Read this sheet of a workbook, by name or by its number from 1.")
]
Decimal = Annotated[
    Text, option("point|comma", "Say which is the decimal mark, if 1.234 could be read either way.")
]
Year = Annotated[Text, option("COLUMN", "Name the column of years, if it is not found.")]
Lag = Annotated[
    Text,
    option(
        "N|age",
        "Pair each year's SSB with the recruits of N years later. The word age takes N "
        "from the file's age of recruits. By default each row is taken to be a pair "
        "already.",
    ),
]
Ssb = Annotated[Text, option("COLUMN", "Name the column of spawning biomass, if it is not found.")]
Recruits = Annotated[
    Text,
    option(
        "COLUMN",
        "Name the column of recruits, if it is not found. The word sum adds up returns by age.",
    ),
]
StockFile = Annotated[
    Text,
    Argument(
        metavar="FILE",
        help="A table of years, spawning stock biomass (SSB) and recruits, such as a CSV "
        "file, a workbook or an assessment's output. Give - for standard input.",
    ),
]
Curve = Annotated[
    str,
    option(
        "NAME", "Choose the stock-recruit curve: beverton-holt, ricker, shepherd or hockey-stick."
    ),
]
Climate = Annotated[
    Text, option("FILE", "Read the covariates from this table by year, if the data lack them.")
]
Errors = Annotated[
    str, option("NAME", "Choose the errors of recruits about the curve: lognormal or gamma.")
]
SsbUnit = Annotated[
    Text, option("LABEL", "Label SSB with this unit, such as t. No number changes.")
]
RecruitUnit = Annotated[
    Text, option("LABEL", "Label recruits with this unit, such as thousands. No number changes.")
]
Unit = Annotated[
    Text, option("LABEL", "Label the sizes with this unit, such as kg or mm. No number changes.")
]
Lags = Annotated[
    Text,
    option(
        "LIST",
        "Try each covariate at these lags in years, such as 0,1,2. By default they run "
        "from 0 to --lag, or without that option both before and after a row's year.",
    ),
]
Zeros = Annotated[
    str, option("error|missing", "Refuse a zero as an error, or take it as a missing value.")
]
KeepOutliers = Annotated[
    bool,
    Option(
        "--keep-outliers", help="Use a year that is far out of line. By default it is left out."
    ),
]
KeepAssumed = Annotated[
    bool,
    Option(
        "--keep-assumed",
        help="Use values that the file marks as forecast or assumed. By default they are left out.",
    ),
]
Details = Annotated[
    bool, Option("--details", help="Also print the report's appendix, with all the fits and tests.")
]
Regimes = Annotated[str, option("LIST", "Compare models with these numbers of regimes.")]
Initial = Annotated[
    str,
    option(
        "NAME",
        "Set the probabilities of the first regime: free to estimate them, stationary "
        "for the long-run shares, or a list such as 1,0.",
    ),
]
Forbid = Annotated[
    Texts,
    option("FROM-TO", "Rule out a step between two regimes, such as 2-1. Repeat it for more."),
]
OneWay = Annotated[
    bool,
    Option("--one-way", help="Start in regime 1 and step only to the next, so that none returns."),
]
MinSigma = Annotated[
    float, option("X", "Set aside a fit in which a regime's sigma, on the log scale, falls to X.")
]
MinYears = Annotated[
    float, option("X", "Set aside a fit in which a regime is expected to hold under X years.")
]
Bootstrap = Annotated[
    int, option("N", "Simulate at most N series to test the number of regimes. 0 selects by AICc.")
]
Intervals = Annotated[
    str,
    option(
        "NAME",
        "Choose the 95% intervals: wald, profile, bootstrap, or auto, which is profile "
        "for one stock with --out and otherwise wald.",
    ),
]
Residuals = Annotated[bool, Option("--residuals", help="List each year's residuals.")]
Retrospective = Annotated[
    bool,
    Option(
        "--retrospective",
        help="Fit again with the data of each past year, to show when a shift could have been "
        "seen.",
    ),
]
Decode = Annotated[
    Text, option("FILE", "Find the regimes in a newer, longer file, without fitting again.")
]
Forecast = Annotated[int, option("YEARS", "Forecast this many years ahead.")]


def table_of(
    file: str | None, example: bool, reading: Any, simulate: Callable[[], Any], name: str
) -> "Table":
    """The table in `file`, or with `--example` the one that `simulate` makes, called `name`."""
    from hmjax.io.tables.files import read_table
    from hmjax.io.tables.table import Table

    if (file is None) != example:
        raise InputError("Give either a FILE or --example.")
    return Table.of(simulate(), name) if file is None else read_table(file, reading, reading.score)


def stock_reading(context: Context, covariates: Sequence[str] = ()) -> "Reading":
    """How to read the file, from the options that every command on SSB and recruits has."""
    from hmjax.io.recruitment import Reading

    given = context.params
    return Reading(
        lag=lag_of(given["lag"]),
        years=span(given["years"]),
        where=conditions(given["where"]),
        covariates=covariates,
        keep_assumed=given.get("keep_assumed", False),
        **{name: given[name] for name in ("zeros", "year", "ssb", "recruits", "sheet", "decimal")},
    )


def stocks_of(
    file: str | None, example: bool, by: str | None, reading: "Reading", climate: Text = None
) -> "tuple[StockRows, dict[Any, Any]]":
    """The input, and each stock or its error. A lone stock is called None."""
    from hmjax.cli import remedies
    from hmjax.io.climate import climate_of, climate_table
    from hmjax.io.example import EXAMPLE_NAME, recruitment_example
    from hmjax.io.recruitment import StockRows
    from hmjax.io.tables.files import that_apply
    from hmjax.io.tables.groups import each_series

    table, other = table_of(file, example, reading, recruitment_example, EXAMPLE_NAME), {}
    if climate is not None:
        if not reading.covariates:
            raise InputError("--climate needs a --covariate, to name its column.")
        wanted = dict.fromkeys(reading.covariates)
        with remedies.of_a_side_file():
            source = climate_table(climate)
            own = that_apply(table, wanted).keys() - that_apply(source, wanted).keys()
            other = {name: climate_of(source, name) for name in wanted if name not in own}
        reading = replace(reading, covariates=[name for name in wanted if name in own])
        table.warnings.extend(f"{climate}: {text}" for text in source.warnings)
    rows = StockRows(table, reading)
    with remedies.offering_by():
        stocks: dict[Any, Any] = {None: rows.whole()} if by is None else each_series(rows, by)
    usable = {name: one for name, one in stocks.items() if not isinstance(one, InputError)}
    return rows, stocks | {name: one.with_covariates(other) for name, one in usable.items()}


def screened(context: Context, series: Mapping[Any, Any]) -> dict[Any, Any]:
    """Each series with its outliers named, and left out unless `--keep-outliers` was given."""
    keep = context.params["keep_outliers"]
    return {
        n: one if isinstance(one, InputError) else one.screened(keep) for n, one in series.items()
    }


def units_of(context: Context, stock: "Stock") -> dict[str, str | None]:
    """The units of SSB and recruits that the user gave, or else the file's."""
    given = context.params
    return {
        "SSB": given["ssb_unit"] or stock.units[0],
        "recruits": given["recruit_unit"] or stock.units[1],
    }


def usage_message(error: Exception) -> str | None:
    """The message of a usage error of Typer's, or None for any other error.

    Those errors have no class that is public in all of Typer's releases.
    """
    return error.format_message() if hasattr(error, "format_message") else None


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def commas(values: Iterable[object]) -> str:
    """A list as it is typed in an option: 1,2,3."""
    return ",".join(map(str, values))


def chain_options(
    initial: str, forbid: Texts, one_way: bool, min_sigma: float, min_years: float
) -> dict[str, Any]:
    """The options on the Markov chain, as the keyword arguments that a regime model takes."""
    return {
        "initial": initial if initial.isalpha() else numbers("--initial", initial, float, "1,0"),
        "forbidden": [tuple(numbers("--forbid", step, int, "2-1", "-")) for step in forbid or []],
        "one_way": one_way,
        "min_sigma": min_sigma,
        "min_years": min_years,
    }


def numbers(name: str, text: str, kind: type, like: str, between: str = ",") -> list[Any]:
    """The value of the option `name` as a list of `kind`. A refusal shows the example `like`."""
    try:
        return [kind(part) for part in text.split(between)]
    except ValueError:
        raise InputError(f"{name} takes numbers, such as {like}; got {text!r}.") from None


def span(
    text: str | None, name: str = "--years", like: str = "1962-2017"
) -> tuple[int, int] | None:
    """`1962-2017` as (first, last). An open end is a million, beyond any year or age."""
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,6})?[-:](\d{1,6})?", text.strip())
    first, last = (int(match[1] or -(10**6)), int(match[2] or 10**6)) if match else (1, 0)
    if first > last:
        raise InputError(f"{name} takes a span such as {like}, with either end open; got {text!r}.")
    return first, last


def lag_of(text: str | None) -> int | str | None:
    if text is None or text == "age":
        return text
    if not re.fullmatch(r"[+-]?[0-9]{1,6}", text.strip()):
        raise InputError(f"--lag takes a number of years, or the word age; got {text!r}.")
    return int(text)


def conditions(texts: list[str] | None, flag: str = "--where") -> dict[str, str]:
    """`stock=cod` as a column and its value."""
    pairs = [text.partition("=") for text in texts or []]
    for name, equals, _ in pairs:
        if not equals or [other for other, _, _ in pairs].count(name) > 1:
            raise InputError(f"{flag} takes NAME=VALUE, once for each name; got {name!r}.")
    return {name: value for name, _, value in pairs}


def lagged(texts: list[str] | None) -> list[tuple[str, int]]:
    """`sst` or `sst:2` as a column and its lag."""
    matches = ((text, re.fullmatch(r"(.+):(-?\d{1,6})", text)) for text in texts or [])
    return [(match[1], int(match[2])) if match else (text, 0) for text, match in matches]


def lags_to_try(covariates: Texts, lags: Text) -> dict[str, Any]:
    """By covariate: its own lags, or those of `--lags`, or None for the usual ones."""
    if lags and not covariates:
        raise InputError("--lags needs a --covariate.")
    usual = None if lags is None else numbers("--lags", lags, int, "0,1,2")
    tried: dict[str, Any] = {}
    for text, (name, own) in zip(covariates or [], lagged(covariates), strict=True):
        tried[name] = usual if text == name else [*(tried.get(name) or []), own]
    return tried


def assignments(name: str, texts: list[str] | None) -> dict[str, list[float]]:
    """`sst=1.5,2` as a name and its values."""
    pairs = [text.rpartition("=") for text in texts or []]
    return {key: numbers(name, values, float, "sst=1.5,2") for key, _, values in pairs}
