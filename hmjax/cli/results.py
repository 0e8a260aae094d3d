"""Printing and saving what `hmjax recruitment` found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hmjax.cli.follow_up import FollowUp
from hmjax.cli.terminal import Destination, tell
from hmjax.errors import InputError
from hmjax.markov.comparison import Comparison
from hmjax.markov.selection import Selection
from hmjax.report.comparison import comparison_document, overview_document
from hmjax.report.document import Document
from hmjax.report.extras import Extra
from hmjax.report.records import comparison_record, json_line

_MOST_IN_FULL = 12
"""With more series than this, each gets its first plot alone."""


@dataclass(frozen=True)
class Context:
    """What is known of the input and the model. `notes` and `warnings` are by series."""

    source: str
    setting: list[str]
    record: Mapping[str, Any]
    """Goes into every series' JSON."""
    notes: Mapping[Any, list[str]]
    warnings: Mapping[Any, list[str]]


def deliver(
    results: Mapping[Any, Comparison | str],
    context: Context,
    then: FollowUp,
    how: Selection,
    to: Destination,
) -> None:
    """A lone series is called None. Text stands for a series that could not be fitted."""
    if isinstance(alone := results.get(None), str):
        raise InputError(alone)
    if alone is None:
        overview = overview_document(context.source, context.setting, results)
        overview = replace(overview, warnings=context.warnings.get(None, []))
        if not to.json:
            print(overview.text())
    records, done = [], []
    for name, result in results.items():
        if isinstance(result, str):
            records.append({"series": name, "error": result})
        else:
            limits, extras = then.limits(result, how.seed), then.extras(result, how)
            notes, doubts = context.notes.get(name, []), context.warnings.get(name, [])
            title, setting = (context.source, context.setting) if alone else (name, [])
            document = comparison_document(title, [*setting, *notes], result, limits)
            sections = [*document.sections, *(extra.section() for extra in extras)]
            document = replace(document, sections=sections, warnings=[*doubts, *result.warnings])
            if limits is not None:
                frame = limits.rename_axis("name").reset_index()
                extras.append(Extra(f"{then.intervals}_intervals", "", frame))
            common = [] if alone else context.warnings.get(None, [])
            more = {"notes": notes, "warnings": [*common, *document.warnings], **context.record}
            more |= {extra.key: extra.records() for extra in extras}
            records.append(comparison_record(name, result) | more)
            done.append((name, result, document, extras))
            if not to.json and (alone or extras):
                print("\n" * (not alone) + document.text())
            for warning in result.warnings if alone else document.warnings:
                tell(f"Warning{'' if alone else f' ({name})'}: {warning}")
        if to.json:
            print(json_line(records[-1]))
    if to.folder is not None:
        from hmjax.report.output import Output

        outputs = [_output(*each, len(done)) for each in done]
        to.save(records, *((outputs[0], []) if alone else (Output(overview), outputs)))


def _output(name: Any, result: Comparison, document: Document, extras: list[Extra], of: int) -> Any:
    from hmjax.report.output import Output
    from hmjax.report.plots import plots_of
    from hmjax.report.tables import comparison_tables

    makers = plots_of(result) if result.best else {}
    for extra in extras:
        makers |= {} if extra.result is None else plots_of(extra.result)
    if name is not None and not any(extra.key == "profile_intervals" for extra in extras):
        makers.pop("profiles", None)
    kinds = list(makers)[: 1 if of > _MOST_IN_FULL else None]
    tables = comparison_tables(result) | {extra.key: extra.frame for extra in extras}
    document = document if name is None else replace(document, title=name)
    return Output(document, tables, {kind: makers[kind]() for kind in kinds})
