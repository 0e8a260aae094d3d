"""The change-point test in words and tables: of one series, of many, and of its study."""

import numpy as np
import pandas as pd

from hmjax.changepoint.result import RUNS, SHIFT, Finding
from hmjax.monte_carlo import LEVEL
from hmjax.report.document import Document, Listing, Placed, Section
from hmjax.report.extras import Extra
from hmjax.report.layout import fixed, number
from hmjax.studies.published.finding import FindingResult


def finding_section(finding: Finding) -> Section:
    parts = finding.sentence, " ".join(finding.details), Placed("finding")
    return Section("The test for a shift", parts)


def changepoint_rows(finding: Finding) -> pd.DataFrame:
    """A row for each shift, or one with no year if there is none."""
    shifts = finding.table().reindex(range(max(len(finding.changes), 1)))
    common = ("kind", "p_value", "phi", "trend", "detectable")
    return pd.DataFrame({name: getattr(finding, name) for name in common}, shifts.index).join(
        shifts
    )


def _counts(findings: pd.DataFrame) -> list[str]:
    """Sentences on many series, from their `finding_table`."""
    tested = findings[findings["p_value"].notna()]
    shifts, runs = (tested["kind"] == SHIFT).sum(), (tested["kind"] == RUNS).sum()
    surely = (tested["p_adjusted"] <= LEVEL).sum()
    headline = (
        f"{shifts} of {len(tested)} series shifted for good, or {surely} once their number is "
        "allowed for."
    )
    details = (
        f"Autocorrelation alone (runs) is found in {runs}, and neither in "
        f"{len(tested) - shifts - runs}. No evidence of a shift is not evidence of none: see the "
        "column detectable."
    )
    if untested := len(findings) - len(tested):
        details += f" Another {untested} could not be tested."
    return [headline, details]


def changepoint_section(findings: pd.DataFrame) -> Section:
    """A section with a row for each series of a `finding_table`."""
    rows = [
        [
            row.Index,
            row.years,
            "untested" if np.isnan(row.p_value) else row.kind,
            number(row.p_value, 2),
            number(row.p_adjusted, 2),
            ", ".join(map(str, row.shifts)),
            ", ".join(number(ratio, 3) for ratio in row.ratios),
            "" if np.isnan(row.detectable) else number(row.detectable, 3),
            fixed(row.phi),
        ]
        for row in findings.itertuples()
    ]
    header = ["series", "years", "result", "p", "adjusted p", "shifts", "ratio", "detectable", "φ"]
    note = (
        "Of the series with an adjusted p up to 0.05, about 5% or fewer have no shift, if the "
        "errors are AR(1). Slow drift passes for a shift far more often. ratio is each new level "
        "over the one before. Without a shift, detectable is the least factor that one in "
        "mid-series would need, to be found 80% of the time."
    )
    return Section(
        "Change-point tests", [*_counts(findings), Listing(header, rows, "<><>><<>>"), note]
    )


def changepoint_study_document(title: str, result: FindingResult) -> Document:
    """The error rates and power, a row a scenario."""
    table, scenarios = result.table(), result.scenarios
    common = scenarios.drop(columns=result.varied).iloc[0]
    setting = ", ".join(f"{name} {value}" for name, value in common.items())
    conclusion = []
    for label, chosen in [
        ("With no shift, one is reported", scenarios["ratio"] == 1),
        ("A true shift is found", scenarios["ratio"] != 1),
    ]:
        if len(shares := table["shift"][chosen.to_numpy()]):
            ends = dict.fromkeys(f"{share:.1%}" for share in (shares.min(), shares.max()))
            conclusion.append(f"{label} in {' to '.join(ends)} of series.")
    note = (
        "The shares of series with each result. shift mc is a Monte Carlo error. Coverage is that "
        "of the 95% intervals, among the true shifts that were found. Change a setting with --set, "
        "such as --set years=38 --set phi=0.6."
    )
    section = Extra("", "Results", table.drop(columns="scenario").round(3), note).section()
    return Document(title, [setting], (), (), [section], [" ".join(conclusion)])
