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
_CURVES = o.commas(defaults.MSY_CURVES)
_TRIM = f"{defaults.MSY_TRIM_RECRUITS:g}"

Number = float | None


def msy(
    context: Context,
    file: o.StockFile = None,
    example: o.Example = False,
    biology: Annotated[
        Text,
        option(
            "FILE",
            "Read weights, maturity, M, and F or selectivity from this table by age, or "
            "folder of tables. A Stock Synthesis 3.30 report or an FLStock has its own.",
        ),
    ] = None,
    lag: o.Lag = None,
    recruit_age: Annotated[
        int | None,
        option(
            "AGE",
            "Give the age of the recruits. The default is the file's, or else the lag, or "
            "else the biology's youngest age.",
        ),
    ] = None,
    years: o.Years = None,
    by: o.By = None,
    stock_options: Annotated[
        Text,
        option(
            "FILE",
            "With --by, read each stock's own options from this table, which has a row a "
            "stock and a column an option.",
        ),
    ] = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    ssb: o.Ssb = None,
    recruits: o.Recruits = None,
    zeros: o.Zeros = defaults.ZEROS,
    keep_outliers: o.KeepOutliers = False,
    keep_assumed: o.KeepAssumed = False,
    biology_years: Annotated[
        Text,
        option(
            _SPAN,
            "Resample the biology of these years. The default is the last "
            f"{defaults.MSY_BIOLOGY_YEARS}.",
        ),
    ] = None,
    selectivity_years: Annotated[
        Text,
        option(_SPAN, "Resample the selectivity of these years. The default is --biology-years."),
    ] = None,
    constant_biology: Annotated[
        bool,
        Option(
            "--constant-biology",
            help="Take the mean biology of its years, and do not resample them.",
        ),
    ] = False,
    constant_selectivity: Annotated[
        bool,
        Option(
            "--constant-selectivity",
            help="Take the mean selectivity of its years, and do not resample them.",
        ),
    ] = False,
    biology_where: Annotated[
        Texts,
        option(
            "COLUMN=VALUE", "Use only the rows of the biology that match. The default is --where."
        ),
    ] = None,
    biology_sheet: Annotated[
        Text, option("NAME", "Read the biology from this sheet of its workbook.")
    ] = None,
    biology_decimal: Annotated[
        Text,
        option("point|comma", "Say which is the decimal mark in the biology, if it is in doubt."),
    ] = None,
    ages: Annotated[
        Text, option(_SPAN, "Project only these ages. The default is all that have values.")
    ] = None,
    f_ages: Annotated[
        Text,
        option(
            _SPAN,
            "Report F as the mean over these ages, such as 5-10. By default it is that of "
            "the most fished age, or follows the scale of a given selectivity.",
        ),
    ] = None,
    selectivity: Annotated[
        Text,
        option(
            "LIST", "Give a selectivity for each age, such as 0.2,0.8,1, in place of the file's."
        ),
    ] = None,
    plus_group: Annotated[
        bool | None,
        Option(
            "--plus-group/--no-plus-group",
            help="Say whether the last age holds all older fish too. By default it does only if "
            "the file marks it so.",
        ),
    ] = None,
    spawning_time: Annotated[
        float | None,
        option("X", "Measure SSB after this share of the year. The default is the file's, or 0."),
    ] = None,
    weight_scale: Annotated[
        float,
        option("X", "Multiply the weights by X, to put recruits times weight in the unit of SSB."),
    ] = defaults.WEIGHT_SCALE,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    # Recruitment
    assume: Annotated[
        Text,
        option(
            "NAME",
            "Recommend by this row of the decision table: outlook, long-term, recent, shift or "
            "regimes. Or by test, for any shift that the test finds. The default is outlook.",
        ),
    ] = None,
    shift_year: Annotated[
        int | None, option("YEAR", "Assume a shift in this year, and not in the likeliest one.")
    ] = None,
    covariate: Annotated[
        Texts,
        option(
            "COLUMN[:LAG]",
            "Let this column act on log recruits in the outlook, LAG years later.",
        ),
    ] = None,
    climate: o.Climate = None,
    curve: Annotated[
        Text, option("LIST", f"Average these stock-recruit curves. The default is {_CURVES}.")
    ] = None,
    ignore_shift: Annotated[
        bool,
        Option("--ignore-shift", help="The same as --assume long-term."),
    ] = False,
    fit_error: Annotated[
        str,
        option(
            "posterior|bootstrap",
            "Draw each run's curve from the posterior, or fit it to resampled years.",
        ),
    ] = defaults.MSY_FIT_ERROR,
    recruit_phi: Annotated[
        Number,
        option(
            "X",
            "Fix the autocorrelation of the errors in log recruits, which is otherwise estimated.",
        ),
    ] = None,
    trim_recruits: Annotated[
        str,
        option(
            "X|X,X",
            "Cut those errors off at X standard deviations. Two values are below and above.",
        ),
    ] = _TRIM,
    measurement_sd: Annotated[
        str,
        option(
            "X|estimate",
            "Give the standard deviation of measurement error in log recruits, or estimate "
            "it. That part of their variance is not projected.",
        ),
    ] = _MEASUREMENT_SD,
    bias_correct: Annotated[
        bool,
        Option(
            "--bias-correct",
            help="Make the fitted curve the mean of projected recruits, and not their median.",
        ),
    ] = False,
    # The points
    average: Annotated[
        str, option("median|mean", "Choose FMSY for the highest median yield, or the highest mean.")
    ] = defaults.MSY_AVERAGE,
    trim_yield: Annotated[
        float,
        option("X", "With --average mean, leave out this share of the lowest and highest yields."),
    ] = defaults.MSY_TRIM_YIELD,
    blim: Annotated[
        Number, option("SSB", "Set Blim. The default is the corner of a fitted hockey stick.")
    ] = None,
    bpa: Annotated[
        Number, option("SSB", "Set Bpa. The default is Blim times exp(1.645 times --bpa-sd).")
    ] = None,
    bpa_sd: Annotated[
        float, option("X", "Give the standard deviation of the assessment's last log SSB.")
    ] = defaults.MSY_BPA_SD,
    btrigger: Annotated[
        Number,
        option(
            "SSB",
            "Set MSY Btrigger, or 0 for none. The default is Bpa, or more if F has been at "
            "or under FMSY for five years.",
        ),
    ] = None,
    present_btrigger: Annotated[
        Number,
        option("SSB", "Give the MSY Btrigger now in force, which ICES's steps may then keep."),
    ] = None,
    f_cv: Annotated[
        Number,
        option(
            "X",
            "Give the standard deviation of the innovations of the AR(1) error by which log "
            f"F misses its target, as EqSim's Fcv. The default is {defaults.ADVICE_F_CV}.",
        ),
    ] = None,
    advice_sd: Annotated[
        Number, option("X", "Give the standard deviation of that error itself, in place of --f-cv.")
    ] = None,
    advice_phi: Annotated[
        float, option("X", "Give the autocorrelation of that error.")
    ] = defaults.ADVICE_PHI,
    ssb_cv: Annotated[
        float,
        option(
            "X", "Give the standard deviation of the error in the log SSB that a trigger reads."
        ),
    ] = defaults.ADVICE_SSB_CV,
    spr: Annotated[
        float, option("X", "Report the F that leaves this share of the unfished SSB per recruit.")
    ] = defaults.MSY_SPR,
    f_max: Annotated[float, option("F", "Look for FMSY up to this F.")] = defaults.MSY_F_MAX,
    # Harvest rules
    rule: Annotated[
        Texts,
        option(
            "RULE",
            "Project this rule in place of the usual ones, such as 'f=0.2', "
            "'f=0.2,trigger=9000' or 'catch=500'. 'f=0.1/0.3' has an F for each regime. "
            "'blim=6000' closes the fishery as ICES's rule does, and 'max_change=0.2' limits "
            "the yearly change in catch. Repeat it for more.",
        ),
    ] = None,
    intermediate_f: Annotated[
        Number,
        option(
            "F",
            "Set F in the last year, if it has none. The default is that of the year before.",
        ),
    ] = None,
    intermediate_catch: Annotated[
        Number, option("X", "Set that year's catch, such as a TAC, in the unit of SSB.")
    ] = None,
    harvest_years: Annotated[
        int, option("N", "Project the rules for N years. 0 leaves them out.")
    ] = defaults.HARVEST_YEARS,
    closed_loop: Annotated[
        int | None,
        option(
            "RUNS",
            "Simulate management this many times, such as 200, to see whether it would pay "
            "to follow regimes.",
        ),
    ] = None,
    loop_rules: Annotated[
        Text,
        option(
            "LIST",
            "Manage --closed-loop by these rules beside fixed: outlook, long-term, window or "
            "finding. The default is the last two.",
        ),
    ] = None,
    workers: Annotated[
        int | None, option("N", "Run --closed-loop on N local processes, with Dask.")
    ] = None,
    # The eight methods
    methods: Annotated[
        Text,
        option(
            "LIST",
            "Run only some of whole, recent, noise, resample, ar1, cut-off, bounded and "
            "regime, or none. By default they run only for --details, --json and --out.",
        ),
    ] = None,
    recent: Annotated[
        str, option(f"N|{_SPAN}", "Take the last N years as recent, or these years.")
    ] = _RECENT,
    process: Annotated[
        str,
        option(
            "ar1|random-walk",
            "Choose how productivity moves in the fit behind the methods resample, ar1, "
            "cut-off and bounded.",
        ),
    ] = defaults.MSY_PROCESS,
    regimes: o.Regimes = _REGIMES,
    bootstrap: o.Bootstrap = defaults.BOOTSTRAP,
    null: Null = defaults.MSY_NULL,
    growth: Annotated[
        Text,
        option(
            "FILE",
            "Fit regimes of growth to this table of sizes by year and age, and let them "
            "scale the weights.",
        ),
    ] = None,
    regime_biology: Annotated[
        Texts,
        option(
            "FILE|years",
            "Give each regime its own biology: a file for each, from the lowest recruitment "
            "up, or the word years to average --biology over each regime's years.",
        ),
    ] = None,
    draws: Annotated[
        int,
        option(
            "N", "Draw N sets of parameters for the limits of the regimes' points. 0 gives none."
        ),
    ] = defaults.MSY_DRAWS,
    replicates: Annotated[
        int, option("N", "Simulate N replicates at each F. More give a smaller Monte Carlo error.")
    ] = defaults.MSY_REPLICATES,
    horizon: Annotated[
        int,
        option(
            "YEARS",
            "Project the methods for this many years, of which the last "
            f"{defaults.MSY_KEPT_YEARS} count.",
        ),
    ] = defaults.MSY_HORIZON,
    paths: Annotated[
        Text, option("LIST", "With --out, save every run of these methods at their FMSY.")
    ] = None,
    salmon: Annotated[
        bool,
        Option(
            "--salmon",
            help="Give Smsy, Umsy and Sgen for fish that spawn once. This needs no biology.",
        ),
    ] = False,
    seed: Seed = defaults.SEED,
    details: o.Details = False,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    device: o.Device = None,
) -> None:
    """What are this stock's reference points, given the outlook for its productivity?

    This projects the stock by age, and recommends one set of points such as FMSY and Blim. It sets
    other assumptions beside them, and compares harvest rules. It needs SSB and recruits in FILE,
    and the biology at age.
    """
    from hmjax.cli.commands.msy.run import run

    run(context)
