"""`hmjax study`."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

from typer import Argument, Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.options import Text, Texts, option
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, Json, progress_bar, tell
from hmjax.errors import InputError, InputWarning


def study(
    context: Context,
    name: Annotated[
        Text,
        Argument(
            metavar="NAME", help="The name of a built-in study, or a TOML file that adapts one."
        ),
    ] = None,
    listing: Annotated[
        bool,
        Option("--list", help="List the built-in studies, with their usual numbers of replicates."),
    ] = False,
    example: Annotated[
        bool,
        Option(
            "--example",
            help=f"Run {defaults.EXAMPLE_STUDY_REPLICATES} replicates of {defaults.EXAMPLE_STUDY}.",
        ),
    ] = False,
    replicates: Annotated[
        int | None,
        option("N", "Simulate N data sets for each scenario. --list shows the defaults."),
    ] = None,
    starts: Annotated[
        int | None,
        option(
            "N",
            "Fit each model from N starting points. The default is "
            f"{defaults.STUDY_REGIME_STARTS} for regimes.",
        ),
    ] = None,
    bootstrap: Annotated[
        int | None,
        option(
            "N",
            "Select the number of regimes by a test of at most N simulated series, and not "
            "by AICc.",
        ),
    ] = None,
    null: Annotated[
        Text,
        option(
            "independent|ar1",
            "Give the one-regime model in that test independent errors, or AR(1) errors.",
        ),
    ] = None,
    only: Annotated[
        Texts,
        option(
            "SETTING=LIST",
            "Run only the scenarios that have one of these values, such as life=short,long.",
        ),
    ] = None,
    change: Annotated[
        Texts,
        Option(
            "--set",
            metavar="SETTING=LIST",
            help="Try each of these values of a setting, such as phi=0,0.7. Repeat it to try "
            "every combination.",
        ),
    ] = None,
    workers: Annotated[int | None, option("N", "Run on N local processes, with Dask.")] = None,
    scheduler: Annotated[
        Text, option("ADDRESS", "Run on the Dask cluster whose scheduler has this address.")
    ] = None,
    chunk: Annotated[int | None, option("N", "Fit and store N replicates at a time.")] = None,
    seed: Annotated[
        int | None, option("N", f"Seed all random numbers with N. The default is {defaults.SEED}.")
    ] = None,
    json: Json = False,
    out: Annotated[
        Text,
        option(
            "DIR",
            "Store the replicates and a report in this folder. The same command then resumes "
            "a study that was stopped.",
        ),
    ] = None,
    device: o.Device = None,
    profile: Annotated[
        bool, Option("--profile", help="Also give the coverage of profile-likelihood intervals.")
    ] = False,
) -> None:
    """How well is a known truth found? A simulation study.

    This simulates many data sets, fits each, and reports how well the truth was recovered. For a
    study of your own model, use hmjax.Study in Python.
    """
    from hmjax.studies.published.catalogue import CATALOGUE, StudyPlan, plan_of

    if listing:
        return _list(json)
    if (name is None) != example:
        raise InputError("Give a study's name, a TOML file, --example or --list.")
    example_plan = StudyPlan(defaults.EXAMPLE_STUDY, defaults.EXAMPLE_STUDY_REPLICATES)
    plan = example_plan if name is None else plan_of(name)
    usual = CATALOGUE[plan.study][0] if plan.replicates is None else plan.replicates
    size = {"replicates": usual if replicates is None else replicates}
    size["seed"] = plan.seed if seed is None else seed
    given = {"starts": starts, "bootstrap": bootstrap, "null": null}
    fit = {key: value for key, value in given.items() if value is not None}
    kept = {key: o.names(value) for key, value in o.conditions(only, "--only").items()}
    grid = {key: _values(text) for key, text in o.conditions(change, "--set").items()}
    to = Destination(context, [name])
    to.settings |= size

    start_jax()
    from hmjax.report.records import json_line
    from hmjax.report.topics.study import study_document, study_records, study_tables
    from hmjax.studies.published.loading import load_study

    try:
        design = load_study(plan, fit=fit, only=kept, grid=grid)
    except InputError as error:
        raise InputError(f"{name or plan.study}: {error}") from None
    design.profile = profile
    where: dict[str, Any] = {"out": out, "workers": workers, "client": scheduler, "chunk": chunk}
    with warnings.catch_warnings(record=True) as caught, progress_bar("Fitting") as progress:
        warnings.simplefilter("always", InputWarning)
        try:
            result = design.run(size["replicates"], seed=size["seed"], progress=progress, **where)
        except KeyboardInterrupt:
            tell(f"Stopped. The same command goes on from {out}." if out else "Stopped.")
            raise
    doubts = [str(one.message) for one in caught if one.category is InputWarning]
    for doubt in doubts:
        tell(f"Warning: {doubt}")
    records, document = study_records(result), replace(study_document(result), warnings=doubts)
    to.show("\n".join(map(json_line, records)) if json else document.text())
    if to.folder is not None:
        from hmjax.report.output import Output
        from hmjax.report.plots.catalogue import usual_plots

        to.save(records, Output(document, study_tables(result), usual_plots(result)))


def _values(text: str) -> list[int | float | str]:
    """`30,45` or `0.5` as numbers, and anything else as words."""

    def value_of(word: str) -> int | float | str:
        for kind in (int, float):
            with suppress(ValueError):
                return kind(word)
        return word

    return [value_of(word) for word in o.names(text)]


def _list(as_json: bool) -> None:
    from json import dumps

    from hmjax.report.layout import table
    from hmjax.studies.published.catalogue import CATALOGUE

    header, rows = ["study", "replicates", "about"], [[n, *own] for n, own in CATALOGUE.items()]
    lines = [dumps(dict(zip(header, row, strict=True))) for row in rows]
    print("\n".join(lines) if as_json else table(header, rows, "<><"))
