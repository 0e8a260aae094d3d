"""A simulation study in words, as JSON and as tables. Each built-in study adds its own."""

from functools import singledispatch
from typing import Any

import pandas as pd

from hmjax.advice.methods.regime import MAIN
from hmjax.report.document import Document, Listing, Section
from hmjax.report.extras import Extra
from hmjax.report.layout import number
from hmjax.report.topics.changepoint import changepoint_study_document
from hmjax.report.topics.growth_index import index_document, index_record
from hmjax.report.topics.harvest import closed_loop_conclusion, closed_loop_section
from hmjax.report.topics.otoliths import otolith_study_document
from hmjax.studies.closed_loop.result import ClosedLoop
from hmjax.studies.published.finding import FindingResult
from hmjax.studies.published.growth_index import IndexResult
from hmjax.studies.published.msy import MsyResult
from hmjax.studies.published.otoliths import OtolithResult
from hmjax.studies.published.regimes import RegimeResult
from hmjax.studies.results import StudyResult

Record = dict[str, Any]


def study_title(result: StudyResult) -> str:
    count = len(result.scenarios)
    each = f" of each of {count} scenarios" * (count > 1)
    return f"{result.name}: {len(result):,} simulated data sets{each}, seed {result.about['seed']}"


def study_tables(result: StudyResult) -> dict[str, pd.DataFrame]:
    """The tables that `--out` writes, with any that this kind of study adds."""
    tables = {"summary": result.summary(), "statuses": result.statuses()}
    tables |= {"selection": result.selection()} if result.about["select"] else {}
    tables["scenarios"] = result.scenarios.reset_index()
    own = ("table", "contrasts", "errors")
    return tables | {name: getattr(result, name)() for name in own if hasattr(result, name)}


def status_counts(rows: pd.DataFrame) -> dict[str, dict[str, int]]:
    """For each model, how many fits ended in each status, from the rows of `statuses()`."""
    totals = rows.groupby(["model", "status"], sort=False)["count"].sum()
    return {model: totals[model].to_dict() for model in rows["model"].unique()}


def status_section(result: StudyResult) -> Section:
    rows = [[model, _counted(own)] for model, own in status_counts(result.statuses()).items()]
    return Section("Statuses", [Listing(["model", "fits"], rows, "<<")])


