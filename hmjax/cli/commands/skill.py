"""`hmjax skill`."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.each_stock import MOST_PLOTTED
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, title_of, warn_of
from hmjax.errors import InputError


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
    to, common = Destination(context, [file, climate]), rows.table.warnings
    warn_of(common)

    start_jax()
    from hmjax.report.records import json_line
    from hmjax.report.topics import skill as report
    from hmjax.studies.skill.folds import Scheme
    from hmjax.studies.skill.scoring import Plan, checked_models, skills

    how = Scheme(scheme=scheme, train_years=train_years, ahead=ahead, repeats=repeats, seed=seed)
    names = checked_models(None if models is None else o.names(models), bool(tried))
    plans: dict[Any, Plan] = {}
    results: dict[Any, Any] = {name: str(stock) for name, stock in stocks.items()}
    for name, stock in stocks.items():
        try:
            plans |= {} if isinstance(stock, InputError) else {name: Plan.of(stock, tried, how)}
        except InputError as error:
            results[name] = f"{rows.table.source}: {error}"
    if by is None and not plans:
        raise InputError(results[None])
    with progress_bar("Fitting the folds") as progress:
        results |= skills(plans, names, how, progress)

    title, setting = (
        title_of(rows.table, file, title),
        rows.table.notes if file else [],
    )
    records, documents = [], {}
    for name, result in results.items():
        if isinstance(result, str):
            records.append({"series": name, "error": result})
            continue
        notes, doubts = (
            [*stocks[name].notes, *result.notes],
            [*stocks[name].warnings, *result.warnings],
        )
        document = report.skill_document(name or title, notes if by else [*setting, *notes], result)
        units = o.units_of(context, stocks[name])
        documents[name] = replace(
            document, warnings=doubts if by else [*common, *doubts], units=units
        )
        more = {"notes": notes, "warnings": [*common, *doubts], "simulated": example}
        records.append({"series": name} | report.skill_record(result) | more)
        warn_of(
            f"{name}: {text}" if by else text for text in doubts if not by or text != report.LEAK
        )
    if by is None:
        return to.deliver(
            records[0], documents[None], lambda: report.skill_tables(results[None]), results[None]
        )
    overview = report.overview_document(title, setting, how, results)
    warn_of(overview.warnings)
    to.show("\n".join(map(json_line, records)) if json else overview.text())
    if to.folder is not None:
        from hmjax.report.output import Output
        from hmjax.report.plots.catalogue import usual_plots

        members = [
            Output(
                one,
                report.skill_tables(results[name]),
                usual_plots(results[name] if len(documents) <= MOST_PLOTTED else None),
            )
            for name, one in documents.items()
        ]
        to.save(records, Output(replace(overview, warnings=[*common, *overview.warnings])), members)
