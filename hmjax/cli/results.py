"""The work of `recruitment` and `growth`: each series' outlook at once, and then its regimes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hmjax import defaults
from hmjax.changepoint.result import finding_table
from hmjax.cli.each_stock import StockReport, deliver, outlier_sentences, try_each
from hmjax.cli.follow_up import FollowUp, limits_of
from hmjax.cli.terminal import Destination, progress_bar, title_of, warn_of
from hmjax.errors import InputError
from hmjax.io.tables.table import Table
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.model_selection.selection import Selection, rival_of, variants
from hmjax.outlook.result import Outlook
from hmjax.report.document import Document, Placed, Plot, Section
from hmjax.report.extras import Extra
from hmjax.report.records import comparison_record
from hmjax.report.topics import outlook as outlook_topic
from hmjax.report.topics.comparison import comparison_sections, overview_sections

_MOST_IN_FULL = 12
"""With more series than this, each gets its first three plots alone."""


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


def answer(
    model: Any,
    context: Context,
    given: Mapping[Any, Any],
    counts: list[int],
    then: FollowUp,
    how: Selection,
    to: Destination,
    together: bool = False,
) -> None:
    """Print each series' outlook, fit its regimes, and print and save the rest.

    A lone series is called None, as are stocks that are fitted `together`.
    """
    for error in (one for one in given.values() if together and isinstance(one, InputError)):
        raise error
    rival_of(variants(model, counts), how)  # bad options are refused before anything is printed
    series = {None: given} if together else given
    rows = try_each(series, lambda _, one: model.suited_to(one).rows_of(one), context.source)
    faults = {name: why for name, why in rows.items() if isinstance(why, str)}
    usable = {name: one for name, one in series.items() if name not in faults}
    outlooks = {name: outlook_of(model, one) for name, one in usable.items()}
    is_alone, outliers = None in series, outlier_sentences(given)

    def opening(name: Any) -> Document:
        own = rows[name]
        assert not isinstance(own, str)
        first, outlook = int(own["first_year"][0]), outlooks[name]
        span = f"{own['observed'].sum():.0f} years, {first}-{first + own['length'][0] - 1}"
        title, setting = (context.title, context.setting) if name is None else (name, [])
        return Document(
            f"{title}: {span}",
            [*setting, *context.notes.get(name, [])],
            warnings=[*context.warnings.get(name, []), *getattr(outlook, "warnings", [])],
            sections=[Section("", [Placed("outlook")])],
            lead=outlook_topic.outlook_lead(outlook),
            units=context.units.get(name, {}),
        )

    overview = None if is_alone else _overview(context, outlooks, faults)
    if not isinstance(outlooks.get(None), str):
        to.begin((overview or opening(None)).after(outliers[None]))

    # The first page needs neither the test for a shift nor that of the number of regimes.
    tests_as_usual = (how.bootstrap in (0, defaults.BOOTSTRAP), how.null, then.intervals)
    to.details |= tests_as_usual != (True, defaults.NULL, defaults.INTERVALS)
    in_full = to.json or to.details or to.folder is not None
    how = (
        how
        if in_full or then.needs_selection or (together and then.forecast)
        else replace(how, bootstrap=0)
    )
    results = faults | _compared(model, context, usable, counts, how, together)
    if isinstance(fault := results.get(None), str):
        raise InputError(fault)
    done = {name: one for name, one in results.items() if isinstance(one, Comparison)}
    findings = finding_table(done if in_full and not is_alone else {})
    intervals = then.interval_method(is_alone=is_alone, on_page=to.folder is not None)

    def report_of(name: Any, result: Comparison) -> StockReport:
        outlook, page = outlooks[name], opening(name)
        extras = then.extras(result, series[name], how, in_full)
        asked = [extra.section() for extra in extras if not extra.is_detail]
        page = replace(
            page, sections=[*page.sections, outlook_topic.regimes_section(result), *asked]
        )
        said = context.warnings[None] if is_alone else []  # before the fits
        of_fits = result.warnings if in_full else []
        record, limits = {}, limits_of(result, intervals, how.seed) if in_full else None
        if in_full:
            details = [extra.section() for extra in extras if extra.is_detail]
            appendix = [*comparison_sections(result, limits), *details]
            page = replace(page, appendix=appendix, warnings=[*page.warnings, *of_fits])
            if limits is not None:  # the document has them in its table of parameters
                extras.append(
                    Extra(f"{intervals}_intervals", "", limits.rename_axis("name").reset_index())
                )
            record = {
                "series": name,
                "outlook": None if isinstance(outlook, str) else outlook.record(),
                **comparison_record(name, result),
                "notes": context.notes.get(name, []),
                "warnings": [*([] if is_alone else context.warnings[None]), *page.warnings],
                **context.record,
                **{extra.key: extra.records() for extra in extras},
            }
            if not is_alone:
                record["finding"]["p_adjusted"] = findings.loc[name, "p_adjusted"]
        return StockReport(
            record,
            lambda: page,
            lambda: outlook_topic.outlook_tables(outlook) | _tables(result, extras),
            lambda: _plots(name, outlook, result, extras, len(done)),
            [text for text in page.warnings if text not in said],
            follows_overview=bool(asked),
        )

    if overview is not None:
        unfitted = [
            f"{name}: {why}"
            for name, why in results.items()
            if isinstance(why, str) and name not in faults
        ]
        sections = [*overview.sections, outlook_topic.regimes_overview(done)]
        sections += [Section("Not fitted", unfitted)] * bool(unfitted)
        overview = replace(
            overview, sections=sections, appendix=overview_sections(done) if in_full else ()
        )
    in_order = {name: results[name] for name in series}
    deliver(to, in_order, report_of, overview, outliers, {"findings": findings.reset_index()})


def outlook_of(model: Any, data: Any) -> Outlook | str:
    """The outlook, or why there is none, since the fits stand without it."""
    try:
        return model.outlook(data)
    except InputError as error:
        return str(error)


def _overview(
    context: Context, outlooks: Mapping[Any, Outlook | str], faults: Mapping[str, str]
) -> Document:
    return Document(
        f"{context.title}: {len(outlooks) + len(faults)} series",
        context.setting,
        warnings=context.warnings[None],
        sections=[outlook_topic.outlooks_section({**outlooks, **faults})],
        lead=outlook_topic.outlooks_lead(outlooks),
    )


def _compared(
    model: Any,
    context: Context,
    series: Mapping[Any, Any],
    counts: list[int],
    how: Selection,
    together: bool,
) -> dict[Any, Comparison | str]:
    """Each series' comparison, or why it has no fit at all."""
    with progress_bar("Fitting", "Testing") as progress:
        options = {"progress": progress, **vars(how)}
        if together:
            compared = {None: model.compare(series[None], counts, **options)}
        else:
            compared = model.compare_many(series, counts, **options)
    return {
        name: one if one.fits else f"{context.source}: {one.left_out[0][1]}"
        for name, one in compared.items()
    }


def _tables(result: Comparison, extras: list[Extra]) -> dict[str, Any]:
    from hmjax.report.topics.comparison_tables import comparison_tables  # it imports every model

    return comparison_tables(result) | {extra.key: extra.frame for extra in extras}


def _plots(
    name: Any, outlook: Outlook | str, result: Comparison, extras: list[Extra], count: int
) -> dict[str, Plot]:
    """The plots of one of `count` series."""
    from hmjax.report.plots.catalogue import plots_of

    makers = ({} if isinstance(outlook, str) else plots_of(outlook)) | plots_of(result)
    for extra in extras:
        makers |= {} if extra.result is None else plots_of(extra.result)
    if name is not None and not any(extra.key == "profile_intervals" for extra in extras):
        makers.pop("profiles", None)
    kinds = list(makers)[: 3 if count > _MOST_IN_FULL else None]
    return {kind: makers[kind]() for kind in kinds}
