"""Comparing the regime models of a command's series, and printing and saving what was found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from hmjax.cli.follow_up import FollowUp, limits_of
from hmjax.cli.terminal import Destination, progress_bar, tell, title_of, warn_of
from hmjax.errors import InputError
from hmjax.finding.result import finding_table
from hmjax.io.tables.table import Table
from hmjax.markov.regimes import Regimes
from hmjax.markov.verdict.comparison import Comparison
from hmjax.markov.verdict.selection import Selection
from hmjax.report.document import Document
from hmjax.report.extras import Extra
from hmjax.report.records import comparison_record, json_line
from hmjax.report.topics.comparison import comparison_document, overview_document

if TYPE_CHECKING:
    from hmjax.report.output import Output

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
    usable = {}
    results: dict[Any, Any] = dict.fromkeys(series)
    for name, one in series.items():
        try:
            if isinstance(one, InputError):
                raise one
            model.rows_of(one)
            usable[name] = one
        except InputError as error:
            results[name] = str(error) if error is one else f"{context.source}: {error}"
    with progress_bar("Fitting", "Testing") as progress:
        compared = model.compare_many(usable, counts, progress=progress, **vars(how))
    return results | {name: _usable(context, found) for name, found in compared.items()}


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


class _Chapter(NamedTuple):
    """What is said of one series. A lone series has the name None."""

    name: Any
    comparison: Comparison
    document: Document
    extras: list[Extra]


def deliver(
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
    is_alone = None in results
    if isinstance(fault := results.get(None), str):
        raise InputError(fault)
    if not is_alone:
        overview = overview_document(context.title, context.setting, results)
        overview = replace(overview, warnings=context.warnings.get(None, []))
        if not to.json:
            to.show(overview.text())
    # A lone series has no p-value to adjust, and adjusting needs an import that is slow.
    among_others = {} if is_alone else results
    findings = finding_table({n: c for n, c in among_others.items() if isinstance(c, Comparison)})
    intervals = then.interval_method(is_alone=is_alone, on_page=to.folder is not None)

    records: list[dict[str, Any]] = []
    chapters = []
    for name, result in results.items():
        if isinstance(result, str):
            records.append({"series": name, "error": result})
        else:
            limits = limits_of(result, intervals, how.seed)
            extras = then.extras(result, series.get(name, series), how)
            document = _document(context, name, result, limits, extras)
            if limits is not None:  # the document has them in its table of parameters
                frame = limits.rename_axis("name").reset_index()
                extras.append(Extra(f"{intervals}_intervals", "", frame))
            chapters.append(chapter := _Chapter(name, result, document, extras))
            records.append(_record(context, chapter))
            if not is_alone:
                records[-1]["finding"]["p_adjusted"] = findings.loc[name, "p_adjusted"]
            _show(chapter, to)
        if to.json:
            to.show(json_line(records[-1]))

    if to.folder is not None:
        from hmjax.report.output import Output

        outputs = [_output(chapter, len(chapters)) for chapter in chapters]
        if is_alone:
            to.save(records, outputs[0])
        else:
            to.save(records, Output(overview, {"findings": findings.reset_index()}), outputs)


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


def _record(context: Context, chapter: _Chapter) -> dict[str, Any]:
    """One series' line of JSON. Among several, each repeats the warnings on the whole file."""
    of_the_file = [] if chapter.name is None else context.warnings.get(None, [])
    return {
        **comparison_record(chapter.name, chapter.comparison),
        "notes": context.notes.get(chapter.name, []),
        "warnings": [*of_the_file, *chapter.document.warnings],
        **context.record,
        **{extra.key: extra.records() for extra in chapter.extras},
    }


def _show(chapter: _Chapter, to: Destination) -> None:
    """Print a series' text and warnings. Among several, the overview serves unless it has extras.

    The warnings on a lone series' input were given before the fits, and are not repeated.
    """
    if chapter.name is None:
        if not to.json:
            to.show(chapter.document.text())
        warn_of(chapter.comparison.warnings)
        return
    if chapter.extras and not to.json:
        to.show("\n" + chapter.document.text())
    for warning in chapter.document.warnings:
        tell(f"Warning ({chapter.name}): {warning}")


def _output(chapter: _Chapter, series_count: int) -> "Output":
    """One series' part of the folder: its text, tables and plots."""
    from hmjax.report.output import Output
    from hmjax.report.plots.catalogue import plots_of
    from hmjax.report.topics.comparison_tables import comparison_tables

    name, result, document, extras = chapter
    makers = plots_of(result)
    for extra in extras:
        makers |= {} if extra.result is None else plots_of(extra.result)
    if name is not None and not any(extra.key == "profile_intervals" for extra in extras):
        makers.pop("profiles", None)
    kinds = list(makers)[: 2 if series_count > _MOST_IN_FULL else None]
    tables = comparison_tables(result) | {extra.key: extra.frame for extra in extras}
    document = document if name is None else replace(document, title=name)
    return Output(document, tables, {kind: makers[kind]() for kind in kinds})
