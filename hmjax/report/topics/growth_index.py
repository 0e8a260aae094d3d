"""Lee's risk analysis in words and as JSON."""

from typing import Any

import pandas as pd

from hmjax.report.document import Document, Listing, Section
from hmjax.report.extras import Extra
from hmjax.report.layout import fixed
from hmjax.studies.published.growth_index import OVERFISHED, IndexResult

_GROWTH = {
    "k": "K",
    "l_inf": "L∞",
    "beta_l": "βL",
    "beta_k": "βK",
    "cv_young": "CV0",
    "cv_old": "CV∞",
}
_SHOWN = {f"{name}[{k}]": f"{title} {'fm'[k]}" for name, title in _GROWTH.items() for k in (0, 1)}
_SHOWN |= {"log_r0": "lnR0", "b0": "B0", "last_ssb": "B end", "msy": "MSY", "fmsy": "FMSY"}


def scenario_names(result: IndexResult) -> dict[int, str]:
    """Each scenario's label, with any settings that tell it from others of that label."""
    settings = result.scenarios[result.varied]
    return {
        k: ", ".join([row["label"], *(f"{n} {v}" for n, v in row[1:].items())])
        for k, row in settings.iterrows()
    }


def _by_year(frame: pd.DataFrame) -> pd.Series:
    """Which rows are of one year's SSB or recruits."""
    return frame["name"].str.match(r"(ssb|recruits)\[")


def index_record(result: IndexResult) -> dict[str, Any]:
    frames = {"parameters": result.summary(), "errors": result.errors()}
    own = {name: frame[~_by_year(frame)].to_dict("records") for name, frame in frames.items()}
    return own | {"risks": result.table().to_dict("records")}


def index_document(heading: str, result: IndexResult, statuses: Section) -> Document:
    names, errors, risks, sections = scenario_names(result), result.errors(), result.table(), []
    for column, title in (
        ("mare", "Median absolute relative error"),
        ("error", "Median relative error"),
    ):
        table = errors.pivot(index="scenario", columns="name", values=column).reindex(
            columns=[*_SHOWN]
        )
        parts: list[Any] = [
            Listing(
                ["scenario", *(_SHOWN[name] for name in own)],
                [[names[k], *map(fixed, row)] for k, row in table[own].iterrows()],
                "<" + ">" * len(own),
            )
            for own in ([*_SHOWN][:8], [*_SHOWN][8:])
        ]
        sections.append(Section(title, [*parts, "Where the truth is 0, it is the error itself."]))
    note = (
        "lost yield is the estimated MSY over the true, less 1. final status is the last SSB under "
        "the one catch over that under the other. overfished is the share that end under "
        f"{OVERFISHED:.0%} of B0."
    )
    sections.append(
        Extra(
            "",
            "At the estimated MSY, year after year",
            risks.drop(columns="scenario").round(3),
            note,
        ).section()
    )
    on_k = errors[errors["name"] == "k[0]"].set_index("scenario")["mare"].dropna()
    conclusion = [f"{risks['usable'].sum():,} of {len(result) * len(names):,} fits are usable."]
    if len(on_k):
        ends = (f"{on_k[k]:.2f} ({names[k]})" for k in (on_k.idxmin(), on_k.idxmax()))
        conclusion.append(
            f"The median absolute relative error of the females' K is from {' to '.join(ends)}."
        )
    setting = [
        "A label has the operating model; the index (0 none, 1 exact, 2 recent, 3 wrong, 4 noise);",
        "and A for an assessment with constant growth, or B for one with the index.",
    ]
    return Document(heading, setting, conclusion, (), [*sections, statuses])
