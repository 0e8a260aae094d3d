"""Comparing the regime models of a command's series, and printing and saving what was found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hmjax.changepoint.result import finding_table
from hmjax.cli.each_stock import StockReport, deliver, try_each
from hmjax.cli.follow_up import FollowUp, limits_of
from hmjax.cli.terminal import Destination, progress_bar, title_of, warn_of
from hmjax.errors import InputError
from hmjax.io.tables.table import Table
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.model_selection.selection import Selection
from hmjax.markov.regimes import Regimes
from hmjax.report.document import Document, Plot
from hmjax.report.extras import Extra
from hmjax.report.records import comparison_record
from hmjax.report.topics.comparison import comparison_document, overview_document

_MOST_IN_FULL = 12
"""With more series than this, each gets its first two plots alone."""


@dataclass(frozen=True)
class Context:
    """What is known of the input and the model. `notes`, `warnings` and `units` are by series."""

    source: str
    title: str
    setting: list[str]
    record: Mapping[str, Any]
    """Goes into every series' JSON."""
    notes: Mapping[Any, list[str]]
    warnings: Mapping[Any, list[str]]
    units: Mapping[Any, Mapping[str, str | None]]

    @staticmethod
    def of(
        table: Table,
        file: str | None,
        title: str | None,
        series: Mapping[Any, Any],
        description: str,
        record: Mapping[str, Any],
        units: Mapping[Any, Mapping[str, str | None]],
        together: bool = False,
    ) -> "Context":
        """Gather these, and print the file's warnings before the fits, which they may spare."""
        usable = {name: one for name, one in series.items() if not isinstance(one, InputError)}
        notes = {name: list(one.notes) for name, one in usable.items()}
        warnings = {name: list(one.warnings) for name, one in usable.items()}
        if together:
            notes, warnings = (
                {None: [f"{name}: {text}" for name, texts in each.items() for text in texts]}
                for each in (notes, warnings)
            )
        warnings[None] = table.warnings + warnings.get(None, [])
        warn_of(warnings[None])
        setting = [description, " ".join(table.notes)] if file else [description]
        record = {"simulated": file is None, **record}
        if together:
            first, *others = units.values() or [{}]
            units = {None: first} if all(other == first for other in others) else {}
        title = title_of(table, file, title)
        return Context(table.source, title, setting, record, notes, warnings, units)


def compare_each(
    model: Regimes, context: Context, series: Mapping[Any, Any], counts: list[int], how: Selection
) -> dict[Any, Comparison | str]:
    """Each series' comparison, or why it has none."""
    results = try_each(series, lambda _, one: model.rows_of(one), context.source)
    faults = {name: why for name, why in results.items() if isinstance(why, str)}
    usable = {name: one for name, one in series.items() if name not in faults}
    with progress_bar("Fitting", "Testing") as progress:
        compared = model.compare_many(usable, counts, progress=progress, **vars(how))
    return {name: faults.get(name) or _usable(context, compared[name]) for name in series}


def compare_together(
    model: Regimes, context: Context, series: Mapping[Any, Any], counts: list[int], how: Selection
) -> dict[Any, Comparison | str]:
    """The comparison of stocks that share one path of regimes, as a lone series called None."""
    for one in series.values():
        if isinstance(one, InputError):
            raise one
    with progress_bar("Fitting", "Testing") as progress:
        return {
            None: _usable(context, model.compare(series, counts, progress=progress, **vars(how)))
        }


def _usable(context: Context, comparison: Comparison) -> Comparison | str:
    """The comparison, or why it has no fit at all."""
    return comparison if comparison.fits else f"{context.source}: {comparison.left_out[0][1]}"


def report_comparisons(
    results: Mapping[Any, Comparison | str],
    series: Mapping[Any, Any],
    context: Context,
    then: FollowUp,
    how: Selection,
    to: Destination,
) -> None:
    """Follow up each series' comparison, print it, and save the report if there is a folder.

    A lone series is called None. Text stands for a series that could not be fitted.
    """
    if isinstance(fault := results.get(None), str):
        raise InputError(fault)
    done = {name: one for name, one in results.items() if isinstance(one, Comparison)}
    is_alone, of_the_file = None in results, context.warnings.get(None, [])
    findings = finding_table({} if is_alone else done)
    intervals = then.interval_method(is_alone=is_alone, on_page=to.folder is not None)

    def report_of(name: Any, result: Comparison) -> StockReport:
        limits = limits_of(result, intervals, how.seed)
        extras = then.extras(result, series.get(name, series), how)
        document = _document(context, name, result, limits, extras)
        if limits is not None:  # the document has them in its table of parameters
            frame = limits.rename_axis("name").reset_index()
            extras.append(Extra(f"{intervals}_intervals", "", frame))
        record = {
            **comparison_record(name, result),
            "notes": context.notes.get(name, []),
            "warnings": [*([] if is_alone else of_the_file), *document.warnings],
            **context.record,
            **{extra.key: extra.records() for extra in extras},
        }
        if not is_alone:
            record["finding"]["p_adjusted"] = findings.loc[name, "p_adjusted"]
        return StockReport(
            record,
            lambda: document,
            lambda: _tables(result, extras),
            lambda: _plots(name, result, extras, len(done)),
            result.warnings if is_alone else document.warnings,  # the input's came before the fits
            follows_overview=bool(extras),
        )

    overview = None
    if not is_alone:
        overview = overview_document(context.title, context.setting, results)
        overview = replace(overview, warnings=of_the_file)
    deliver(to, results, report_of, overview, {"findings": findings.reset_index()})


def _document(
    context: Context, name: Any, result: Comparison, limits: Any, extras: list[Extra]
) -> Document:
    """One series' comparison in words, and then a section for each of the `extras`."""
    title, setting = (context.title, context.setting) if name is None else (name, [])
    document = comparison_document(title, [*setting, *context.notes.get(name, [])], result, limits)
    return replace(
        document,
        sections=[*document.sections, *(extra.section() for extra in extras)],
        warnings=[*context.warnings.get(name, []), *result.warnings],
        units=context.units.get(name, {}),
    )


def _tables(result: Comparison, extras: list[Extra]) -> dict[str, Any]:
    from hmjax.report.topics.comparison_tables import comparison_tables  # it imports every model

    return comparison_tables(result) | {extra.key: extra.frame for extra in extras}


def _plots(name: Any, result: Comparison, extras: list[Extra], count: int) -> dict[str, Plot]:
    """The plots of one of `count` series."""
    from hmjax.report.plots.catalogue import plots_of

    makers = plots_of(result)
    for extra in extras:
        makers |= {} if extra.result is None else plots_of(extra.result)
    if name is not None and not any(extra.key == "profile_intervals" for extra in extras):
        makers.pop("profiles", None)
    kinds = list(makers)[: 2 if count > _MOST_IN_FULL else None]
    return {kind: makers[kind]() for kind in kinds}