def _counted(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def whole_record(result: StudyResult) -> Record:
    """The JSON record that every study has. Its keys on regimes are left empty here."""
    return {
        "study": result.name,
        "replicates": len(result),
        "seed": result.about["seed"],
        **result.about["options"],
        "selected": {},
        "all_years_right": None,
        "statuses": status_counts(result.statuses()),
        "scenarios": result.about["scenarios"],
        "parameters": result.summary().to_dict("records"),
    }


@singledispatch
def study_records(result: StudyResult) -> list[Record]:
    """The lines that `--json` prints. Each kind of built-in study may register its own."""
    return [whole_record(result)]


@singledispatch
def study_document(result: StudyResult) -> Document:
    """A study's results in words and tables. Each kind of built-in study may register its own."""
    summary = Extra("", "Estimates", result.summary()).section()
    return Document(study_title(result), sections=[summary, status_section(result)])


@study_records.register
def _(result: RegimeResult) -> list[Record]:
    whole, records = whole_record(result), []
    tables = result.summary(), result.selection(), result.statuses()
    for settings in result.about["scenarios"]:
        scenario = settings["scenario"]
        summary, selection, statuses = (t[t["scenario"] == scenario] for t in tables)
        chosen = selection.set_index("model")["count"].to_dict()
        own = result.values.get((scenario, str(result.true_regimes(scenario)), "share_right"))
        right = own.estimate if own else None
        records.append(
            whole
            | {
                "scenarios": [settings],
                "none_selected": chosen.pop("", 0),
                "selected": chosen,
                "all_years_right": None if right is None else int((right == 1).sum()),
                "share_right": right.mean() if right is not None and len(right) else None,
                "statuses": status_counts(statuses),
                "parameters": summary[summary["name"] != "share_right"].to_dict("records"),
            }
        )
    return records


@study_document.register
def _(result: RegimeResult) -> Document:
    options, total, conclusion, sections = result.about["options"], len(result), [], []
    method = "the bootstrap test" if options["bootstrap"] else "AICc"
    for record in study_records(result):
        (settings,) = record["scenarios"]
        where = ", ".join(f"{name} {settings[name]}" for name in result.varied)
        where, true = f" ({where})" * bool(where), result.true_regimes(settings["scenario"])
        rows = [[k, n, _counted(record["statuses"][k])] for k, n in record["selected"].items()]
        rows += [["none", record["none_selected"], ""]] * bool(record["none_selected"])
        title = f"Selection by {method}" + ", with AR(1) errors in one regime" * (
            options["null"] == "ar1"
        )
        sections.append(
            Section(title + where, [Listing(["regimes", "selected", "statuses"], rows, ">><")])
        )
        conclusion.append(
            f"The true number of regimes, {true}, was selected by {method} in "
            f"{record['selected'].get(str(true), 0):,} of {total:,} simulated series{where}."
        )
        if record["share_right"] is not None:
            years = (
                f"Every year is in its true regime in {record['all_years_right']:,} of {total:,} "
                f"series; {record['share_right']:.1%} of all years are."
            )
            errors = recovery_listing(record["parameters"])
            sections.append(Section(f"With the true number of regimes{where}", [years, errors]))
    on_bound = "takes its profile's" if result.about.get("profile") else "has none, and is a miss"
    note = (
        "± is a Monte Carlo error. Bias and RMSE are of the finite estimates: a curve's parameters "
        "can be infinite where it is flat or straight. Coverage is of 95% Wald intervals, over "
        f"all the fits: an estimate on a bound {on_bound}. Unidentified fits are included."
    )
    sections[-1] = sections[-1]._replace(parts=[*sections[-1].parts, note])
    return Document(
        f"{study_title(result)}, {options['starts']} starts", (), conclusion, (), sections
    )


def recovery_listing(records: list[Record]) -> Listing:
    """A table of each parameter's bias, error and coverage, from the records of a summary."""
    columns = {"true": "true", "bias": "bias", "bias_mc": "±", "rmse": "RMSE", "rrmse": "RRMSE"}
    columns |= {"median_error": "median error", "coverage": "coverage", "coverage_mc": "±"}
    if any("profile_coverage" in record for record in records):
        columns |= {"profile_coverage": "by profile", "profile_coverage_mc": "±"}
    rows = [
        [r["name"], *(number(r[k], 1 if "_mc" in k else 3) for k in columns), r["finite"]]
        for r in records
    ]
    return Listing(["parameter", *columns.values(), "finite"], rows, "<" + ">" * (len(columns) + 1))


@study_records.register
def _(result: FindingResult) -> list[Record]:
    return [whole_record(result) | {"findings": result.table().to_dict("records")}]


@study_document.register
def _(result: FindingResult) -> Document:
    return changepoint_study_document(study_title(result), result)


@study_records.register
def _(result: ClosedLoop) -> list[Record]:
    return [whole_record(result) | {"closed_loop": result.table().to_dict("records")}]


@study_document.register
def _(result: ClosedLoop) -> Document:
    conclusion = closed_loop_conclusion(result)
    return Document(
        study_title(result), conclusion=conclusion, sections=[closed_loop_section(result)]
    )


@study_records.register
def _(result: OtolithResult) -> list[Record]:
    tables = result.by_life(), result.table(["life"], "main"), result.table()
    names = "parameters", "life_histories", "scenarios"
    own = {name: table.to_dict("records") for name, table in zip(names, tables, strict=True)}
    return [whole_record(result) | own]


@study_document.register
def _(result: OtolithResult) -> Document:
    return otolith_study_document(study_title(result), result)


@study_records.register
def _(result: MsyResult) -> list[Record]:
    return [whole_record(result) | {"contrasts": result.contrasts().to_dict("records")}]


@study_document.register
def _(result: MsyResult) -> Document:
    summary, contrasts, sections, conclusion = result.summary(), result.contrasts(), [], []
    for scenario, settings in result.scenarios.iterrows():
        others = [f"{name} {settings[name]}" for name in result.varied if name != "history"]
        title = f"{settings['history'].capitalize()}: {', '.join(others)}".rstrip(": ")
        rows = [
            [
                model,
                *(
                    number(own.loc[n, k], 2 + 2 * (k == "median"))
                    for n in MAIN
                    for k in ("median", "median_mc")
                ),
                own["usable"].iloc[0],
            ]
            for model, own in summary[summary["scenario"] == scenario]
            .set_index("name")
            .groupby("model", sort=False)
        ]
        header = ["method", "MSY", "±", "FMSY", "±", "BMSY", "±", "with an MSY"]
        ratios = contrasts[contrasts["scenario"] == scenario].set_index(["model", "name"])["ratio"]
        found = " and ".join(
            f"{m} gives {ratios[m, 'msy']:.2f} times their MSY "
            f"and {ratios[m, 'fmsy']:.2f} times their FMSY"
            for m in ("noise", "resample")
            if (m, "msy") in ratios
        )
        found = f"Against the autocorrelated methods, {found}." * bool(found)
        conclusion.append(f"{title}. {found}")
        sections.append(Section(title, [Listing(header, rows, "<>>>>>>>"), found]))
    setting = ["Medians over the data sets, with their Monte Carlo errors."]
    return Document(
        study_title(result), setting, conclusion, (), [*sections, status_section(result)]
    )


@study_records.register
def _(result: IndexResult) -> list[Record]:
    return [whole_record(result) | index_record(result)]


@study_document.register
def _(result: IndexResult) -> Document:
    return index_document(study_title(result), result, status_section(result))
