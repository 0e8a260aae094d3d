"""Running `hmjax msy` for one stock or for many, and printing and saving what was found."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
from typer import Context

from hmjax.cli import options as o
from hmjax.cli.commands.msy.inputs import Asked
from hmjax.cli.commands.msy.job import STAGES, Done, MsyJob
from hmjax.cli.commands.msy.salmon import refuse_other_options, run_salmon
from hmjax.cli.commands.msy.stock_options import options_by_stock, with_own_biology
from hmjax.cli.each_stock import (
    Progress,
    StockReport,
    deliver,
    in_turn,
    outlier_sentences,
    plots_for,
    try_each,
)
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, progress_bar, title_of, warn_of
from hmjax.errors import InputError
from hmjax.io.recruitment import Stock


def run(context: Context) -> None:
    """Do what the options of `hmjax msy` ask, for one stock, for many, or for salmon."""
    given = context.params
    reading = o.stock_reading(context, [column for column, _ in o.lagged(given["covariate"])])
    if given["salmon"]:
        refuse_other_options(context)
    if given["stock_options"] is not None and given["by"] is None:
        raise InputError("--stock-options needs --by, to name the column of stocks.")
    if given["example"] and reading.lag is None:
        reading = replace(reading, lag=0)  # its rows are paired already
    rows, stocks = o.stocks_of(
        given["file"], given["example"], given["by"], reading, given["climate"]
    )
    stocks = o.screened(context, stocks)
    title = title_of(rows.table, given["file"], given["title"])
    notes, doubts = rows.table.notes if given["file"] else [], rows.table.warnings
    if given["by"] is not None:
        return _run_many(context, stocks, title, notes, doubts)

    stock = stocks[None]
    title += f": {stock.years[0]}-{stock.years[-1]}"
    if given["salmon"]:
        return run_salmon(context, stock, title, [*notes, *stock.notes], [*doubts, *stock.warnings])
    job = MsyJob.of(given, stock, {})
    to = Destination(context, [given["file"], given["climate"], *job.files])
    to.details = job.asked.details
    warn_of(told := [*doubts, *job.doubts])  # before the wait, since they may call for another run
    start_jax()
    with progress_bar(*STAGES) as progress:
        report, paths = job.run(title, notes, doubts, progress)
        in_full = to.json or to.details or to.folder is not None
        document = report.document(in_full).after(outlier_sentences(stocks)[None])
        record = report.record() | {"simulated": given["example"]} if in_full else {}
    warn_of(
        text for text in (report.warnings if to.json else document.warnings) if text not in told
    )
    plotted = report.advice, report.harvest, report.closed_loop
    to.deliver(record, document, lambda: report.tables() | paths, *plotted)


def _run_many(
    context: Context,
    stocks: Mapping[str, Stock | InputError],
    title: str,
    notes: list[str],
    doubts: list[str],
) -> None:
    """Run each stock of `--by`. One that cannot be run is reported, and stops no other."""
    given, jobs = context.params, _jobs(context, stocks)
    files = [file for job in jobs.values() if isinstance(job, MsyJob) for file in job.files]
    to = Destination(context, [given["file"], given["climate"], given["stock_options"], *files])
    warn_of(doubts)
    start_jax()
    from hmjax.report.topics.recommendation import overview_document

    def project(name: str, job: MsyJob, progress: Progress) -> Done:
        return job.run(name, notes, [], lambda stages: progress(stages / len(STAGES)))

    results = in_turn("Projecting", jobs, project)
    done = {name: one for name, one in results.items() if isinstance(one, Done)}
    recommended = {name: one.report.advice.recommendation for name, one in done.items()}
    warnings = {name: one.report.main_warnings for name, one in done.items()}

    def report_of(name: str, result: Done) -> StockReport:
        report, paths = result
        own = {"series": name, "warnings": [*doubts, *report.warnings], "simulated": False}
        return StockReport(
            report.record() | own if to.json or to.folder else {},
            report.document,
            lambda: report.tables() | paths,
            lambda: plots_for(recommended[name], report.harvest, report.closed_loop),
            warnings[name] if to.json else (),  # else the overview has them
            follows_overview=to.details,
        )

    every = {name: recommended.get(name) or str(result) for name, result in results.items()}
    overview = replace(overview_document(title, every, warnings), warnings=doubts)
    rows = [
        {"series": name, "status": one.status, **one.points["estimate"]}
        | {"standing": one.standing, "warnings": " ".join(warnings[name])}
        for name, one in recommended.items()
    ]
    deliver(
        to, results, report_of, overview, outlier_sentences(stocks), {"stocks": pd.DataFrame(rows)}
    )


def _jobs(context: Context, stocks: Mapping[str, Stock | InputError]) -> dict[str, MsyJob | str]:
    """Each stock's job, or why it has none. The command is refused if no stock has one."""
    given, own = context.params, options_by_stock(context, stocks)
    Asked.of(given)

    def job_of(name: str, stock: Stock) -> MsyJob:
        return MsyJob.of(with_own_biology(given, own[name], name), stock, {given["by"]: name})

    jobs = try_each(stocks, job_of)
    if not any(isinstance(job, MsyJob) for job in jobs.values()):
        name, why = next(iter(jobs.items()))
        raise InputError(f"No stock can be run. For {name}: {why}")
    return jobs
