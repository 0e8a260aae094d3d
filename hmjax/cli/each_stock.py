"""Running an analysis on a stock, or with `--by` on each, and delivering what it finds."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from typer import Context

from hmjax.cli import options as o
from hmjax.cli.terminal import Destination, progress_bar, title_of, warn_of
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.io.recruitment import Stock, StockRows
    from hmjax.report.findings import Findings

MOST_PLOTTED = 24
"""With more series than this, a page has no plots."""

Analysis = Callable[["Stock", Callable[[float], None]], "Findings"]
"""From a stock, and a function to tell of the share done."""


def run_on_each(
    context: Context,
    to: Destination,
    rows: "StockRows",
    stocks: Mapping[Any, Any],
    analyse: Analysis,
    setting: str,
) -> None:
    """Analyse each stock, print the findings, and save the report if there is a folder.

    A lone stock is called None. Of several, one that cannot be used stops no other. `setting` is a
    line on the model, for the head of the report.
    """
    from hmjax.report.document import Document, Section
    from hmjax.report.output import Output
    from hmjax.report.plots.catalogue import usual_plots
    from hmjax.report.records import json_line

    given, table, is_alone = context.params, rows.table, None in stocks
    title = title_of(table, given["file"], given["title"])
    about = [setting, *(table.notes if given["file"] else [])]
    warn_of([*table.warnings, *(stocks[None].warnings if is_alone else [])])
    results = _results(stocks, analyse, table.source)

    records: list[dict[str, Any]] = []
    outputs = []
    for name, found in results.items():
        if isinstance(found, str):
            records.append({"series": name, "error": found})
            continue
        stock = stocks[name]
        notes, doubts = [*stock.notes], [*stock.warnings, *found.warnings]
        warn_of(found.warnings if is_alone else (f"{name}: {text}" for text in doubts))
        common = {"notes": [*about[1:], *notes], "warnings": [*table.warnings, *doubts]}
        answer = {"series": name, "verdict": found.lead[0], "simulated": given["example"]}
        records.append(answer | found.record | common)
        document = Document(
            f"{title}: {stock.years[0]}-{stock.years[-1]}" if is_alone else name,
            [*about, *notes] if is_alone else notes,
            warnings=common["warnings"] if is_alone else doubts,
            sections=found.sections,
            lead=found.lead,
            units=o.units_of(context, stock),
        )
        is_plotted = to.folder is not None and len(results) <= MOST_PLOTTED
        outputs.append(
            Output(document, found.tables, usual_plots(found.result) if is_plotted else {})
        )

    answers = [Section(str(one["series"]), [one.get("verdict") or one["error"]]) for one in records]
    lead = [f"{len(outputs)} of {len(results)} series were analysed."]
    main = (
        outputs[0]
        if is_alone
        else Output(Document(title, about, (), table.warnings, answers, lead))
    )
    to.show("\n".join(map(json_line, records)) if to.json else main.document.text())
    if to.folder is not None:
        to.save(records, main, [] if is_alone else outputs)


def _results(
    stocks: Mapping[Any, Any], analyse: Analysis, source: str
) -> "dict[Any, Findings | str]":
    """Each stock's findings, or why it has none. A lone stock's fault is raised."""
    results: dict[Any, Findings | str] = {}
    with progress_bar("Fitting") as progress:
        for done, (name, stock) in enumerate(stocks.items()):

            def note(share: float, done: int = done) -> None:
                progress((done + share) / len(stocks))

            try:
                results[name] = (
                    str(stock) if isinstance(stock, InputError) else analyse(stock, note)
                )
            except InputError as error:
                if name is None:
                    raise InputError(f"{source}: {error}") from None
                results[name] = f"{source}: {error}"
            note(1)
    return results
