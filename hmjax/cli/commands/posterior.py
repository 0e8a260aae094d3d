"""`hmjax posterior`."""

import warnings
from dataclasses import replace
from typing import Annotated

from typer import Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.options import Text, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, title_of, warn_of
from hmjax.errors import InputError, InputWarning, choice, real_number, whole_number

_REGIMES = o.commas(defaults.POSTERIOR_COMMAND_REGIMES)


def posterior(
    context: Context,
    file: o.StockFile = None,
    example: o.Example = False,
    lag: o.Lag = None,
    years: o.Years = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    ssb: o.Ssb = None,
    recruits: o.Recruits = None,
    zeros: o.Zeros = defaults.ZEROS,
    curve: o.Curve = defaults.POSTERIOR_COMMAND_CURVE,
    errors: o.Errors = defaults.RECRUITMENT_ERRORS,
    regimes: o.Regimes = _REGIMES,
    priors: Annotated[
        str, option("weak|munch", "Free of units, or the paper's.")
    ] = defaults.PRIORS,
    at_ssb: Annotated[Text, option("LIST", "Predict recruits here; else at the last.")] = None,
    observe: Annotated[float | None, option("RECRUITS", "Update next year's regime.")] = None,
    chains: Annotated[int, option("N", "For each model.")] = defaults.REGIME_CHAINS,
    draws: Annotated[int, option("N", "Kept from each chain.")] = defaults.REGIME_DRAWS,
    warmup: Annotated[int, option("N", "Steps that tune a chain.")] = defaults.WARMUP,
    target_accept: Annotated[
        float, option("X", "Raise it if draws diverge.")
    ] = defaults.REGIME_TARGET_ACCEPT,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
) -> None:
    """Regimes of recruitment by Bayesian inference, with the error in the fit carried through."""
    counts = sorted(
        {whole_number("--regimes", k, 1, 5) for k in o.numbers("--regimes", regimes, int, "1,2")}
    )
    choice("priors", priors, dict.fromkeys(["weak", "munch"]))
    rows, stocks = o.stocks_of(file, example, None, o.stock_reading(context))
    stock = stocks[None]
    at = o.numbers("--at-ssb", at_ssb, float, "20000") if at_ssb else [stock.next_ssb]
    for name, values in (("--at-ssb", at), ("--observe", [] if observe is None else [observe])):
        for value in values:
            real_number(name, value, 1e-30, 1e30)
    if observe is not None and counts == [1]:
        raise InputError("--observe needs a model with several regimes.")
    to, doubts = Destination(context, [file]), [*rows.table.warnings, *stock.warnings]
    warn_of(doubts)

    start_jax()
    from hmjax.fisheries.recruitment.model import Recruitment
    from hmjax.fisheries.recruitment.priors import with_prior
    from hmjax.report.topics.posterior import Posteriors

    models, fits = [Recruitment(curve, count, errors=errors) for count in counts], {}
    for model in models:
        with_prior(model, priors)
    how = {
        name: to.settings[name] for name in ("chains", "draws", "warmup", "target_accept", "seed")
    }
    stages = [f"Sampling {count} regime{'s' * (count > 1)}" for count in counts]
    with (
        progress_bar(*stages) as progress,
        warnings.catch_warnings(action="ignore", category=InputWarning),
    ):
        for done, model in enumerate(models):
            note = lambda share, done=done: progress(done + share)  # noqa: E731
            fits[model.regimes] = model.sample(stock, priors=priors, progress=note, **how)
            note(1)
    found = Posteriors(fits, at, observe)
    warn_of(found.warnings)
    title = f"{title_of(rows.table, file, title)}: {stock.years[0]}-{stock.years[-1]}"
    notes = [*rows.table.notes, *stock.notes] if file else []
    document = found.document(title, [f"Curve {curve}, {errors} errors, {priors} priors", *notes])
    document = replace(
        document, warnings=[*doubts, *found.warnings], units=o.units_of(context, stock)
    )
    more = {"notes": notes, "warnings": document.warnings, "simulated": example}
    to.deliver(found.record() | more, document, found.tables, found.shown)
