"""Reading and fitting a folder of catch at age, for `hmjax assess` and `hmjax advice`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Context, Option

from hmjax.cli import options as o
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, progress_bar, warn_of
from hmjax.errors import InputError, whole_number

if TYPE_CHECKING:
    from hmjax.io.catch_at_age.folder import AgeData
    from hmjax.report.topics.catch_at_age import CatchAtAgeReport

FbarAges = Annotated[
    str | None, o.option("FIRST-LAST", "Report F as the mean over these ages, such as 2-4.")
]
TrustData = Annotated[
    bool,
    Option(
        "--trust-data",
        help="Accept a catch at age whose tables look shifted by a year, or in different units.",
    ),
]


class AgeInputs(NamedTuple):
    """A stock's checked data, and its file of settings if it has one."""

    data: "AgeData"
    settings: Path | None

    @staticmethod
    def of(given: Mapping[str, Any]) -> "AgeInputs":
        from hmjax.io.catch_at_age.folder import age_data_of, folder_of
        from hmjax.io.catch_at_age.settings import settings_file
        from hmjax.io.example import catch_at_age_example

        if given["folder"] is None:
            return AgeInputs(age_data_of(catch_at_age_example()), None)
        data = age_data_of(folder_of(given["folder"]), given["decimal"], given["trust_data"])
        return AgeInputs(data, settings_file(given["folder"]))

    @property
    def files(self) -> list[str]:
        return [*self.data.files, *([str(self.settings)] if self.settings else [])]

    @property
    def notes(self) -> list[str]:
        source = f"Settings from {self.settings.name}." if self.settings else "Default settings."
        return [*self.data.notes, source]

    def report(
        self, given: Mapping[str, Any], progress: Callable[[float], None]
    ) -> "CatchAtAgeReport":
        """Fit the model, and any retrospective."""
        from hmjax.fisheries.catch_at_age.model import CatchAtAge
        from hmjax.report.topics.catch_at_age import CatchAtAgeReport

        ages = o.span(given["f_ages"], "--f-ages", "2-4")
        changes: dict[str, Any] = {"fbar": ages} if ages else {}
        model = (
            CatchAtAge.read(self.settings, **changes) if self.settings else CatchAtAge(**changes)
        )
        try:
            fit = model.fit(self.data)
        except InputError as error:
            raise InputError(
                f"{self.settings or given['folder'] or 'The example'}: {error}"
            ) from None
        progress(0.3)
        has_peels = given["peels"] and fit.status.has_estimates
        return CatchAtAgeReport(fit, fit.retrospective(given["peels"]) if has_peels else None)


def name_of(given: Mapping[str, Any]) -> str:
    """What titles call the stock."""
    from hmjax.io.catch_at_age.folder import folder_of

    folder = given["folder"]
    return given["title"] or (folder_of(folder).resolve().name if folder else "Simulated example")


def refuse_out_into_input(given: Mapping[str, Any]) -> None:
    """The next run would take the tables that were written for data."""
    from hmjax.io.catch_at_age.folder import folder_of

    folder, out = given["folder"], given["out"]
    if folder and out and folder_of(folder).resolve() == Path(out).resolve():
        raise InputError(
            f"--out is the folder that is read. Give another, such as {Path(out, 'report')}."
        )


def assess_by_age(context: Context) -> None:
    given = context.params
    refuse_out_into_input(given)
    replicates = whole_number("--self-test", given["self_test"], 0, 10**6)
    inputs = AgeInputs.of(given)
    to = Destination(context, inputs.files)
    warn_of(inputs.data.warnings)
    start_jax()
    from hmjax.studies.self_test import self_test

    with progress_bar("Fitting, and the checks", *["The self-test"] * bool(replicates)) as progress:
        report = inputs.report(given, progress)
        if report.fit.status.has_estimates:
            progress(0.8)
            report = replace(report, left_out=report.fit.leave_one_out())
            if replicates:
                study = self_test(report.fit)
                tested = study.run(
                    replicates, seed=given["seed"], progress=lambda s: progress(1 + s)
                )
                report = replace(report, self_test=tested)
    warn_of(report.warnings)
    document = replace(
        report.document(name_of(given), inputs.notes),
        warnings=[*inputs.data.warnings, *report.warnings],
        units={
            "SSB": given["ssb_unit"],
            "catch": given["ssb_unit"],
            "recruits": given["recruit_unit"],
        },
    )
    more = {"notes": inputs.notes, "warnings": document.warnings, "simulated": False}
    to.deliver(report.record() | more, document, report.tables, report)
