"""`hmjax study`."""

from typing import Annotated

from typer import Argument, Context, Option

from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, Null, Out, Seed, progress_bar


def study(
    context: Context,
    name: Annotated[str, Argument(help="recruitment-1, recruitment-2 or recruitment-3.")],
    replicates: Annotated[int, Option(metavar="N", help="How many series to simulate.")] = 1000,
    starts: Annotated[int | None, Option(metavar="N", help="Starts a fit; else 24.")] = None,
    bootstrap: Annotated[int, Option(metavar="N", help="Select by a test, not by AICc.")] = 0,
    null: Null = "independent",
    seed: Seed = 0,
    json: Json = False,
    out: Out = None,
) -> None:
    """Simulate series with known regimes, and see how well they are found."""
    to = Destination(context)
    start_jax()
    from hmjax.report.records import json_line, study_record
    from hmjax.report.study import study_document
    from hmjax.studies.regimes import STARTS, run_study

    with progress_bar("Fitting") as progress:
        starts = STARTS if starts is None else starts
        result = run_study(
            name,
            replicates,
            starts=starts,
            bootstrap=bootstrap,
            null=null,
            seed=seed,
            progress=progress,
        )
    record, document = study_record(result), study_document(result)
    print(json_line(record) if json else document.text())
    if to.folder is not None:
        from hmjax.report.output import Output
        from hmjax.report.plots import plots_of

        tables = {"summary": result.summary(), "estimates": result.estimates}
        tables["replicates"] = result.replicates.reset_index()
        plots = {kind: make() for kind, make in plots_of(result).items()}
        to.save([record], Output(document, tables, plots))
