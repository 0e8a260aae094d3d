"""The catch options as a page."""

from collections.abc import Sequence

import numpy as np

from hmjax.advice.catch_options.table import TITLES, CatchOptions
from hmjax.advice.recommended.words import rounded
from hmjax.report.document import Document, Listing, Placed, Section
from hmjax.report.layout import fixed, percent


def options_document(found: CatchOptions, title: str, notes: Sequence[str]) -> Document:
    year, table = found.year, found.options
    reason, intermediate, *assumptions = found.assumptions
    amounts = ["catch", "landings", "discards"] if table["discards"].any() else ["catch"]
    has_advice = table["advice_change"].notna().any()
    change = "advice_change" if has_advice else "catch_change"
    rows = [
        [
            basis,
            *(rounded(row[name]) for name in amounts),
            fixed(row["f"], 3),
            rounded(row["ssb_next"]),
            *(_change(row[name]) for name in ("ssb_change", change)),
            percent(row["risk"]),
        ]
        for basis, row in table.iterrows()
    ]
    header = ["basis", *amounts, "F", f"SSB {year + 1}", "change", change.replace("_", " "), "risk"]
    ends = dict.fromkeys(map(rounded, (table["ssb"].min(), table["ssb"].max())))
    ssb = " to ".join(ends) + ", by the row's own F," * (len(ends) > 1)
    about = (
        f"SSB changes from {ssb} in {year}, and the catch from "
        f"{'the last advice' if has_advice else f'that of {year - 1}'}. Risk is the probability "
        f"that SSB is under Blim in {year + 1}."
    )
    points = [f"{TITLES[n]} {rounded(value)}" for n, value in found.points.items() if value >= 0]
    sections = [
        Section(
            f"Catch options for {year}",
            [Listing(header, rows, "<" + ">" * (len(header) - 1)), about, Placed("options")],
        ),
        Section("Reference points", ["; ".join(points) + "."]),
        Section("Assumptions", assumptions),
    ]
    lead = [found.sentence, reason, intermediate]
    return Document(title, notes, warnings=found.warnings, sections=sections, lead=lead)


def _change(share: float) -> str:
    return "-" if np.isnan(share) else f"{share:+z.0%}"
