"""`hmjax msy --salmon`."""

from dataclasses import replace

from typer import Context

from hmjax.cli import options as o
from hmjax.cli.each_stock import outlier_sentences
from hmjax.cli.startup import start_jax
from hmjax.cli.terminal import Destination, progress_bar, warn_of
from hmjax.errors import InputError
from hmjax.io.recruitment import Stock

_OPTIONS = {"file", "example", "lag", "years", "where", "sheet", "decimal", "year", "ssb"}
_OPTIONS |= {"recruits", "zeros", "regimes", "bootstrap", "salmon", "seed", "json", "out", "title"}
_OPTIONS |= {"keep_outliers", "keep_assumed", "details"}


def refuse_other_options(context: Context) -> None:
    for one in context.command.params:
        value = context.params.get(one.name or "")
        if one.name not in _OPTIONS and value not in (one.default, (), []):
            raise InputError(f"--salmon uses the Ricker fit alone. Leave out {one.opts[0]}.")


def run_salmon(
    context: Context, stock: Stock, title: str, notes: list[str], doubts: list[str]
) -> None:
    given = context.params
    counts = o.numbers("--regimes", given["regimes"], int, "1,2")
    to = Destination(context, [given["file"]])
    warn_of(doubts)
    start_jax()
    from hmjax.advice.salmon import salmon_points
    from hmjax.cli.results import outlook_of
    from hmjax.fisheries.recruitment.model import Recruitment
    from hmjax.report.topics.advice import salmon_document

    how = {name: given[name] for name in ("bootstrap", "seed")}
    with progress_bar("Fitting", "Testing") as progress:
        comparison = Recruitment("ricker").compare(stock, counts, progress=progress, **how)
    if comparison.best is None:
        raise InputError(f"{title}: no Ricker fit is usable. See hmjax recruitment --curve ricker.")
    points = salmon_points(comparison.best)
    warn_of(comparison.warnings)
    outlook, outliers = (
        outlook_of(Recruitment("ricker"), stock),
        outlier_sentences({None: stock})[None],
    )
    document = salmon_document(title, notes, outlook, comparison, points).after(outliers)
    document = replace(document, warnings=[*doubts, *comparison.warnings])
    record = {
        "series": None,
        "outlook": None if isinstance(outlook, str) else outlook.record(),
        "finding": comparison.finding and comparison.finding.record(),
        "methods": [],
        "selected": comparison.selected,
        "shifts": comparison.best.shifts,
        "salmon": points.to_dict("records"),
        "notes": [*notes, comparison.verdict],
        "warnings": [*outliers, *document.warnings],
        "simulated": given["example"],
    }
    to.deliver(
        record,
        document,
        lambda: {"salmon": points},
        None if isinstance(outlook, str) else outlook,
        comparison.best,
    )
