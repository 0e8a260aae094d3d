"""`hmjax posterior`."""

import warnings
from typing import Annotated, Any

from typer import Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.each_stock import run_on_each
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed
from hmjax.errors import InputError, InputWarning, choice, real_number, whole_number

_REGIMES = o.commas(defaults.POSTERIOR_COMMAND_REGIMES)


def posterior(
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
    curve: o.Curve = defaults.POSTERIOR_COMMAND_CURVE,
    errors: o.Errors = defaults.RECRUITMENT_ERRORS,
    regimes: Annotated[
        str, option("LIST", "Sample a model with each of these numbers of regimes, from 1 to 5.")
    ] = _REGIMES,
    priors: Annotated[
        str,
        option(
            "weak|munch",
            "Use weak priors, which suit any units, or those of Munch, Mangel and Kottas.",
        ),
    ] = defaults.PRIORS,
    prior: Annotated[
        Texts,
        option(
            "NAME=FAMILY(A,B)",
            "Replace a weak prior with your own, such as 'sigma=lognormal(0.4,0.3)'. The "
            "families are normal, lognormal, gamma and beta. Repeat it for more.",
        ),
    ] = None,
    autocorrelated: Annotated[
        bool,
        Option(
            "--autocorrelated",
            help="Give every model autocorrelated, AR(1), errors.",
        ),
    ] = False,
    initial: o.Initial = defaults.INITIAL,
    forbid: o.Forbid = None,
    one_way: o.OneWay = False,
    at_ssb: Annotated[
        Text,
        option(
            "LIST",
            "Predict recruits at these values of SSB. The default is that of next year's "
            "parents if it is known, or else the latest.",
        ),
    ] = None,
    observe: Annotated[
        float | None,
        option(
            "RECRUITS", "Give the probabilities of next year's regime if it has this many recruits."
        ),
    ] = None,
    chains: Annotated[
        int, option("N", "Run N chains of the sampler for each model.")
    ] = defaults.REGIME_CHAINS,
    draws: Annotated[int, option("N", "Keep N draws from each chain.")] = defaults.REGIME_DRAWS,
    warmup: Annotated[
        int, option("N", "Tune each chain for N steps before any draw is kept.")
    ] = defaults.WARMUP,
    target_accept: Annotated[
        float, option("X", "Tune the sampler to this acceptance rate. Raise it if draws diverge.")
    ] = defaults.REGIME_TARGET_ACCEPT,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    device: o.Device = None,
) -> None:
    """Which regime was each year in, and what comes next? A Bayesian fit.

    This samples the posterior of stock-recruit curves with regimes, so that its predictions include
    the error in the fit. To test whether there was a shift, use hmjax recruitment.
    """
    counts = sorted(
        {whole_number("--regimes", k, 1, 5) for k in o.numbers("--regimes", regimes, int, "1,2")}
    )
    choice("priors", priors, dict.fromkeys(["weak", "munch"]))
    own = o.conditions(prior, "--prior")
    if own and priors != "weak":
        raise InputError("--prior takes the place of weak priors. Leave out --priors.")
    at = o.numbers("--at-ssb", at_ssb, float, "20000") if at_ssb else []
    for name, values in (("--at-ssb", at), ("--observe", [] if observe is None else [observe])):
        for value in values:
            real_number(name, value, 1e-30, 1e30)
    if observe is not None and counts == [1]:
        raise InputError("--observe needs a model with several regimes.")
    if by is not None and (at or observe is not None):
        raise InputError("--at-ssb and --observe are for one stock. Leave out --by.")
    rows, stocks = o.stocks_of(file, example, by, o.stock_reading(context))
    stocks = o.screened(context, stocks)
    to = Destination(context, [file])

    start_jax()
    from hmjax.fisheries.recruitment.model import Recruitment
    from hmjax.fisheries.recruitment.priors import with_prior
    from hmjax.report.analysis import StockAnalysis
    from hmjax.report.topics.posterior import Posteriors

    chain = o.chain_options(initial, forbid, one_way, defaults.MIN_SIGMA, defaults.MIN_YEARS)
    largest = Recruitment(curve, counts[-1], errors=errors, autocorrelated=autocorrelated, **chain)
    models = [largest.with_regimes(count) for count in counts]
    for model in models:
        with_prior(model, own or priors)
    how = {
        name: to.settings[name] for name in ("chains", "draws", "warmup", "target_accept", "seed")
    }

    def analyse(stock: Any, progress: Any) -> StockAnalysis:
        fits = {}
        for done, model in enumerate(models):

            def note(share: float, done: int = done) -> None:
                progress((done + share) / len(models))

            with warnings.catch_warnings(action="ignore", category=InputWarning):
                fits[model.regimes] = model.sample(
                    stock, priors=own or priors, progress=note, **how
                )
        return Posteriors(fits, at or [stock.next_ssb], observe).analysis()

    setting = f"Curve {curve}, {errors}{' AR(1)' * autocorrelated} errors, {priors} priors"
    setting += "".join(f"; {name} is {text}" for name, text in own.items())
    run_on_each(context, to, rows, stocks, analyse, setting)
