"""Reference points and harvest rules in words, as JSON and as tables."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.harvest import Harvest
from hmjax.advice.methods.points import KEPT, Outcome
from hmjax.advice.methods.regime import MAIN
from hmjax.advice.results import Advice
from hmjax.markov.verdict.comparison import Comparison
from hmjax.report.document import Document, Listing, Section
from hmjax.report.extras import Extra
from hmjax.report.layout import number
from hmjax.report.topics.finding import lead_of

_TITLES = {"msy": "MSY", "fmsy": "FMSY", "bmsy": "BMSY"}


def advice_document(
    title: str, setting: Sequence[str], advice: Advice, harvest: Harvest | None
) -> Document:
    how, table = advice.settings, advice.table().reset_index()
    rows = [
        [
            row["method"],
            *(text for n in MAIN for text in (number(row[n]), number(row[f"{n}_mc"], 2))),
            row["status"],
        ]
        for row in table.to_dict("records")
    ]
    header = ["method", *(text for name in MAIN for text in (_TITLES[name], "±")), "status"]
    method = (
        f"Means of the last {KEPT} of {how.horizon} years, in the unit of SSB. ± is the Monte "
        f"Carlo error of {how.replicates:,} runs, and says nothing of the error in the fit."
    )
    reasons = _reasons(table["status"])
    sections = [Section("Reference points", [Listing(header, rows, "<>>>>>><"), method, *reasons])]
    if len(found := table[table["status"] == Outcome.OK]):
        columns, note = ["method", "f_lower", "f_upper", "fcrash"], ""
        if np.isfinite(advice.blim):
            columns += ["risk", "f_p05"]
            note = (
                f" risk is the share of years under Blim, {number(advice.blim)}, at FMSY; f p05 is "
                "the highest F that keeps it to 5%."
            )
        note = f"F from f lower to f upper gives 95% of MSY, and none survive past fcrash.{note}"
        sections.append(Extra("", "Ranges and risk", found[columns], note).section())
    if len(advice.regimes):
        sections.append(_regime_section(advice))
    own = advice.per_recruit
    names = {"Fmax": "fmax", "F0.1": "f01", f"F at {how.spr:.0%} SPR": "fspr"}
    cells = [[number(own[key], 3) for key in names.values()]]
    sections.append(Section("Per recruit", [Listing(list(names), cells, ">>>")]))
    if harvest:
        note = (
            f"Under the regime fit, with an advice error of sd {harvest.advice_sd:g}. variability "
            "is the mean yearly change in catch over its mean, and risk the highest yearly chance "
            "of SSB under Blim. catch is a mean over runs and years, and final ssb a median."
        )
        heading = f"Harvest rules, {harvest.years[0]}-{harvest.years[-1]}"
        shown = harvest.table().reset_index().drop(columns=["catch_mc", "final_risk"])
        sections.append(Extra("", heading, shown, note).section())
    sections.append(Section("Notes", [*setting, *advice.notes]))
    return Document(title, (), _verdict(found, table), (), sections, lead_of(advice.finding))


def _verdict(found: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    def spread(name: str) -> str:
        ends = dict.fromkeys(number(value, 3) for value in found[name].agg(["min", "max"]))
        return f"{_TITLES[name]} is {' to '.join(ends)}"

    verdict = []
    if len(found):
        verdict.append(f"By {', '.join(found['method'])}: {', '.join(map(spread, MAIN))}.")
    for status, own in table[table["status"] != Outcome.OK].groupby("status", sort=False):
        verdict.append(f"No MSY by {', '.join(own['method'])}. {Outcome(status).remedy}")
    return verdict


def _reasons(statuses: pd.Series) -> list[str]:
    return [f"{s}: {Outcome(s).remedy}" for s in statuses.unique() if s != Outcome.OK]


def _regime_section(advice: Advice) -> Section:
    def label(row: dict[str, Any]) -> str:
        if pd.isna(row["regime"]):
            return "long run"
        return f"{row['regime']}" + (
            f", growth {row['growth_regime']}" if "growth_regime" in row else ""
        )

    def limited(row: dict[str, Any], name: str) -> str:
        value, *limits = (number(row[name + end], 3) for end in ("", "_lower", "_upper"))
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
        chances = ", ".join(f"{k} with chance {share:.2f}" for k, share in enumerate(today, 1))
        parts.append(f"Each regime is held for ever. Next year's regime is {chances}.")
    return Section("By regime", parts + _reasons(advice.regimes["status"]))


def advice_record(advice: Advice, harvest: Harvest | None) -> dict[str, Any]:
    fits = [
        {"model": name, **{key: getattr(fit, key) for key in ("nll", "status", "estimates", "se")}}
        for name, fit in advice.fits.items()
    ]
    tables = advice_tables(advice, harvest)
    listed = ("methods", "regimes", "harvest", "productivity", "biology", "curves")
    return {
        "series": None,
        "finding": advice.finding.record(),
        **{name: tables[name].to_dict("records") if name in tables else [] for name in listed},
        "per_recruit": advice.per_recruit,
        "blim": advice.blim,
        "ssb_ratio": advice.ssb_ratio,
        "fits": fits,
        "settings": asdict(advice.settings),
    }


def advice_tables(advice: Advice, harvest: Harvest | None) -> dict[str, pd.DataFrame]:
    tables = {
        "methods": advice.table().reset_index(),
        "curves": advice.curves(),
        "biology": advice.biology.table.reset_index(),
    }
    if len(advice.regimes):
        tables["regimes"] = advice.regimes
    varying: Any = advice.fits.get("time-varying")
    if varying and varying.status.is_maximum:
        tables["productivity"] = varying.productivity.reset_index()
    return tables | ({"harvest": harvest.table().reset_index()} if harvest else {})


def salmon_document(
    title: str, setting: Sequence[str], comparison: Comparison, points: pd.DataFrame
) -> Document:
    assert comparison.best is not None
    shifts = ", ".join(map(str, comparison.best.shifts))
    verdict = [
        comparison.verdict,
        *([f"The Markov regime switches in {shifts}."] if shifts else []),
    ]
    note = (
        "smsy is the spawners that give the most catch, and umsy the share of returns caught "
        "there. From sgen spawners one unfished generation gives smsy. Limits are 95% Wald."
    )
    table = Extra("", "Reference points of the Ricker curve", points, note).section()
    sections = [
        Section("Regimes", verdict),
        table._replace(parts=[*table.parts, *_reasons(points["status"])]),
    ]
    return Document(title, setting, (), (), sections, lead_of(comparison.finding))
