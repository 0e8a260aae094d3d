"""Running an analysis on a stock, or with `--by` on each, and delivering what it finds.

Stocks and their results are held by name, and a lone stock is called None. Text stands in for the
result of a stock that cannot be used, and says why.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from typer import Context

from hmjax.cli import options as o
from hmjax.cli.terminal import Destination, progress_bar, tell, title_of, warn_of
from hmjax.errors import InputError
from hmjax.report.document import Document, Plot, Section

if TYPE_CHECKING:
    from hmjax.io.recruitment import Stock, StockRows
    from hmjax.report.analysis import StockAnalysis

MOST_PLOTTED = 24
"""With more series than this, a page has no plots."""

Result = TypeVar("Result")
Progress = Callable[[float], None]


class StockReport(NamedTuple):
    """What is delivered for one stock. The functions are called only if their part is needed.

    Attributes:
        record: Its line of JSON.
        document: Its text.
        tables: Its CSV files, by name.
        plots: Its plots, by name.
        warnings: Those for standard error.
        follows_overview: Whether its text is printed after the overview of several stocks.
    """

    record: Mapping[str, Any]
    document: Callable[[], Document]
    tables: Callable[[], Mapping[str, Any]]
    plots: Callable[[], Mapping[str, Plot]]
    warnings: Sequence[str]
    follows_overview: bool = False


def try_each(
    stocks: Mapping[Any, Any], work: Callable[[Any, Any], Result], source: str | None = None
) -> dict[Any, Result | str]:
    """`work(name, stock)` for each. One stock's `InputError` stops no other, unless it is alone.

    `source` begins the message of an error in `work`.
    """
    results: dict[Any, Result | str] = {}
    for name, stock in stocks.items():
        try:
            results[name] = str(stock) if isinstance(stock, InputError | str) else work(name, stock)
        except InputError as error:
            results[name] = f"{source}: {error}" if source else str(error)
    if isinstance(fault := results.get(None), str):
        raise InputError(fault)
    return results


def in_turn(
    stage: str,
    stocks: Mapping[Any, Any],
    work: Callable[[Any, Any, Progress], Result],
    source: str | None = None,
) -> dict[Any, Result | str]:
    """`try_each` under one progress bar. `work` also gets a function to tell of its share done."""
    places = {name: place for place, name in enumerate(stocks)}
    with progress_bar(stage) as progress:

        def tracked(name: Any, stock: Any) -> Result:
            result = work(name, stock, lambda share: progress((places[name] + share) / len(stocks)))
            progress((places[name] + 1) / len(stocks))
            return result

        results = try_each(stocks, tracked, source)
        progress(1)
    return results


def deliver(
    to: Destination,
    results: Mapping[Any, Result | str],
    report_of: Callable[[Any, Result], StockReport],
    overview: Document | None,
    outliers: Mapping[Any, Sequence[str]],
    tables: Mapping[str, Any] | None = None,
) -> None:
    """Print the results as text or as a line of JSON each, and save them if there is a folder.

    `overview` and `tables` set several stocks side by side, and a lone stock has neither. Each
    stock is printed as soon as `report_of` has returned, since that may be slow. Each document
    begins with its `outlier_sentences`.
    """
    from hmjax.report.records import json_line

    overview = overview and overview.after(outliers[None])
    if overview is not None and not to.json:
        to.show_document(overview)
    records: list[Mapping[str, Any]] = []
    reports = {}
    for name, result in results.items():
        report = (
            None if isinstance(result, str) else _after(outliers[name], report_of(name, result))
        )
        records.append({"series": name, "error": result} if report is None else report.record)
        if to.json:
            to.show(json_line(records[-1]))
        if report is None:
            continue
        if not to.json and overview is None:
            to.show_document(report.document())
        elif not to.json and report.follows_overview:
            to.show("\n" + report.document().text(title_first=True, details=to.details))
        for warning in report.warnings:
            tell(f"Warning: {warning}" if name is None else f"Warning ({name}): {warning}")
        reports[name] = report

    if to.folder is not None:
        from hmjax.report.output import Output

        outputs = []
        for name, one in reports.items():
            # Among several, the title is also the `series` of the tables.
            document = one.document() if name is None else replace(one.document(), title=name)
            outputs.append(Output(document, one.tables(), one.plots()))
        if overview is None:
            to.save(records, outputs[0])
        else:
            to.save(records, Output(overview, tables or {}), outputs)


def outlier_sentences(stocks: Mapping[Any, Any]) -> dict[Any, list[str]]:
    """Each stock's, by name. Under None are a lone stock's, or else all with their names."""
    each = {
        name: [one.sentence for one in getattr(stock, "outliers", None) or ()]
        for name, stock in stocks.items()
    }
    return {None: [f"{name}: {text}" for name, own in each.items() for text in own]} | each


def _after(sentences: Sequence[str], report: StockReport) -> StockReport:
    """With these first in its document, and first among its JSON's warnings."""
    warnings = list(dict.fromkeys([*sentences, *report.record.get("warnings", ())]))
    return report._replace(
        record={**report.record, "warnings": warnings},
        document=lambda: report.document().after(sentences),
    )


def plots_for(*results: object) -> Mapping[str, Plot]:
    """The results' usual plots. Matplotlib is slow to import, and only a folder needs it."""
    from hmjax.report.plots.catalogue import usual_plots

    return usual_plots(*results)


def run_on_each(
    context: Context,
    to: Destination,
    rows: "StockRows",
    stocks: Mapping[Any, Any],
    analyse: "Callable[[Stock, Progress], StockAnalysis]",
    setting: str,
) -> None:
    """Analyse the stocks in turn, and deliver them under an overview of their answers.

    `setting` is a line on the model, for the head of the report.
    """
    given, table, is_alone = context.params, rows.table, None in stocks
    title = title_of(table, given["file"], given["title"])
    about = [setting, *(table.notes if given["file"] else [])]
    warn_of([*table.warnings, *(stocks[None].warnings if is_alone else [])])
    results = in_turn("Fitting", stocks, lambda _, stock, done: analyse(stock, done), table.source)

    def report_of(name: Any, found: "StockAnalysis") -> StockReport:
        stock = stocks[name]
        notes, doubts = [*stock.notes], [*stock.warnings, *found.warnings]
        common = {"notes": [*about[1:], *notes], "warnings": [*table.warnings, *doubts]}
        answer = {"series": name, "verdict": found.lead[0], "simulated": given["example"]}
        document = Document(
            f"{title}: {stock.years[0]}-{stock.years[-1]}" if is_alone else name,
            [*about, *notes] if is_alone else notes,
            warnings=common["warnings"] if is_alone else doubts,
            sections=found.sections,
            lead=found.lead,
            units=o.units_of(context, stock),
        )
        return StockReport(
            answer | found.record | common,
            lambda: document,
            lambda: found.tables,
            lambda: plots_for(found.result) if len(results) <= MOST_PLOTTED else {},
            found.warnings if is_alone else doubts,
        )

    answers = [
        Section(str(name), [found if isinstance(found, str) else found.lead[0]])
        for name, found in results.items()
    ]
    analysed = sum(not isinstance(found, str) for found in results.values())
    lead = [f"{analysed} of {len(results)} series were analysed."]
    overview = None if is_alone else Document(title, about, (), table.warnings, answers, lead)
    deliver(to, results, report_of, overview, outlier_sentences(stocks))
