"""`hmjax recruitment`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hmjax.cli.follow_up import FollowUp
from hmjax.cli.options import assignments, lagged, numbers, option, span
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Json, Null, Seed, progress_bar, tell
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.fisheries.recruitment import Recruitment
    from hmjax.io.recruitment import Reading, Stock
    from hmjax.markov.comparison import Comparison
    from hmjax.markov.selection import Selection

Text = str | None
Texts = list[str] | None


def recruitment(
    file: Annotated[Text, Argument(help="A CSV file with year, ssb and recruits.")] = None,
    example: Annotated[bool, Option("--example", help="Use a simulated stock.")] = False,
    lag: Annotated[int, option("N", "Pair SSB of year t with recruits of year t + N.")] = 0,
    years: Annotated[Text, option("FIRST-LAST", "Fit only these years.")] = None,
    by: Annotated[Text, option("COLUMN", "Fit each stock that this column names.")] = None,
    shared: Annotated[bool, Option("--shared", help="The stocks share one regime path.")] = False,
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
) -> None:
    """Did this stock's productivity shift, when, and how sure can one be?"""
    from hmjax.io.recruitment import Reading

    counts = numbers("--regimes", regimes, int, "1,2,3")
    on_curve, on_chain = lagged(covariate), lagged(transition_covariate)
    columns = year, ssb, recruits, [column for column, _ in on_curve + on_chain]
    source, stocks = _read(file, example, by, Reading(lag, span(years), zeros, *columns))
    if shared and by is None:
        raise InputError("--shared needs --by, to name the column of stocks.")
    if by is not None and (decode or at_ssb):
        raise InputError("--decode and --at-ssb are for one stock. Leave out --by.")
    newer = (
        _read(decode, False, None, Reading(lag, None, zeros, *columns))[1][None] if decode else None
    )
    assert not isinstance(newer, InputError)
    future = numbers("--at-ssb", at_ssb, float, "20000") if at_ssb else None
    climate = assignments("--at-covariate", at_covariate)
    then = FollowUp(intervals, residuals, retrospective, forecast, future, climate, observe, newer)

    start_jax()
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
    results = _compare(model, source, stocks, shared, counts, how)
    description = f"Curve {curve}, {errors} errors" + (f", lag {lag}" if lag else "")
    if model.shared:
        description += f"; the same in every regime: {', '.join(sorted(model.shared))}"
    if shared:
        description += f"; {len(stocks)} stocks on one path of regimes"
    _print(results, source, description, then, how, json=json, simulated=example)


def _read(
    file: str | None, example: bool, by: str | None, reading: "Reading"
) -> tuple[str, "dict[Any, Stock | InputError]"]:
    """The input's name, and its stocks. A lone stock is called None."""
    from hmjax.io.example import EXAMPLE_NAME, recruitment_example
    from hmjax.io.recruitment import stock_of, stocks_of
    from hmjax.io.table import read_table

    if (file is None) != example:
        raise InputError("Give either a FILE or --example.")
    source, table = (
        (EXAMPLE_NAME, recruitment_example()) if file is None else (file, read_table(file))
    )
    if by is None:
        return source, {None: stock_of(table, reading, source)}
    return source, stocks_of(table, by, reading, source)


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


def _print(
    results: "dict[Any, Comparison | str]",
    source: str,
    model: str,
    then: FollowUp,
    how: "Selection",
    *,
    json: bool,
    simulated: bool,
) -> None:
    from hmjax.report.comparison import comparison_text, overview_text
    from hmjax.report.records import comparison_record, json_line

    if isinstance(alone := results.get(None), str):
        raise InputError(alone)
    if alone is None and not json:
        print(overview_text(model, results))
    for name, result in results.items():
        if isinstance(result, str):
            if json:
                print(json_line({"series": name, "error": result}))
            continue
        limits, extras = then.limits(result, how.seed), then.extras(result, how)
        if json:
            more = {"simulated": simulated} | {extra.key: extra.records() for extra in extras}
            if limits is not None:
                more[f"{then.intervals}_intervals"] = (
                    limits.rename_axis("name").reset_index().to_dict("records")
                )
            print(json_line(comparison_record(name, result) | more))
        elif alone is not None or extras or limits is not None:
            text = comparison_text(source if name is None else name, model, result, limits)
            print("\n" * (name is not None) + "\n\n".join([text, *(e.text() for e in extras)]))
        for warning in result.warnings:
            tell(f"Warning{'' if name is None else f' ({name})'}: {warning}")
