"""`hmjax study`."""

from typing import Annotated, Any

from typer import Argument, Context

from hmjax.cli.options import Text, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Null, Out, Seed, progress_bar
from hmjax.errors import InputError, choice


def study(
    context: Context,
    name: Annotated[
        str, Argument(help="recruitment-1 to -3, growth-1, -2, -d or -shared, or otoliths.")
    ],
    replicates: Annotated[int | None, option("N", "Else 1,000; for otoliths 5 a scenario.")] = None,
    starts: Annotated[int | None, option("N", "Starts a fit; else 24, or 1 for otoliths.")] = None,
    bootstrap: Annotated[int, option("N", "Select by a test, not by AICc.")] = 0,
    null: Null = "independent",
    parts: Annotated[
        Text, option("LIST", "Of otoliths: main,no-effect,error,individual,betas.")
    ] = None,
    seed: Seed = 0,
    json: Json = False,
    out: Out = None,
) -> None:
    """Simulate data whose truth is known, and see how well it is found."""
    to = Destination(context)
    start_jax()
    from hmjax.report.otoliths import otolith_study_document, otolith_study_record
    from hmjax.report.records import json_line, study_record
    from hmjax.report.study import study_document
    from hmjax.studies.otoliths import run_otolith_study
    from hmjax.studies.regimes import STUDIES, run_study

    choice("study", name, dict.fromkeys([*STUDIES, "otoliths"]))
    if (bootstrap or null != "independent") if name == "otoliths" else parts:
        raise InputError("--parts is for otoliths, and --bootstrap and --null for the others.")
    given = {"replicates": replicates, "starts": starts, "parts": parts and parts.split(",")}
    how: dict[str, Any] = {key: value for key, value in given.items() if value not in (None, "")}
    with progress_bar("Fitting") as progress:
        result: Any
        if name == "otoliths":
            result = run_otolith_study(**how, seed=seed, progress=progress)
            record, document = otolith_study_record(result), otolith_study_document(result)
            tables = {"scenarios": result.table(), "replicates": result.replicates}
        else:
            result = run_study(
                name, **how, bootstrap=bootstrap, null=null, seed=seed, progress=progress
            )
            record, document = study_record(result), study_document(result)
            tables = {"replicates": result.replicates.reset_index()}
    print(json_line(record) if json else document.text())
    if to.folder is not None:
        from hmjax.report.output import Output
        from hmjax.report.plots import plots_of

        tables |= {"summary": result.summary(), "estimates": result.estimates}
        plots = {kind: make() for kind, make in plots_of(result).items()}
        to.save([record], Output(document, tables, plots))
