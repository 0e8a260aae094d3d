"""`hmjax assess`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.commands.by_age import FbarAges, TrustData, assess_by_age
from hmjax.cli.options import option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, warn_of
from hmjax.errors import InputError, whole_number
from hmjax.io.catch_at_age.folder import is_by_age


def assess(
    context: Context,
    folder: Annotated[
        str | None,
        Argument(
            metavar="FOLDER",
            help="A folder with the stock's tables and any file of settings, or that file. With a "
            "catch at age, such as cn.dat, the model is SAM's. Otherwise it is by length.",
        ),
    ] = None,
    example: o.Example = False,
    decimal: o.Decimal = None,
    peels: Annotated[
        int,
        option(
            "N",
            "Refit without each of the last N years, as a retrospective. 0 skips it. By age the "
            f"default is {defaults.AGE_PEELS}.",
        ),
    ] = defaults.PEELS,
    f_ages: FbarAges = None,
    self_test: Annotated[
        int, option("N", "By age: simulate N data sets from the fit, and fit each again.")
    ] = 0,
    trust_data: TrustData = False,
    profile: Annotated[
        int, option("N", "By length: profile the likelihood of R0 at N points. 0 skips it.")
    ] = defaults.R0_POINTS,
    bias: Annotated[
        float | None,
        option(
            "SHARE",
            "By length: take this share of σ²/2 from every year's log recruits; 0 is no bias "
            "correction. By default each year has the share that its data call for.",
        ),
    ] = None,
    starts: Annotated[int, option("N", "By length: add N − 1 random starting points.")] = 1,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    device: o.Device = None,
) -> None:
    """How large is this stock, and how hard is it fished? An assessment by age or by length."""
    from hmjax.fisheries.assessment.folder import Inputs, read_folder

    if (folder is None) != example:
        raise InputError("Give either a FOLDER or --example.")
    by_age = folder is not None and is_by_age(folder)
    if by_age and (source := context.get_parameter_source("peels")) and source.name == "DEFAULT":
        context.params["peels"] = defaults.AGE_PEELS
    whole_number("--peels", peels, 0, 20)
    of_lengths = {"--profile": profile != defaults.R0_POINTS, "--starts": starts != 1}
    of_ages = {"--f-ages": f_ages, "--self-test": self_test, "--trust-data": trust_data}
    for flag, is_given in (
        of_lengths | {"--bias": bias is not None} if by_age else of_ages
    ).items():
        if is_given:
            raise InputError(f"{flag} is for an assessment by {'length' if by_age else 'age'}.")
    if by_age:
        return assess_by_age(context)
    whole_number("--profile", profile or 3, 3, 101)
    inputs = None if folder is None else read_folder(folder, decimal)
    to = Destination(context, inputs.files if inputs else ())

    start_jax()
    from hmjax.fisheries.assessment.model import Assessment
    from hmjax.fisheries.assessment.tables import arrays_of
    from hmjax.report.topics.assessment import AssessmentReport
    from hmjax.studies.published.examples import example as simulated

    inputs = inputs or Inputs(*simulated("assessment"))
    try:
        model = Assessment(**inputs.settings)
    except InputError as error:
        raise InputError(f"{inputs.files[0]}: {error}") from None
    arrays = arrays_of(model.species, inputs.tables)
    doubts = [*inputs.warnings, *arrays.doubts]
    warn_of(doubts)

    with progress_bar("Fitting, and any checks") as progress:
        fit = model.fit_arrays(arrays, bias, None, starts, seed)
        progress(0.4)
        peels = min(peels, len(fit.years) - 4) * fit.status.has_estimates
        past = fit.retrospective(peels) if peels else None
        progress(0.8)
        has_profile = profile and fit.is_maximum and "log_r0" not in model.fixed
        report = AssessmentReport(fit, past, fit.r0_profile(profile) if has_profile else None)
    warn_of(report.warnings)

    name = title or (Path(folder).resolve().name if folder else "Simulated example")
    document = replace(
        report.document(name, inputs.notes),
        warnings=[*doubts, *report.warnings],
        units={"SSB": ssb_unit, "recruits": recruit_unit},
    )
    more = {"notes": inputs.notes, "warnings": document.warnings, "simulated": example}
    to.deliver(report.record() | more, document, report.tables, report)
