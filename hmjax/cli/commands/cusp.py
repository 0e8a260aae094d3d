"""`hmjax cusp`."""

from typing import Annotated, Any

from typer import Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.each_stock import run_on_each
from hmjax.cli.options import Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed
from hmjax.errors import whole_number


def cusp(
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
            "Let this column, in place of SSB, decide whether there are one or two states. "
            "Its best lag is used, unless you give LAG.",
        ),
    ] = None,
    lags: o.Lags = None,
    climate: o.Climate = None,
    unlogged: Annotated[
        bool, Option("--unlogged", help="Model recruits themselves, and not their logarithm.")
    ] = False,
    bootstrap: Annotated[
        int, option("N", "Simulate N series with no cusp for the test.")
    ] = defaults.BOOTSTRAP,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    device: o.Device = None,
) -> None:
    """Does this stock's recruitment have two stable states?

    This fits the stochastic cusp model, after Sguotti et al. (2020), and tests it against a linear
    model with autocorrelated errors.
    """
    whole_number("--bootstrap", bootstrap, 0, 100_000)
    tried = o.lags_to_try(covariate, lags)
    rows, stocks = o.stocks_of(file, example, by, o.stock_reading(context, [*tried]), climate)
    stocks = o.screened(context, stocks)
    to = Destination(context, [file, climate])

    start_jax()
    import numpy as np
    import pandas as pd

    from hmjax.fisheries.cusp.evidence import cusp_evidence
    from hmjax.io.tables.rows import spans
    from hmjax.report.analysis import StockAnalysis
    from hmjax.report.topics.rivals import cusp_analysis
    from hmjax.studies.skill.folds import lagged_covariates

    state = "recruits" if unlogged else "log recruits"

    def analyse(stock: Any, progress: Any) -> StockAnalysis:
        splitters = {one.name: values for one, values in lagged_covariates(stock, tried).items()}
        values = stock.recruits if unlogged else np.log(stock.recruits)
        frame = pd.DataFrame({"year": stock.years, "ssb": stock.ssb, state: values, **splitters})
        found = cusp_analysis(
            cusp_evidence(frame.dropna(), state, [*splitters] or ["ssb"], bootstrap, seed)
        )
        if lost := {*frame.dropna(subset=state)["year"]} - {*frame.dropna()["year"]}:
            found.lead.append(f"Left out, for lack of the covariate at some lag: {spans(lost)}.")
        return found

    run_on_each(context, to, rows, stocks, analyse, f"The state is {state}, and α follows SSB")
