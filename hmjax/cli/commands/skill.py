"""`hmjax skill`."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.each_stock import (
    MOST_PLOTTED,
    StockReport,
    deliver,
    outlier_sentences,
    plots_for,
    try_each,
)
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, title_of, warn_of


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
    keep_outliers: o.KeepOutliers = False,
    keep_assumed: o.KeepAssumed = False,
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
            "simplex, averaged and outlook. A name such as ricker-climate adds the covariate.",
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
    device: o.Device = None,
) -> None:
    """Which model forecasts this stock's recruitment best?

    Every model forecasts the log recruits of the same years, which are held out of its fit. The
    output has each model's error, and says which are clearly worse than the best.
    """
    tried = o.lags_to_try(covariate, lags)
    rows, stocks = o.stocks_of(file, example, by, o.stock_reading(context, [*tried]), climate)
    stocks = o.screened(context, stocks)
    to = Destination(context, [file, climate])
    warn_of(rows.table.warnings)

    start_jax()
    from hmjax.report.topics.skill import (
        LEAK,
        overview_document,
        skill_document,
        skill_record,
        skill_tables,
    )
    from hmjax.studies.skill.folds import Scheme
    from hmjax.studies.skill.scoring import FoldPlan, Skill, checked_models, skills

    how = Scheme(scheme=scheme, train_years=train_years, ahead=ahead, repeats=repeats, seed=seed)
    names = checked_models(None if models is None else o.names(models), bool(tried))
    table, is_alone = rows.table, by is None
    plans = try_each(stocks, lambda _, stock: FoldPlan.of(stock, tried, how), table.source)
    usable = {name: plan for name, plan in plans.items() if isinstance(plan, FoldPlan)}
    with progress_bar("Fitting the folds") as progress:  # of all stocks, in shared batches
        scores = skills(usable, names, how, progress)
    results = {name: why if isinstance(why, str) else scores[name] for name, why in plans.items()}
    title, setting = title_of(table, file, title), table.notes if file else []

    def report_of(name: Any, result: Skill) -> StockReport:
        stock = stocks[name]
        notes, doubts = [*stock.notes, *result.notes], [*stock.warnings, *result.warnings]
        warnings = [*table.warnings, *doubts]
        common = {"notes": notes, "warnings": warnings, "simulated": example}
        heading, about = (title, [*setting, *notes]) if is_alone else (name, notes)
        document = replace(
            skill_document(heading, about, result),
            warnings=warnings if is_alone else doubts,
            units=o.units_of(context, stock),
        )
        return StockReport(
            {"series": name, **skill_record(result), **common},
            lambda: document,
            lambda: skill_tables(result),
            lambda: plots_for(result) if len(scores) <= MOST_PLOTTED else {},
            [text for text in doubts if is_alone or text != LEAK],  # the overview has that once
        )

    overview = None
    if not is_alone:
        overview = overview_document(title, setting, how, results)
        warn_of(overview.warnings)
        overview = replace(overview, warnings=[*table.warnings, *overview.warnings])
    deliver(to, results, report_of, overview, outlier_sentences(stocks))
