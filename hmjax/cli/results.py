"""Comparing the regime models of a command's series, and printing and saving what was found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hmjax.cli.follow_up import FollowUp, limits_of
from hmjax.cli.terminal import Destination, progress_bar, tell, title_of
from hmjax.core.compute.effort import Effort, at_most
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

_MOST_IN_FULL = 12
"""With more series than this, each gets its first two plots alone."""


@dataclass(frozen=True)
class Context:
    """What is known of the input and the model. The last three are by series."""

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
        """Also gives the warnings, before the wait, since they may call for another run."""
        usable = {name: one for name, one in series.items() if not isinstance(one, InputError)}
        notes = {name: list(one.notes) for name, one in usable.items()}
        warnings = {name: list(one.warnings) for name, one in usable.items()}
        if together:
            notes, warnings = (
                {None: [f"{name}: {text}" for name, texts in each.items() for text in texts]}
                for each in (notes, warnings)
            )
        warnings[None] = table.warnings + warnings.get(None, [])
        for warning in warnings[None]:
            tell(f"Warning: {warning}")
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
    quickly = at_most(Effort.ONE_ANSWER if len(usable) == 1 else Effort.BATCH)
    with progress_bar("Fitting", "Testing") as progress, quickly:
        compared = model.compare_many(usable, counts, progress=progress, **vars(how))
    return results | {name: _usable(context, found) for name, found in compared.items()}


def compare_together(
    model: Regimes, context: Context, series: Mapping[Any, Any], counts: list[int], how: Selection
) -> dict[Any, Comparison | str]:
    """Series on one path are one, called None."""
    for one in series.values():
        if isinstance(one, InputError):
            raise one
    with progress_bar("Fitting", "Testing") as progress, at_most(Effort.ONE_ANSWER):
        return {
            None: _usable(context, model.compare(series, counts, progress=progress, **vars(how)))
        }


def _usable(context: Context, comparison: Comparison) -> Comparison | str:
    return comparison if comparison.fits else f"{context.source}: {comparison.left_out[0][1]}"


def deliver(
    results: Mapping[Any, Comparison | str],
    series: Mapping[Any, Any],
    context: Context,
    then: FollowUp,
    how: Selection,
    to: Destination,
) -> None:
    """A lone series is called None. Text stands for a series that could not be fitted."""
    if isinstance(alone := results.get(None), str):
        raise InputError(alone)
    if alone is None:
        overview = overview_document(context.title, context.setting, results)
        overview = replace(overview, warnings=context.warnings.get(None, []))
        if not to.json:
            to.show(overview.text())
    records, done = [], []
    # A lone series has no p-value to adjust, and adjusting needs an import that is slow.
    among_others = {} if alone else results
    findings = finding_table({n: c for n, c in among_others.items() if isinstance(c, Comparison)})
    for name, result in results.items():
        if isinstance(result, str):
            records.append({"series": name, "error": result})
        else:
            method = then.interval_method(is_alone=bool(alone), on_page=to.folder is not None)
            limits = limits_of(result, method, how.seed)
            extras = then.extras(result, series.get(name, series), how)
            notes, doubts = context.notes.get(name, []), context.warnings.get(name, [])
            title, setting = (context.title, context.setting) if alone else (name, [])
            document = comparison_document(title, [*setting, *notes], result, limits)
            sections = [*document.sections, *(extra.section() for extra in extras)]
            document = replace(document, sections=sections, warnings=[*doubts, *result.warnings])
            document = replace(document, units=context.units.get(name, {}))
            if limits is not None:
                frame = limits.rename_axis("name").reset_index()
                extras.append(Extra(f"{method}_intervals", "", frame))
            common = [] if alone else context.warnings.get(None, [])
            more = {"notes": notes, "warnings": [*common, *document.warnings], **context.record}
            more |= {extra.key: extra.records() for extra in extras}
            records.append(comparison_record(name, result) | more)
            if not alone:
                records[-1]["finding"]["p_adjusted"] = findings.loc[name, "p_adjusted"]
            done.append((name, result, document, extras))
            if not to.json and (alone or extras):
                to.show("\n" * (not alone) + document.text())
            for warning in result.warnings if alone else document.warnings:
                tell(f"Warning{'' if alone else f' ({name})'}: {warning}")
        if to.json:
            to.show(json_line(records[-1]))
    if to.folder is not None:
        from hmjax.report.output import Output

        tables = {"findings": findings.reset_index()}
        outputs = [_output(*each, len(done)) for each in done]
        to.save(records, *((outputs[0], []) if alone else (Output(overview, tables), outputs)))


def _output(
    name: Any,
    result: Comparison,
    document: Document,
    extras: list[Extra],
    of: int,
) -> Any:
    from hmjax.report.output import Output
    from hmjax.report.plots.catalogue import plots_of
    from hmjax.report.topics.comparison_tables import comparison_tables

    makers = plots_of(result)
    for extra in extras:
        makers |= {} if extra.result is None else plots_of(extra.result)
    if name is not None and not any(extra.key == "profile_intervals" for extra in extras):
        makers.pop("profiles", None)
    kinds = list(makers)[: 2 if of > _MOST_IN_FULL else None]
    tables = comparison_tables(result) | {extra.key: extra.frame for extra in extras}
    document = document if name is None else replace(document, title=name)
    return Output(document, tables, {kind: makers[kind]() for kind in kinds})
