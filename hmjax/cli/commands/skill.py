"""`hmjax skill`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.each_stock import MOST_PLOTTED
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, title_of, warn_of
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.io.recruitment import Stock
    from hmjax.io.tables.table import Table
    from hmjax.studies.skill.folds import Scheme
    from hmjax.studies.skill.scoring import Skill


def skill(
    context: Context,
    file: o.StockFile = None,
    example: o.Example = False,
    lag: o.Lag = None,
    years: o.Years = None,
    by: o.By = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    ssb: o.Ssb = None,
    recruits: o.Recruits = None,
    zeros: o.Zeros = defaults.ZEROS,
    covariate: Annotated[
        Texts,
        option(
            "COLUMN[:LAG]",
            "Test whether this column, LAG years earlier, improves the forecasts. Repeat it "
            "for more, and each set of training years picks one.",
        ),
    ] = None,
    lags: o.Lags = None,
    climate: o.Climate = None,
    models: Annotated[
        Text,
        option(
            "LIST",
            "Compare only some of mean, last-year, ricker, ar1, time-varying, regimes, cusp, "
            "simplex and averaged. A name such as ricker-climate adds the covariate.",
        ),
    ] = None,
    scheme: Annotated[
        str,
        option(
            "future|five-fold",
            "With future, forecast each year from earlier years alone. five-fold holds out "
            "random fifths, so it trains on later years too, which flatters the models.",
        ),
    ] = defaults.SKILL_SCHEME,
    train_years: Annotated[
        int, option("N", "Train on N years before the first forecast.")
    ] = defaults.SKILL_TRAIN_YEARS,
    ahead: Annotated[
        int, option("YEARS", "Forecast this many years after the last training year.")
    ] = defaults.SKILL_AHEAD,
    repeats: Annotated[
        int, option("N", "With --scheme five-fold, split the years at random N times.")
    ] = defaults.SKILL_REPEATS,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
) -> None:
    """Which model forecasts this stock's recruitment best?

    Every model forecasts the log recruits of the same years, which are held out of its fit. The
    output has each model's error, and says which are clearly worse than the best.
    """
    tried = o.lags_to_try(covariate, lags)
    rows, stocks = o.stocks_of(file, example, by, o.stock_reading(context, [*tried]), climate)
    to = Destination(context, [file, climate])
    warn_of(rows.table.warnings)

    start_jax()
    from hmjax.studies.skill.folds import Scheme
    from hmjax.studies.skill.scoring import checked_models

    how = Scheme(scheme=scheme, train_years=train_years, ahead=ahead, repeats=repeats, seed=seed)
    names = checked_models(None if models is None else o.names(models), bool(tried))
    results = _scored(stocks, tried, names, how, rows.table.source)
    if by is None:
        _deliver_one(context, to, rows.table, stocks[None], results[None])
    else:
        _deliver_many(context, to, rows.table, stocks, results, how)


def _scored(
    stocks: "Mapping[Any, Stock | InputError]",
    lags: Mapping[str, Any],
    models: list[str],
    how: "Scheme",
    source: str,
) -> "dict[Any, Skill | str]":
    """Each stock's scores, or why it has none.

    The folds of all stocks are fitted in shared batches, where `run_on_each` would take the stocks
    in turn.
    """
    from hmjax.studies.skill.scoring import Plan, skills

    plans: dict[Any, Plan] = {}
    faults: dict[Any, str] = {}
    for name, stock in stocks.items():
        if isinstance(stock, InputError):
            faults[name] = str(stock)
            continue
        try:
            plans[name] = Plan.of(stock, lags, how)
        except InputError as error:
            faults[name] = f"{source}: {error}"
    if None in faults:
        raise InputError(faults[None])
    with progress_bar("Fitting the folds") as progress:
        scores = skills(plans, models, how, progress)
    return {name: scores.get(name) or faults[name] for name in stocks}


def _deliver_one(
    context: Context, to: Destination, table: "Table", stock: "Stock", result: Any
) -> None:
    from hmjax.report.topics.skill import skill_document, skill_tables

    title, setting = _title_and_setting(context, table)
    record = _record(context, table, None, stock, result)
    document = skill_document(title, [*setting, *record["notes"]], result)
    document = replace(document, warnings=record["warnings"], units=o.units_of(context, stock))
    warn_of([*stock.warnings, *result.warnings])
    to.deliver(record, document, lambda: skill_tables(result), result)


def _deliver_many(
    context: Context,
    to: Destination,
    table: "Table",
    stocks: Mapping[str, Any],
    results: "Mapping[str, Skill | str]",
    how: "Scheme",
) -> None:
    """Print an overview that sets the stocks side by side, and save a chapter for each."""
    from hmjax.report.records import json_line
    from hmjax.report.topics.skill import LEAK, overview_document, skill_document, skill_tables

    records, chapters = [], []
    for name, result in results.items():
        if isinstance(result, str):
            records.append({"series": name, "error": result})
            continue
        stock = stocks[name]
        records.append(record := _record(context, table, name, stock, result))
        doubts = [*stock.warnings, *result.warnings]
        warn_of(f"{name}: {text}" for text in doubts if text != LEAK)  # the overview has that once
        document = skill_document(name, record["notes"], result)
        document = replace(document, warnings=doubts, units=o.units_of(context, stock))
        chapters.append((document, result))

    overview = overview_document(*_title_and_setting(context, table), how, results)
    warn_of(overview.warnings)
    to.show("\n".join(map(json_line, records)) if to.json else overview.text())
    if to.folder is not None:
        from hmjax.report.output import Output
        from hmjax.report.plots.catalogue import usual_plots

        is_plotted = len(chapters) <= MOST_PLOTTED
        members = [
            Output(document, skill_tables(result), usual_plots(result) if is_plotted else {})
            for document, result in chapters
        ]
        main = Output(replace(overview, warnings=[*table.warnings, *overview.warnings]))
        to.save(records, main, members)


def _title_and_setting(context: Context, table: "Table") -> tuple[str, list[str]]:
    """The report's title, and the notes on how the file was read. The example has no notes."""
    file = context.params["file"]
    return title_of(table, file, context.params["title"]), table.notes if file else []


def _record(
    context: Context, table: "Table", name: str | None, stock: "Stock", result: "Skill"
) -> dict[str, Any]:
    """One stock's line of JSON."""
    from hmjax.report.topics.skill import skill_record

    return {
        "series": name,
        **skill_record(result),
        "notes": [*stock.notes, *result.notes],
        "warnings": [*table.warnings, *stock.warnings, *result.warnings],
        "simulated": context.params["example"],
    }
