"""`hmjax recruitment`."""

from dataclasses import replace
from typing import Annotated

from typer import Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.follow_up import FollowUp
from hmjax.cli.options import (
    Text,
    Texts,
    assignments,
    lagged,
    numbers,
    option,
)
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Null, Out, Seed
from hmjax.errors import InputError

_REGIMES = o.commas(defaults.COMPARED_REGIMES)
_POWER_YEARS = o.commas(defaults.POWER_YEARS)


def recruitment(
    context: Context,
    file: o.StockFile = None,
    example: o.Example = False,
    lag: o.Lag = None,
    years: o.Years = None,
    by: o.By = None,
    shared: Annotated[
        bool,
        Option(
            "--shared",
            help="With --by, fit the stocks together, with the same regime in each year.",
        ),
    ] = False,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    ssb: o.Ssb = None,
    recruits: o.Recruits = None,
    zeros: o.Zeros = defaults.ZEROS,
    keep_outliers: o.KeepOutliers = False,
    keep_assumed: o.KeepAssumed = False,
    curve: o.Curve = defaults.CURVE,
    errors: o.Errors = defaults.RECRUITMENT_ERRORS,
    autocorrelated: Annotated[
        bool,
        Option(
            "--autocorrelated",
            help="Give every model autocorrelated, AR(1), errors.",
        ),
    ] = False,
    regimes: o.Regimes = _REGIMES,
    switching: Annotated[
        Text,
        option(
            "LIST",
            "Let only these parameters differ by regime, such as alpha,sigma. By default all do.",
        ),
    ] = None,
    initial: o.Initial = defaults.INITIAL,
    covariate: Annotated[
        Texts,
        option(
            "COLUMN[:LAG]",
            "Let this column act on log recruits, LAG years later. Repeat it for more.",
        ),
    ] = None,
    transition_covariate: Annotated[
        Texts,
        option(
            "COLUMN[:LAG]", "Let this column act on the transition probabilities, LAG years later."
        ),
    ] = None,
    climate: o.Climate = None,
    forbid: o.Forbid = None,
    one_way: o.OneWay = False,
    min_sigma: o.MinSigma = defaults.MIN_SIGMA,
    min_years: o.MinYears = defaults.MIN_YEARS,
    bootstrap: o.Bootstrap = defaults.BOOTSTRAP,
    null: Null = defaults.NULL,
    intervals: o.Intervals = defaults.INTERVALS,
    residuals: o.Residuals = False,
    retrospective: o.Retrospective = False,
    decode: o.Decode = None,
    forecast: o.Forecast = 0,
    at_ssb: Annotated[
        Text,
        option(
            "LIST", "With --forecast, forecast recruits at this SSB. Give one value, or one a year."
        ),
    ] = None,
    at_covariate: Annotated[
        Texts,
        option(
            "NAME=LIST",
            "With --forecast, set a covariate in those years, such as sst=9.5. By default it "
            "is forecast too.",
        ),
    ] = None,
    observe: Annotated[
        float | None,
        option(
            "RECRUITS",
            "With --at-ssb, give next year's regime probabilities if it has this many recruits.",
        ),
    ] = None,
    power: Annotated[
        Text,
        option(
            "LIST",
            "Give the power to detect a new shift that multiplies recruits by each of "
            "these factors, such as 0.5,0.75.",
        ),
    ] = None,
    power_years: Annotated[
        str, option("LIST", "With --power, test at these numbers of years after the shift.")
    ] = _POWER_YEARS,
    starts: Annotated[
        int | None,
        option(
            "N",
            "Fit each model from N starting points. With several regimes, the default is "
            f"{defaults.RECRUITMENT_STARTS}.",
        ),
    ] = None,
    seed: Seed = defaults.SEED,
    details: o.Details = False,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    device: o.Device = None,
) -> None:
    """How far from usual is this stock's productivity, and how much of that will last?

    This gives the outlook for recruits at a given SSB: their recent level, and what to expect in
    the next ten years. It then fits stock-recruit curves whose regimes follow a Markov chain.
    """
    counts = numbers("--regimes", regimes, int, "1,2,3")
    on_curve, on_chain = lagged(covariate), lagged(transition_covariate)
    reading = o.stock_reading(context, [column for column, _ in on_curve + on_chain])
    rows, stocks = o.stocks_of(file, example, by, reading, climate)
    stocks = o.screened(context, stocks)
    usable = {name: s for name, s in stocks.items() if not isinstance(s, InputError)}
    if shared and by is None:
        raise InputError("--shared needs --by, to name the column of stocks.")
    if by is not None and (at_ssb or (decode and not shared)):
        raise InputError("--at-ssb is for one stock, and --decode for one path. Leave out --by.")
    newer = None
    if decode:
        newer_rows, its = o.stocks_of(decode, False, by, replace(reading, years=None), climate)
        for one in (one for one in its.values() if isinstance(one, InputError)):
            raise one
        its = o.screened(context, its)
        newer, said = its.get(None, its), [t for one in usable.values() for t in one.warnings]
        own = [*newer_rows.table.warnings, *(t for one in its.values() for t in one.warnings)]
        rows.table.warnings.extend(f"{decode}: {t}" for t in own if t not in said)
    future = numbers("--at-ssb", at_ssb, float, "20000") if at_ssb else None
    held = assignments("--at-covariate", at_covariate)
    then = FollowUp(intervals, residuals, retrospective, forecast, future, held, observe, newer)
    if power is not None:
        later = numbers("--power-years", power_years, int, "5,10")
        then = replace(then, power=(numbers("--power", power, float, "0.5,2"), later))
    to = Destination(context, [file, decode, climate])

    start_jax()
    from hmjax.cli import results
    from hmjax.fisheries.recruitment.model import Recruitment
    from hmjax.markov.model_selection.selection import Selection

    model = Recruitment(
        curve,
        max(counts),
        errors=errors,
        autocorrelated=autocorrelated,
        switching=None if switching is None else o.names(switching),
        covariates=on_curve,
        transition_covariates=on_chain,
        **o.chain_options(initial, forbid, one_way, min_sigma, min_years),
    )
    if unknown := sorted(set(held) - {one.name for one in model.every_covariate}):
        raise InputError(f"--at-covariate names {unknown[0]!r}, which the model does not have.")
    how = Selection(bootstrap, null, starts, seed)
    lags = sorted({stock.lag for stock in usable.values()})
    description = f"Curve {curve}, {errors} errors"
    if any(lags):
        description += f", lag {lags[0]}" if len(lags) == 1 else ", each stock's own lag"
    if model.shared:
        description += f"; the same in every regime: {', '.join(sorted(model.shared))}"
    if shared:
        description += f"; {len(stocks)} stocks on one path of regimes"
    record = {"columns": rows.columns}
    units = {name: o.units_of(context, one) for name, one in usable.items()}
    about = results.Context.of(
        rows.table, file, title, stocks, description, record, units, together=shared
    )
    results.answer(model, about, stocks, counts, then, how, to, together=shared)
