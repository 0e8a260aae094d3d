"""`hmjax recruitment`."""

import re
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Json, Seed, progress_bar, tell
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.io.recruitment import Reading, Stock
    from hmjax.markov.selection import Comparison


def _option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text)


def recruitment(
    file: Annotated[str | None, Argument(help="A CSV file with year, ssb and recruits.")] = None,
    example: Annotated[bool, Option("--example", help="Use a simulated stock.")] = False,
    lag: Annotated[int, _option("N", "Pair SSB of year t with recruits of year t + N.")] = 0,
    years: Annotated[str | None, _option("FIRST-LAST", "Fit only these years.")] = None,
    by: Annotated[str | None, _option("COLUMN", "Fit each stock that this column names.")] = None,
    year: Annotated[str | None, _option("COLUMN", "The column of years.")] = None,
    ssb: Annotated[str | None, _option("COLUMN", "The column of spawning biomass.")] = None,
    recruits: Annotated[str | None, _option("COLUMN", "The column of recruits.")] = None,
    zeros: Annotated[str, _option("error|missing", "What a zero means.")] = "error",
    curve: Annotated[
        str, _option("NAME", "beverton-holt, ricker, shepherd or hockey-stick.")
    ] = "beverton-holt",
    errors: Annotated[str, _option("NAME", "lognormal or gamma.")] = "lognormal",
    regimes: Annotated[str, _option("LIST", "The numbers of regimes to compare.")] = "1,2,3",
    switching: Annotated[
        str | None, _option("LIST", "The parameters that switch, such as alpha,sigma; or all.")
    ] = None,
    initial: Annotated[
        str, _option("NAME", "The first year's regime: free, stationary, or such as 1,0.")
    ] = "free",
    min_sigma: Annotated[float, _option("X", "The floor of sigma.")] = 0.01,
    min_years: Annotated[float, _option("X", "The fewest years that make a regime.")] = 4.5,
    starts: Annotated[int | None, _option("N", "Starts a fit; else 256 or 512.")] = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Did this stock's productivity shift, and when?"""
    from hmjax.io.recruitment import Reading

    counts = _numbers("--regimes", regimes, int, "1,2,3")
    first_year = initial if initial.isalpha() else _numbers("--initial", initial, float, "1,0")
    reading = Reading(lag, _span(years), zeros, year, ssb, recruits)
    source, stocks = _read(file, example, by, reading)

    start_jax()
    from hmjax.fisheries.recruitment import Recruitment

    model = Recruitment(
        curve,
        max(counts),
        errors=errors,
        switching=None if switching in (None, "all") else re.split(r"\s*,\s*", switching or ""),
        initial=first_year,
        min_sigma=min_sigma,
        min_years=min_years,
    )
    usable = {name: stock for name, stock in stocks.items() if not isinstance(stock, InputError)}
    with progress_bar("Fitting") as progress:
        compared = model.compare_many(usable, counts, starts=starts, seed=seed, progress=progress)
    results: dict[Any, Comparison | str] = {name: str(stock) for name, stock in stocks.items()}
    for name, comparison in compared.items():
        reason = f"{source}: {next(iter(comparison.left_out.values()), '')}"
        results[name] = comparison if comparison.fits else reason

    description = f"Curve {curve}, {errors} errors" + (f", lag {lag}" if lag else "")
    if model.shared:
        description += f"; the same in every regime: {', '.join(sorted(model.shared))}"
    _print(results, source, description, json=json, simulated=example)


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


def _print(
    results: "dict[Any, Comparison | str]", source: str, model: str, *, json: bool, simulated: bool
) -> None:
    from hmjax.report.comparison import comparison_text, overview_text
    from hmjax.report.records import comparison_record, json_line

    alone = results.get(None)
    if isinstance(alone, str):
        raise InputError(alone)
    if json:
        for name, result in results.items():
            if isinstance(result, str):
                print(json_line({"series": name, "error": result}))
            else:
                print(json_line(comparison_record(name, result) | {"simulated": simulated}))
    else:
        print(
            overview_text(model, results)
            if alone is None
            else comparison_text(source, model, alone)
        )
    for name, result in results.items():
        for warning in [] if isinstance(result, str) else result.warnings:
            tell(f"Warning{'' if name is None else f' ({name})'}: {warning}")


def _numbers(option: str, text: str, kind: type, like: str) -> list[Any]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{option} takes numbers with commas between, such as {like}; got {text!r}."
        ) from None


def _span(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,6})?[-:](\d{1,6})?", text.strip())
    first, last = (int(match[1] or -(10**6)), int(match[2] or 10**6)) if match else (1, 0)
    if first > last:
        raise InputError(f"--years takes a span, such as 1962-2017, 1962- or -2017; got {text!r}.")
    return first, last
