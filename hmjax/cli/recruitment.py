"""`hmjax recruitment`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from hmjax.cli.follow_up import FollowUp
from hmjax.cli.options import assignments, conditions, lag_of, lagged, numbers, option, span
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Null, Out, Seed, progress_bar, tell
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.fisheries.recruitment import Recruitment
    from hmjax.io.recruitment import Reading, Stock, StockRows
    from hmjax.markov.comparison import Comparison
    from hmjax.markov.selection import Selection

Text = str | None
Texts = list[str] | None


def recruitment(
    context: Context,
    file: Annotated[Text, Argument(help="Years, SSB and recruits; - for standard input.")] = None,
    example: Annotated[bool, Option("--example", help="Use a simulated stock.")] = False,
    lag: Annotated[Text, option("N|age", "Pair SSB of year t with recruits of t + N.")] = None,
    years: Annotated[Text, option("FIRST-LAST", "Fit only these years.")] = None,
    by: Annotated[Text, option("COLUMN", "Fit each stock that this column names.")] = None,
    shared: Annotated[bool, Option("--shared", help="The stocks share one regime path.")] = False,
    where: Annotated[Texts, option("COLUMN=VALUE", "Use only the rows that match.")] = None,
    sheet: Annotated[Text, option("NAME", "The sheet of a workbook, or its number.")] = None,
    decimal: Annotated[Text, option("point|comma", "The decimal mark, if in doubt.")] = None,
    year: Annotated[Text, option("COLUMN", "The column of years.")] = None,
    ssb: Annotated[Text, option("COLUMN", "The column of spawning biomass.")] = None,
    recruits: Annotated[Text, option("COLUMN", "The column of recruits.")] = None,
    zeros: Annotated[str, option("error|missing", "What a zero means.")] = "error",
    curve: Annotated[
        str, option("NAME", "beverton-holt, ricker, shepherd or hockey-stick.")
    ] = "beverton-holt",
    errors: Annotated[str, option("NAME", "lognormal or gamma.")] = "lognormal",
    autocorrelated: Annotated[
        bool, Option("--autocorrelated", help="AR(1) errors in every model.")
    ] = False,
    regimes: Annotated[str, option("LIST", "The numbers of regimes to compare.")] = "1,2,3",
    switching: Annotated[Text, option("LIST", "The parameters that switch: alpha,sigma.")] = None,
    initial: Annotated[str, option("NAME", "The first regime: free, stationary, or 1,0.")] = "free",
    covariate: Annotated[Texts, option("COLUMN[:LAG]", "Acts on log recruitment.")] = None,
    transition_covariate: Annotated[Texts, option("COLUMN[:LAG]", "Acts on the shifts.")] = None,
    forbid: Annotated[Texts, option("FROM-TO", "A step that cannot happen, such as 2-1.")] = None,
    one_way: Annotated[bool, Option("--one-way", help="No regime ever returns.")] = False,
    min_sigma: Annotated[float, option("X", "The floor of sigma.")] = 0.01,
    min_years: Annotated[float, option("X", "The fewest years that make a regime.")] = 4.5,
    bootstrap: Annotated[int, option("N", "The most replicates of a test; 0 for AICc.")] = 199,
    null: Null = "independent",
    intervals: Annotated[str, option("NAME", "wald, profile or bootstrap.")] = "wald",
    residuals: Annotated[bool, Option("--residuals", help="List the residuals.")] = False,
    retrospective: Annotated[
        bool, Option("--retrospective", help="When could each shift be seen?")
    ] = False,
    decode: Annotated[Text, option("FILE", "Decode newer data without fitting again.")] = None,
    forecast: Annotated[int, option("YEARS", "Forecast the regimes.")] = 0,
    at_ssb: Annotated[Text, option("LIST", "Forecast recruits too, at this SSB.")] = None,
    at_covariate: Annotated[Texts, option("NAME=LIST", "A covariate in those years.")] = None,
    observe: Annotated[float | None, option("RECRUITS", "Update next year's regime.")] = None,
    starts: Annotated[int | None, option("N", "Starts a fit; else 512.")] = None,
    seed: Seed = 0,
    json: Json = False,
    out: Out = None,
) -> None:
    """Did this stock's productivity shift, when, and how sure can one be?"""
    from hmjax.io.recruitment import Reading

    counts = numbers("--regimes", regimes, int, "1,2,3")
    on_curve, on_chain = lagged(covariate), lagged(transition_covariate)
    reading = Reading(
        lag=lag_of(lag),
        years=span(years),
        zeros=zeros,
        year=year,
        ssb=ssb,
        recruits=recruits,
        covariates=[column for column, _ in on_curve + on_chain],
        sheet=sheet,
        decimal=decimal,
        where=conditions(where),
    )
    rows, stocks = _read(file, example, by, reading)
    source, doubts = rows.table.source, rows.table.warnings
    usable = {name: s for name, s in stocks.items() if not isinstance(s, InputError)}
    notes = {name: list(stock.notes) for name, stock in usable.items()}
    warnings = {name: list(stock.warnings) for name, stock in usable.items()}
    if shared and by is None:
        raise InputError("--shared needs --by, to name the column of stocks.")
    if by is not None and (decode or at_ssb):
        raise InputError("--decode and --at-ssb are for one stock. Leave out --by.")
    newer = None
    if decode:
        newer_rows = _read(decode, False, None, replace(reading, years=None))[0]
        newer = newer_rows.whole()
        own = [*newer_rows.table.warnings, *newer.warnings]
        doubts += [f"{decode}: {text}" for text in own if text not in warnings[None]]
    future = numbers("--at-ssb", at_ssb, float, "20000") if at_ssb else None
    climate = assignments("--at-covariate", at_covariate)
    then = FollowUp(intervals, residuals, retrospective, forecast, future, climate, observe, newer)
    to = Destination(context, [file, decode])

    start_jax()
    from hmjax.cli import results
    from hmjax.fisheries.recruitment import Recruitment
    from hmjax.markov.selection import Selection

    model = Recruitment(
        curve,
        max(counts),
        errors=errors,
        autocorrelated=autocorrelated,
        switching=None if switching is None else [name.strip() for name in switching.split(",")],
        initial=initial if initial.isalpha() else numbers("--initial", initial, float, "1,0"),
        covariates=on_curve,
        transition_covariates=on_chain,
        forbidden=[tuple(numbers("--forbid", step, int, "2-1", "-")) for step in forbid or []],
        one_way=one_way,
        min_sigma=min_sigma,
        min_years=min_years,
    )
    if unknown := sorted(set(climate) - {one.name for one in model.every_covariate}):
        raise InputError(f"--at-covariate names {unknown[0]!r}, which the model does not have.")
    how = Selection(bootstrap, null, starts, seed)
    if shared:
        notes = {None: [f"{name}: {text}" for name in notes for text in notes[name]]}
        warnings = {None: [f"{name}: {text}" for name in warnings for text in warnings[name]]}
    warnings[None] = doubts + warnings.get(None, [])
    for warning in warnings[None]:  # before the wait, since it may call for another run
        tell(f"Warning: {warning}")
    compared = _compare(model, source, stocks, shared, counts, how)
    lags = sorted({stock.lag for stock in usable.values()})
    description = f"Curve {curve}, {errors} errors"
    if any(lags):
        description += f", lag {lags[0]}" if len(lags) == 1 else ", each stock's own lag"
    if model.shared:
        description += f"; the same in every regime: {', '.join(sorted(model.shared))}"
    if shared:
        description += f"; {len(stocks)} stocks on one path of regimes"
    setting = [description] if example else [description, " ".join(rows.table.notes)]
    record = {"simulated": example, "columns": rows.columns}
    title = source.replace(file, Path(file).name, 1) if file else source
    results.deliver(
        compared, results.Context(title, setting, record, notes, warnings), then, how, to
    )


