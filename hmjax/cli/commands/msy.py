"""`hmjax msy`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.commands import msy_inputs
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Out, Seed, progress_bar, title_of, warn_of
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.io.recruitment import Stock

_SPAN = "FIRST-LAST"
_RECENT = str(defaults.MSY_RECENT_YEARS)
_MEASUREMENT_SD = f"{defaults.MSY_MEASUREMENT_SD:g}"
_REGIMES = o.commas(defaults.MSY_REGIMES)
_HORIZON_HELP = f"Of a run. The last {defaults.MSY_KEPT_YEARS} count."


def msy(
    context: Context,
    file: o.StockFile = None,
    example: o.Example = False,
    biology: Annotated[Text, option("FILE", "A table by age, or a folder of tables.")] = None,
    lag: o.Lag = None,
    recruit_age: Annotated[int | None, option("AGE", "Else the file's, or the lag.")] = None,
    years: o.Years = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    ssb: o.Ssb = None,
    recruits: o.Recruits = None,
    zeros: o.Zeros = defaults.ZEROS,
    biology_years: Annotated[Text, option(_SPAN, "The years of biology to average.")] = None,
    biology_where: Annotated[Texts, option("COLUMN=VALUE", "Else as --where.")] = None,
    biology_sheet: o.Sheet = None,
    biology_decimal: o.Decimal = None,
    ages: Annotated[Text, option(_SPAN, "The ages to project.")] = None,
    f_ages: Annotated[Text, option(_SPAN, "F is their mean; else the peak age's.")] = None,
    selectivity: Annotated[Text, option("LIST", "By age, in place of the file's.")] = None,
    plus_group: Annotated[
        bool, Option("--plus-group", help="The last age holds the older.")
    ] = False,
    spawning_time: Annotated[float | None, option("X", "As a share of the year.")] = None,
    weight_scale: Annotated[
        float, option("X", "Makes recruits × weight match SSB.")
    ] = defaults.WEIGHT_SCALE,
    methods: Annotated[Text, option("LIST", "Only some, such as ar1,regime.")] = None,
    recent: Annotated[str, option(f"N|{_SPAN}", "The years of the method recent.")] = _RECENT,
    process: Annotated[
        str, option("ar1|random-walk", "Of time-varying productivity.")
    ] = defaults.MSY_PROCESS,
    measurement_sd: Annotated[str, option("X|estimate", "Of log recruits.")] = _MEASUREMENT_SD,
    bias_correct: Annotated[bool, Option("--bias-correct", help="Noise keeps the mean.")] = False,
    curve: Annotated[Text, option("NAME", f"Of the regimes; else {defaults.CURVE}.")] = None,
    regimes: o.Regimes = _REGIMES,
    bootstrap: o.Bootstrap = defaults.BOOTSTRAP,
    growth: Annotated[Text, option("FILE", "Sizes at age, whose regimes switch too.")] = None,
    regime_biology: Annotated[Texts, option("FILE|years", "Once for each regime.")] = None,
    draws: Annotated[
        int, option("N", "Of parameters, for the regimes' limits.")
    ] = defaults.MSY_DRAWS,
    blim: Annotated[float | None, option("SSB", "Else the hockey stick's corner.")] = None,
    spr: Annotated[float, option("X", "The share of unfished SSB per recruit.")] = defaults.MSY_SPR,
    f_max: Annotated[float, option("F", "The top of the grid of F.")] = defaults.MSY_F_MAX,
    rule: Annotated[Texts, option("RULE", "f=0.2, f=0.1/0.3,trigger=9000 or catch=500.")] = None,
    harvest_years: Annotated[
        int, option("N", "For the rules; 0 for none.")
    ] = defaults.HARVEST_YEARS,
    advice_sd: Annotated[float | None, option("X", "Of log F about its target.")] = None,
    advice_phi: Annotated[
        float, option("X", "That error's autocorrelation.")
    ] = defaults.ADVICE_PHI,
    replicates: Annotated[int, option("N", "Runs at each F.")] = defaults.MSY_REPLICATES,
    horizon: Annotated[int, option("YEARS", _HORIZON_HELP)] = defaults.MSY_HORIZON,
    paths: Annotated[Text, option("LIST", "With --out, save these methods' runs.")] = None,
    salmon: Annotated[bool, Option("--salmon", help="Smsy, Umsy and Sgen; no biology.")] = False,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
) -> None:
    """MSY reference points and harvest rules, when productivity changes."""
    from hmjax.advice.population.history import cohorts_of
    from hmjax.advice.settings import METHODS, checked_methods

    rows, stocks = o.stocks_of(file, example, None, o.stock_reading(context))
    stock, counts = stocks[None], o.numbers("--regimes", regimes, int, "1,2")
    title = f"{title_of(rows.table.source, file)}: {stock.years[0]}-{stock.years[-1]}"
    notes = [*rows.table.notes, *stock.notes] if file else []
    doubts = [*rows.table.warnings, *stock.warnings]
    if salmon:
        msy_inputs.refuse_for_salmon(context)
        return _salmon(Destination(context, [file]), stock, counts, title, notes, doubts)

    names = checked_methods(o.names(methods) if methods is not None else METHODS)
    settings, rules = msy_inputs.settings_of(context), [*map(msy_inputs.rule_of, rule or [])]
    saved = checked_methods(o.names(paths)) if paths is not None else []
    if saved and (out is None or set(saved) - set(names)):
        raise InputError("--paths needs --out, and methods that are among --methods.")
    if "regime" not in names and (growth or regime_biology or rules):
        raise InputError("--growth, --regime-biology and --rule need the method regime.")
    own, by_regime = msy_inputs.biologies_of(context)
    cohorts_of(stock, own, recruit_age).checked()
    sizes = msy_inputs.sizes_of(growth, where) if growth else None
    every = [own, *([] if isinstance(by_regime, str) else by_regime or [])]
    notes += own.notes
    doubts += [text for one in every for text in one.warnings] + (sizes.warnings if sizes else [])
    to = Destination(context, [file, growth, *(f for one in every for f in one.tables.files)])
    warn_of(doubts)

    start_jax()
    from hmjax.advice.msy import msy as find
    from hmjax.fisheries.growth.model import Growth
    from hmjax.fisheries.recruitment.model import Recruitment
    from hmjax.report.topics.advice import advice_document, advice_record, advice_tables

    fits: dict[str, Any] = {}
    with progress_bar("Fitting", "Projecting") as progress:
        how: dict[str, Any] = {"bootstrap": bootstrap, "seed": seed}
        if "regime" in names:
            fits["fit"] = Recruitment(curve or defaults.CURVE).compare(stock, counts, **how)
        if sizes:
            fits["growth"] = Growth(size=sizes.size).compare(
                sizes.table, defaults.MSY_REGIMES, **how
            )
        advice = find(
            stock,
            own,
            names,
            recruit_age=recruit_age,
            regime_biology=by_regime,
            progress=lambda share: progress(1 + share),
            **fits,
            **settings,
        )
    warnings, harvest, runs = list(advice.warnings), None, {}
    try:
        if harvest_years and (rules or (advice.switching and len(advice.usual_rules()) > 1)):
            harvest = advice.harvest(rules or None, harvest_years)
    except InputError as error:  # the points stand without it
        warnings.append(f"No rule was run. {error}")
    for name in saved:
        try:
            runs[f"paths-{name}"] = advice.paths(name)
        except InputError as error:
            warnings.append(str(error))
    warn_of(warnings)
    document = advice_document(title, notes, advice, harvest)
    document = replace(document, warnings=[*doubts, *warnings])
    more = {"notes": [*notes, *advice.notes], "warnings": document.warnings, "simulated": example}
    record = advice_record(advice, harvest) | more
    to.deliver(record, document, lambda: advice_tables(advice, harvest) | runs, advice, harvest)


def _salmon(
    to: Destination,
    stock: "Stock",
    counts: list[int],
    title: str,
    notes: list[str],
    doubts: list[str],
) -> None:
    warn_of(doubts)
    start_jax()
    from hmjax.advice.salmon import salmon_points
    from hmjax.fisheries.recruitment.model import Recruitment
    from hmjax.report.topics.advice import salmon_document

    how = {name: to.settings[name] for name in ("bootstrap", "seed")}
    with progress_bar("Fitting", "Testing") as progress:
        comparison = Recruitment("ricker").compare(stock, counts, progress=progress, **how)
    if comparison.best is None:
        raise InputError(f"{title}: no Ricker fit is usable. See hmjax recruitment --curve ricker.")
    points = salmon_points(comparison.best)
    warn_of(comparison.warnings)
    document = salmon_document(title, notes, comparison, points)
    document = replace(document, warnings=[*doubts, *comparison.warnings])
    record = {
        "series": None,
        "finding": comparison.finding and comparison.finding.record(),
        "methods": [],
        "selected": comparison.selected,
        "shifts": comparison.best.shifts,
        "salmon": points.to_dict("records"),
        "notes": [*notes, comparison.verdict],
        "warnings": document.warnings,
        "simulated": to.settings["example"],
    }
    to.deliver(record, document, lambda: {"salmon": points}, comparison.best)
