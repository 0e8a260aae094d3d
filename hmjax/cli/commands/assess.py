"""`hmjax assess`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.options import option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Name, Out, Seed, progress_bar, warn_of
from hmjax.errors import InputError, whole_number


def assess(
    context: Context,
    folder: Annotated[
        str | None,
        Argument(
            metavar="FOLDER",
            help="A folder with the stock's tables and a TOML file of its settings, or that file.",
        ),
    ] = None,
    example: o.Example = False,
    decimal: o.Decimal = None,
    peels: Annotated[
        int, option("N", "Refit without each of the last N years, as a retrospective. 0 skips it.")
    ] = defaults.PEELS,
    profile: Annotated[
        int, option("N", "Profile the likelihood of R0 at N points. 0 skips it.")
    ] = defaults.R0_POINTS,
    bias: Annotated[
        float | None,
        option(
            "SHARE",
            "Take this share of σ²/2 from every year's log recruits; 0 is no bias correction. "
            "By default each year has the share that its data call for.",
        ),
    ] = None,
    starts: Annotated[int, option("N", "Add N − 1 random starting points to the usual ones.")] = 1,
    seed: Seed = defaults.SEED,
    json: Json = False,
    out: Out = None,
    title: Name = None,
    ssb_unit: o.SsbUnit = None,
    recruit_unit: o.RecruitUnit = None,
    device: o.Device = None,
) -> None:
    """How large is this stock, and what is its MSY? An assessment by age and length."""
    from hmjax.fisheries.assessment.folder import Inputs, read_folder

    if (folder is None) != example:
        raise InputError("Give either a FOLDER or --example.")
    whole_number("--peels", peels, 0, 20)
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