def _read(
    file: str | None, example: bool, by: str | None, reading: "Reading"
) -> "tuple[StockRows, dict[Any, Stock | InputError]]":
    """The input, and its stocks. A lone stock is called None."""
    from hmjax.io.example import EXAMPLE_NAME, recruitment_example
    from hmjax.io.files import read_table
    from hmjax.io.groups import each_series
    from hmjax.io.recruitment import StockRows
    from hmjax.io.table import Table

    if (file is None) != example:
        raise InputError("Give either a FILE or --example.")
    if file is None:
        rows = StockRows(Table.of(recruitment_example(), EXAMPLE_NAME), reading)
    else:
        rows = StockRows(read_table(file, reading, reading.score), reading)
    return rows, {None: rows.whole()} if by is None else each_series(rows, by)


def _compare(
    model: "Recruitment",
    source: str,
    stocks: "dict[Any, Stock | InputError]",
    shared: bool,
    counts: list[int],
    how: "Selection",
) -> "dict[Any, Comparison | str]":
    """Each stock's comparison, or why it has none. Stocks on one path are one, called None."""
    usable = {}
    results: dict[Any, Any] = dict.fromkeys(stocks)
    for name, stock in stocks.items():
        try:
            if isinstance(stock, InputError):
                raise stock
            if not shared:
                model.rows_of(stock)
            usable[name] = stock
        except InputError as error:
            results[name] = str(error) if error is stock else f"{source}: {error}"
            if shared:
                raise
    with progress_bar("Fitting", "Testing") as progress:
        compared: dict[Any, Comparison]
        if shared:
            results = compared = {
                None: model.compare(usable, counts, progress=progress, **vars(how))
            }
        else:
            compared = model.compare_many(usable, counts, progress=progress, **vars(how))
    for name, comparison in compared.items():
        results[name] = comparison if comparison.fits else f"{source}: {comparison.left_out[0][1]}"
    return results
