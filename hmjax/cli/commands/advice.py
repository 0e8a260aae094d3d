"""`hmjax advice`."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context

from hmjax import defaults
from hmjax.advice.catch_options.settings import OUTLOOK, ForecastSettings
from hmjax.cli import options as o
from hmjax.cli.commands.by_age import AgeInputs, FbarAges, TrustData, name_of, refuse_out_into_input
from hmjax.cli.options import Text, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, warn_of
from hmjax.errors import InputError, whole_number
from hmjax.io.catch_at_age.folder import is_by_age

Number = float | None


def advice(
    context: Context,
    folder: Annotated[
        Text,
        Argument(
            metavar="FOLDER",
            help="A folder that hmjax assess takes, or one that it wrote. Or a folder or table "
            "with another program's N, F and biology by year and age, such as a Report.sso.",
        ),
    ] = None,
    example: o.Example = False,
    intermediate_f: Annotated[
        Number, option("F", "Fish the intermediate year at F. The default is the last year's.")
    ] = None,
    intermediate_catch: Annotated[
        Number, option("CATCH", "Take this catch, such as the TAC, in the intermediate year.")
    ] = None,
    f_ages: FbarAges = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    trust_data: TrustData = False,
    last_year: Annotated[
        int | None, option("YEAR", "Take this as the last year with a catch, and ignore later F.")
    ] = None,
    fmsy: Annotated[
        Number, option("F", "Set FMSY. By default all points are estimated, as by hmjax msy.")
    ] = None,
    f_lower: Annotated[Number, option("F", "Set the lower end of the range of FMSY.")] = None,
    f_upper: Annotated[Number, option("F", "Set the upper end of that range.")] = None,
    fpa: Annotated[Number, option("F", "Set Fpa.")] = None,
    blim: Annotated[Number, option("SSB", "Set Blim.")] = None,
    bpa: Annotated[Number, option("SSB", "Set Bpa.")] = None,
    btrigger: Annotated[Number, option("SSB", "Set MSY Btrigger.")] = None,
    f: Annotated[Text, option("LIST", "Add a row for each of these F, such as 0.2,0.25.")] = None,
    catch: Annotated[Text, option("LIST", "Add a row for each of these catches.")] = None,
    last_advice: Annotated[
        Number,
        option("CATCH", "Measure the change in advice from this. The default is any TAC given."),
    ] = None,
    max_change: Annotated[
        Number,
        option("SHARE", "Limit that change, such as to 0.2, unless SSB is under MSY Btrigger."),
    ] = None,
    recruits: Annotated[
        str, option("outlook|geometric-mean|NUMBER", "Choose the recruits of the years to come.")
    ] = OUTLOOK,
    recruit_years: Annotated[
        Text,
        option("FIRST-LAST", "Take the geometric mean of these years, and not of the last ten."),
    ] = None,
    mean_years: Annotated[
        int, option("N", "Average the selectivity and the biology over the last N years.")
    ] = defaults.FORECAST_MEAN_YEARS,
    ssb_sd: Annotated[
        float,
        option(
            "X", "Give the error in the last log SSB, for Bpa and for another program's numbers."
        ),
    ] = defaults.MSY_BPA_SD,
    peels: Annotated[
        int, option("N", "Check a fit of catch at age by N retrospective peels. 0 skips it.")
    ] = defaults.AGE_PEELS,
    replicates: Annotated[
        int, option("N", "Simulate N replicates for the reference points.")
    ] = defaults.MSY_REPLICATES,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    device: o.Device = None,
) -> None:
    """What should next year's catch be? The catch options, from an assessment's numbers at age."""
    given = context.params
    if (folder is None) != example:
        raise InputError("Give either a FOLDER or --example.")
    whole_number("--peels", peels, 0, 20)
    refuse_out_into_input(given)
    settings = _settings_of(given)
    files, assess = _assessment_of(given)
    to = Destination(context, files)

    start_jax()
    from hmjax.advice.catch_options.table import catch_options
    from hmjax.report.topics.catch_options import options_document

    with progress_bar("Assessing", "Forecasting") as progress:
        source, notes, doubts, caveat = assess(progress)
        progress(1.01)
        found = catch_options(source, **settings)
    sentence = f"{found.sentence} {caveat}".strip()
    found = replace(found, sentence=sentence, warnings=[*doubts, *found.warnings])
    warn_of(found.warnings)
    if not notes and found.assessed.covariance is None:  # how another program's tables were read
        notes = [text for text in found.assessed.biology.notes if " is the mean of" not in text]
    document = options_document(found, name_of(given), notes)
    catch_unit = None if found.assessed.biology.tables.in_eggs else ssb_unit
    document = replace(
        document, units={"SSB": ssb_unit, "catch": catch_unit, "recruits": recruit_unit}
    )
    more = {"series": None, "notes": notes, "warnings": found.warnings, "simulated": example}
    to.deliver(
        found.record() | more, document, lambda: {"options": found.options.reset_index()}, found
    )


def _settings_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """The checked keyword arguments of `catch_options`, from the options as they were typed."""
    own = {field.name: given[field.name] for field in fields(ForecastSettings)}
    for name, like in (("f", "0.2,0.25"), ("catch", "20000,30000")):
        own[name] = o.numbers(f"--{name}", own[name], float, like) if own[name] else ()
    if own["recruits"][:1].isdigit():
        (own["recruits"],) = o.numbers("--recruits", own["recruits"], float, "150000", between="/")[
            :1
        ]
    own["recruit_years"] = o.span(own["recruit_years"], "--recruit-years")
    ForecastSettings(**own)
    own |= {name: given[name] for name in ("sheet", "decimal")}
    return own | {"f_ages": o.span(given["f_ages"], "--f-ages", "2-4")}


Assess = Callable[[Callable[[float], None]], tuple[Any, list[str], list[str], str]]
"""Gives the source of `catch_options`, its notes and warnings, and a caveat for the headline."""


def _assessment_of(given: Mapping[str, Any]) -> tuple[list[str], Assess]:
    """The files that are read, and how to get numbers at age from them."""
    from hmjax.fisheries.assessment.folder import is_by_length, read_folder

    place = given["folder"]
    if place is None or is_by_age(place):
        inputs = AgeInputs.of(given)

        def by_age(progress: Callable[[float], None]) -> Any:
            report = inputs.report(given, progress)
            return (
                report.fit,
                inputs.notes,
                [*inputs.data.warnings, *report.warnings],
                report.caveat,
            )

        return inputs.files, by_age
    if is_by_length(place):
        own = read_folder(place, given["decimal"])

        def by_length(progress: Callable[[float], None]) -> Any:
            from hmjax.fisheries.assessment.model import Assessment
            from hmjax.report.topics.assessment import AssessmentReport

            fit = Assessment(**own.settings).fit(**own.tables)
            doubts = [*own.warnings, *AssessmentReport(fit, None, None).warnings]
            return fit, [*own.notes], doubts, ""

        return [*own.files], by_length
    files = Path(place).glob("*") if Path(place).is_dir() else [place]
    return [*map(str, files)], lambda _: (place, [], [], "")
