"""The eight methods' reference points, as a check on the recommended ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import KEPT, Outcome
from hmjax.advice.methods.regime import MAIN
from hmjax.advice.recommended.words import amount, curve_title, rounded
from hmjax.advice.results import Advice
from hmjax.io.tables.rows import spans
from hmjax.report.document import Listing, Placed, Section
from hmjax.report.layout import number, percent, unit_label

_TITLES = {"msy": "MSY", "fmsy": "FMSY", "bmsy": "BMSY"}


def method_sections(advice: Advice, doubts: Sequence[str]) -> list[Section]:
    """The sections on the eight methods. `doubts` are the warnings that concern them alone."""
    if not advice.points:
        return []
    table = advice.table()
    sections = [_points_section(advice, doubts)]
    if len(found := table[table["status"] == Outcome.OK]):
        sections.append(_range_section(advice, found))
    return sections + ([_regime_section(advice)] if len(advice.regimes) else [])


def reasons(statuses: pd.Series) -> list[str]:
    """A line with the remedy for each distinct status that is not OK."""
    return [f"{s}: {Outcome(s).remedy}" for s in statuses.unique() if s != Outcome.OK]


def _points_section(advice: Advice, doubts: Sequence[str]) -> Section:
    how, table = advice.settings, advice.table()
    rows = [
        [
            method,
            curve_title(advice.curve_names[method]),
            *(text for n in MAIN for text in (rounded(row[n]), number(row[f"{n}_mc"], 2))),
            row["status"],
        ]
        for method, row in table.iterrows()
    ]
    header = ["method", "curve", *(text for n in MAIN for text in (_TITLES[n], "±")), "status"]
    years = advice.biology.years
    biology = f", and the mean biology of {spans(years)}" if years else ""
    units = " and ".join(dict.fromkeys(map(unit_label, (advice.basis.catch_unit, how.ssb_unit))))
    method = (
        f"Each takes one fitted curve as known{biology}. MSY and BMSY ({units}) are means "
        f"of the last {KEPT} of {how.horizon} years, and not medians. ± is the Monte Carlo error "
        "alone."
    )
    parts: list[Any] = [
        _spread(table),
        Listing(header, rows, "<<>>>>>><"),
        method,
        *reasons(table["status"]),
    ]
    return Section("A check: how much does the method matter?", [*parts, *doubts, Placed("points")])


def _spread(table: pd.DataFrame) -> str:
    """A sentence on the range of each reference point over the methods."""
    found = table[table["status"] == Outcome.OK]

    def spread(name: str) -> str:
        ends = dict.fromkeys(map(rounded, found[name].agg(["min", "max"])))
        return f"{_TITLES[name]} is {' to '.join(ends)}"

    return f"By these methods, {', '.join(map(spread, MAIN))}." if len(found) else ""


def _range_section(advice: Advice, found: pd.DataFrame) -> Section:
    header = ["method", "F lower", "F upper", "Fcrash"]
    rows = [
        [method, *(rounded(row[name]) for name in ("f_lower", "f_upper", "fcrash"))]
        for method, row in found.iterrows()
    ]
    note = "F from lower to upper gives 95% of MSY, and none survive past Fcrash."
    if np.isfinite(advice.blim):
        header += ["risk", "Fp.05"]
        for row, (risk, f_p05) in zip(rows, found[["risk", "f_p05"]].to_numpy(), strict=True):
            row += [percent(risk), rounded(f_p05)]
        limit = "Blim" if advice.settings.blim else "the least-squares corner of the hockey stick"
        note += (
            f" Here risk is the share of years under {limit}, "
            f"{amount(advice.blim, advice.settings.ssb_unit)}, at a constant FMSY."
        )
    listing = Listing(header, rows, "<" + ">" * (len(header) - 1))
    return Section("The methods' ranges and risks", [listing, note])


def _regime_section(advice: Advice) -> Section:
    def label(row: dict[str, Any]) -> str:
        if pd.isna(row["regime"]):
            return "long run"
        growth = f", growth {row['growth_regime']}" if "growth_regime" in row else ""
        return f"{row['regime']}{growth}"

    def limited(row: dict[str, Any], name: str) -> str:
        value, *limits = (rounded(row[name + end]) for end in ("", "_lower", "_upper"))
        return value if limits == ["-", "-"] else f"{value} ({' to '.join(limits)})"

    records = advice.regimes.to_dict("records")
    rows = [[label(r), *(limited(r, name) for name in MAIN), r["status"]] for r in records]
    parts: list[Any] = [Listing(["regime", *_TITLES.values(), "status"], rows, "<>>><")]
    if draws := records[0]["draws"]:
        parts.append(
            f"95% limits are from {draws} draws of the parameters, with or without an MSY."
        )
    if advice.switching and advice.switching.fit.regimes > 1:
        today = advice.switching.belief.first
        probabilities = ", ".join(
            f"{k} with probability {share:.2f}" for k, share in enumerate(today, 1)
        )
        parts.append(f"Each regime is held for ever. Next year's regime is {probabilities}.")
    unexplained = advice.regimes["status"][~advice.regimes["status"].isin(advice.table()["status"])]
    title = f"The method regime ({curve_title(advice.curve_names['regime'])} curve)"
    return Section(title, [*parts, *reasons(unexplained), Placed("regimes")])
