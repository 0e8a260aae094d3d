"""`hmjax study`."""

from typing import Annotated

from typer import Argument, Option

from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Json, Null, Seed, progress_bar


def study(
    name: Annotated[str, Argument(help="recruitment-1, recruitment-2 or recruitment-3.")],
    replicates: Annotated[int, Option(metavar="N", help="How many series to simulate.")] = 1000,
    starts: Annotated[int | None, Option(metavar="N", help="Starts a fit; else 24.")] = None,
    bootstrap: Annotated[int, Option(metavar="N", help="Select by a test, not by AICc.")] = 0,
    null: Null = "independent",
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Simulate series with known regimes, and see how well they are found."""
    start_jax()
    from hmjax.report.records import json_line, study_record
    from hmjax.report.study import study_text
    from hmjax.studies.recruitment import STARTS, run_study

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
    print(json_line(study_record(result)) if json else study_text(result))
