"""`hmjax edm`."""

from typing import Annotated, Any

from typer import Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.each_stock import run_on_each
from hmjax.cli.options import Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed
from hmjax.errors import whole_number


def edm(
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
            "Test whether this column drives recruitment, as SSB is tested. Repeat it for more.",
        ),
    ] = None,
    lags: o.Lags = None,
    climate: o.Climate = None,
    levels: Annotated[
        bool,
        Option(
            "--levels",
            help="Analyse the values themselves, and not their changes from year to year.",
        ),
    ] = False,
    surrogates: Annotated[
        int, option("N", "Test against N random series that have the same spectrum as the data.")
    ] = defaults.SURROGATES,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    device: o.Device = None,
) -> None:
    """Is this stock's recruitment nonlinear, and what drives it?

    This is empirical dynamic modelling, which assumes no stock-recruit curve. It tests the recruits
    for nonlinear dynamics, and tests SSB and each covariate as drivers by cross mapping.
    """
    whole_number("--surrogates", surrogates, 19, 100_000)
    tried = o.lags_to_try(covariate, lags)
    rows, stocks = o.stocks_of(file, example, by, o.stock_reading(context, [*tried]), climate)
    stocks = o.screened(context, stocks)
    to = Destination(context, [file, climate])

    start_jax()
    import numpy as np
    import pandas as pd

    from hmjax.fisheries.edm.evidence import dynamics
    from hmjax.report.analysis import StockAnalysis
    from hmjax.report.topics.rivals import dynamics_analysis
    from hmjax.studies.skill.folds import lagged_covariates

    quantity = "log recruits" if levels else "yearly changes in log recruits"

    def analyse(stock: Any, progress: Any) -> StockAnalysis:
        def prepared(values: Any) -> pd.Series:
            by_year = pd.Series(values, pd.Index(stock.years, name="year"))
            # An embedding can have no gap, so an outlier gives way to its neighbours' mean.
            left_out = [one.year + stock.lag * (one.quantity == "SSB") for one in stock.outliers]
            by_year = by_year.mask(
                by_year.index.isin(left_out) & by_year.isna(), by_year.interpolate()
            )
            return by_year if levels else by_year.diff()

        known = prepared(np.log(stock.recruits)).dropna()
        runs = known.groupby(known.index - np.arange(len(known)))
        series = max((run for _, run in runs), key=len, default=known)
        drivers = {"ssb": {0: prepared(np.log(stock.ssb))[series.index]}}
        for one, values in lagged_covariates(stock, tried).items():
            drivers.setdefault(one.column, {})[one.lag] = prepared(values)[series.index]
        found = dynamics_analysis(dynamics(series, drivers, surrogates, seed), quantity)
        if len(series) < len(known):
            found.lead.append(
                f"Only {series.index[0]}-{series.index[-1]} is used: the longest run with no gap."
            )
        return found

    run_on_each(context, to, rows, stocks, analyse, f"Of {quantity}")
