"""The options of `hmjax msy`."""

from typing import Annotated

from typer import Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.terminal import Json, Name, Null, Out, Seed

_SPAN = "FIRST-LAST"
_RECENT = str(defaults.MSY_RECENT_YEARS)
_MEASUREMENT_SD = f"{defaults.MSY_MEASUREMENT_SD:g}"
_REGIMES = o.commas(defaults.MSY_REGIMES)
_HORIZON_HELP = f"Of the methods' runs. The last {defaults.MSY_KEPT_YEARS} count."
_CURVE_HELP = f"Those to average; else {o.commas(defaults.MSY_CURVES)}."
_BIOLOGY_YEARS_HELP = f"To resample; else the last {defaults.MSY_BIOLOGY_YEARS}."
_F_CV_HELP = f"Of the innovations of the error in F; else {defaults.ADVICE_F_CV}."
_TRIM = f"{defaults.MSY_TRIM_RECRUITS:g}"

Number = float | None


def msy(
    context: Context,
    file: o.StockFile = None,
    example: o.Example = False,
    biology: Annotated[Text, option("FILE", "A table by age, or a folder of tables.")] = None,
    lag: o.Lag = None,
    recruit_age: Annotated[int | None, option("AGE", "Else the file's, or the lag.")] = None,
    years: o.Years = None,
    by: o.By = None,
    stock_options: Annotated[Text, option("FILE", "With --by, a row of options a stock.")] = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    ssb: o.Ssb = None,
    recruits: o.Recruits = None,
    zeros: o.Zeros = defaults.ZEROS,
    biology_years: Annotated[Text, option(_SPAN, _BIOLOGY_YEARS_HELP)] = None,
    selectivity_years: Annotated[Text, option(_SPAN, "Else as --biology-years.")] = None,
    constant_biology: Annotated[
        bool, Option("--constant-biology", help="Take the years' mean.")
    ] = False,
    constant_selectivity: Annotated[
        bool, Option("--constant-selectivity", help="Take the years' mean.")
    ] = False,
    biology_where: Annotated[Texts, option("COLUMN=VALUE", "Else as --where.")] = None,
    biology_sheet: o.Sheet = None,
    biology_decimal: o.Decimal = None,
    ages: Annotated[Text, option(_SPAN, "The ages to project.")] = None,
    f_ages: Annotated[Text, option(_SPAN, "F is their mean; else the peak age's.")] = None,
    selectivity: Annotated[Text, option("LIST", "By age, in place of the file's.")] = None,
    plus_group: Annotated[
        bool | None,
        Option(
            "--plus-group/--no-plus-group", help="The last age holds the older; else as marked."
        ),
    ] = None,
    spawning_time: Annotated[float | None, option("X", "As a share of the year.")] = None,
    weight_scale: Annotated[
        float, option("X", "Makes recruits × weight match SSB.")
    ] = defaults.WEIGHT_SCALE,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    # Recruitment
    curve: Annotated[Text, option("LIST", _CURVE_HELP)] = None,
    ignore_shift: Annotated[
        bool, Option("--ignore-shift", help="Take all years as one regime.")
    ] = False,
    fit_error: Annotated[
        str, option("posterior|bootstrap", "Where each run's curve comes from.")
    ] = defaults.MSY_FIT_ERROR,
    recruit_phi: Annotated[Number, option("X", "Their autocorrelation; else estimated.")] = None,
    trim_recruits: Annotated[str, option("X|X,X", "Cut their errors at so many sds.")] = _TRIM,
    measurement_sd: Annotated[str, option("X|estimate", "Of log recruits.")] = _MEASUREMENT_SD,
    bias_correct: Annotated[bool, Option("--bias-correct", help="Noise keeps the mean.")] = False,
    # The points
    average: Annotated[str, option("median|mean", "Of the yield.")] = defaults.MSY_AVERAGE,
    trim_yield: Annotated[
        float, option("X", "The share at each end that the mean omits.")
    ] = defaults.MSY_TRIM_YIELD,
    blim: Annotated[Number, option("SSB", "Else the hockey stick's corner.")] = None,
    bpa: Annotated[Number, option("SSB", "Else from Blim and --bpa-sd.")] = None,
    bpa_sd: Annotated[float, option("X", "Of the last log SSB.")] = defaults.MSY_BPA_SD,
    btrigger: Annotated[Number, option("SSB", "MSY Btrigger; 0 for none.")] = None,
    f_cv: Annotated[Number, option("X", _F_CV_HELP)] = None,
    advice_sd: Annotated[Number, option("X", "Of that error itself, for --f-cv.")] = None,
    advice_phi: Annotated[
        float, option("X", "That error's autocorrelation.")
    ] = defaults.ADVICE_PHI,
    ssb_cv: Annotated[
        float, option("X", "Of the SSB that a trigger reads.")
    ] = defaults.ADVICE_SSB_CV,
    spr: Annotated[float, option("X", "The share of unfished SSB per recruit.")] = defaults.MSY_SPR,
    f_max: Annotated[float, option("F", "The highest FMSY to look for.")] = defaults.MSY_F_MAX,
    # Harvest rules
    rule: Annotated[Texts, option("RULE", "f=0.2, f=0.1/0.3,trigger=9000 or catch=500.")] = None,
    harvest_years: Annotated[
        int, option("N", "For the rules; 0 for none.")
    ] = defaults.HARVEST_YEARS,
    closed_loop: Annotated[
        int | None, option("RUNS", "Would it pay to follow regimes? Try 200.")
    ] = None,
    workers: Annotated[int | None, option("N", "For that, a local Dask cluster.")] = None,
    # The eight methods
    methods: Annotated[Text, option("LIST", "The checks, such as ar1,regime; or none.")] = None,
    recent: Annotated[str, option(f"N|{_SPAN}", "The years of the method recent.")] = _RECENT,
    process: Annotated[
        str, option("ar1|random-walk", "Of time-varying productivity.")
    ] = defaults.MSY_PROCESS,
    regimes: o.Regimes = _REGIMES,
    bootstrap: o.Bootstrap = defaults.BOOTSTRAP,
    null: Null = defaults.MSY_NULL,
    growth: Annotated[Text, option("FILE", "Sizes at age, whose regimes switch too.")] = None,
    regime_biology: Annotated[Texts, option("FILE|years", "Once for each regime.")] = None,
    draws: Annotated[
        int, option("N", "Of parameters, for the regimes' limits.")
    ] = defaults.MSY_DRAWS,
    replicates: Annotated[int, option("N", "Runs at each F.")] = defaults.MSY_REPLICATES,
    horizon: Annotated[int, option("YEARS", _HORIZON_HELP)] = defaults.MSY_HORIZON,
    paths: Annotated[Text, option("LIST", "With --out, save these methods' runs.")] = None,
    salmon: Annotated[bool, Option("--salmon", help="Smsy, Umsy and Sgen; no biology.")] = False,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
) -> None:
    """Recommended reference points and harvest rules, when productivity may have shifted."""
    from hmjax.cli.commands.msy.run import run

    run(context)
