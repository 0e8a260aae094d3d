"""A recommendation as a working group reads it: the points, what they assume, and the evidence."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import Outcome
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.result import Recommendation
from hmjax.advice.recommended.scan import value_at
from hmjax.advice.recommended.words import curve_title, position, rounded
from hmjax.advice.settings import OUTLOOK, Settings
from hmjax.outlook.words import times
from hmjax.report.document import Document, Listing, Placed, Section
from hmjax.report.layout import fixed, percent, unit_label

_POINTS = {
    "f_advised": ("F advised", "the lower of FMSY and Fp.05"),
    "f_lower": ("F lower", "gives 95% of its yield"),
    "f_upper": ("F upper", "the same, and at most Fp.05"),
    "fmsy": ("FMSY", "the most long-term yield"),
    "msy": ("MSY", "that yield"),
    "catch": ("Catch at FMSY", "with the discards"),
    "bmsy": ("BMSY", "SSB at FMSY"),
    "blim": ("Blim", "poorer recruitment below it"),
    "bpa": ("Bpa", "Blim, with a margin for error"),
    "btrigger": ("MSY Btrigger", "ICES's rule cuts F below it"),
    "flim": ("Flim", "50% risk, on a hockey stick"),
    "f_p05": ("Fp.05", "5% risk, by the rule"),
    "fpa": ("Fpa", "ICES's name for Fp.05"),
    "f_p05_no_trigger": ("Fp.05, no trigger", "5% risk, at constant F"),
}
_CATCHES, _BIOMASSES = ("msy", "catch", "yield"), ("ssb", "bmsy", "blim", "bpa", "btrigger")
_NEGLIGIBLE = 1e-3
_TIMES_FMSY = (0, 0.5, 0.75, 1, 1.25, 1.5, 2)


def unit_of(basis: Basis, name: str) -> str | None:
    """That of a catch or a biomass, such as "msy" or "blim", if it is known."""
    return (
        basis.catch_unit if name in _CATCHES else basis.how.ssb_unit if name in _BIOMASSES else None
    )


def recommendation_sections(recommendation: Recommendation) -> tuple[list[Section], list[Section]]:
    """The points, and what lies behind them, as far as the recommendation has the numbers."""
    assumptions = [f"{topic}: {text}" for topic, text in recommendation.assumptions.items()]
    sections = [Section("Assumptions", assumptions)]
    sections += [_recruitment(recommendation)] if len(recommendation.weights) else []
    if recommendation.curve.empty:
        return [], sections
    return [_points(recommendation)], [*sections, _against_f(recommendation)]


def _points(recommendation: Recommendation) -> Section:
    basis = recommendation.basis
    has_shifted = bool(basis.shifts) and not basis.recurs
    long_run = recommendation.long_run if has_shifted else None
    rows = []
    points = recommendation.points.reindex([*_POINTS])  # one that was stored may lack a point
    for name, (title, meaning) in _POINTS.items():
        estimate, lower, upper, mc = points.loc[name]
        if np.isnan(estimate) or (name == "catch" and basis.life.landed_weight is None):
            continue
        rows.append(
            [
                f"{title} ({unit})" if (unit := unit_of(basis, name)) else title,
                _estimate(estimate, basis.how),
                "" if np.isnan(lower) else _span(lower, upper, estimate),
                "" if np.isnan(mc) else rounded(float(f"{mc:.1g}")),
                *([] if long_run is None else [_estimate(long_run["estimate"][name], basis.how)]),
                meaning,
            ]
        )
    present = f"since {basis.shifts[-1].year}" if has_shifted else "estimate"
    later = [] if long_run is None else ["long run"]
    header = ["point", present, "90% limits", "±", *later, "meaning"]
    units = "" if basis.catch_unit else ", and yields and biomasses are in the unit of SSB"
    if basis.cohorts.biology.tables.in_eggs:
        units = ", SSB is spawning output such as eggs, and yields are weights"
    note = (
        f"F is per year{units}. Risk "
        "is the share of years with SSB under Blim. The limits are of the error in the fit, which "
        f"the risks also include. ± is the Monte Carlo error of {basis.how.replicates:,} "
        "replicates. As in EqSim, the rule of Fp.05 cuts F under MSY Btrigger, and never to 0."
    )
    if recommendation["f_p05"] > recommendation["flim"]:
        note += " Fp.05 may be over Flim, which has no trigger and another stock-recruit curve."
    if recommendation["bmsy"] < recommendation["btrigger"]:
        note += " BMSY is under MSY Btrigger, so at FMSY the rule would often cut F."
    if later:
        note += " In the long run, productivity goes on moving among the levels seen."
    listing = Listing(header, rows, "<" + ">" * (len(header) - 2) + "<")
    return Section("Recommended points", [listing, note])


def _estimate(value: float, how: Settings) -> str:
    return f"over {how.highest_f:g}" if np.isinf(value) else rounded(value)


def _or_zero(value: float, usual: float) -> float:
    """A stock that dies out leaves numbers that are tiny, and not quite 0."""
    return 0.0 if value < _NEGLIGIBLE * usual else value


def _span(lower: float, upper: float, usual: float) -> str:
    if np.isinf(lower):
        return "beyond the grid"
    lower, upper = (_or_zero(limit, usual if np.isfinite(usual) else 0) for limit in (lower, upper))
    if not lower and np.isinf(upper):
        return "none"
    return (
        f"{rounded(lower)} or more" if np.isinf(upper) else f"{rounded(lower)} to {rounded(upper)}"
    )


def _recruitment(recommendation: Recommendation) -> Section:
    weights = recommendation.weights
    columns = {"curve": weights.index.map(curve_title), "weight": weights["weight"].map(percent)}
    if recommendation.basis.assumption != OUTLOOK:  # whose weights are not from AICc
        columns["AICc"] = weights["aicc"].map(lambda aicc: fixed(aicc, 1))
    listing = Listing([*columns], [*zip(*columns.values(), strict=True)], "<>>"[: len(columns)])
    return Section("Stock-recruit curves", [listing, Placed("stock_recruit")])


def _against_f(recommendation: Recommendation) -> Section:
    curve, how = recommendation.curve, recommendation.basis.how
    has_msy = recommendation.status == Outcome.OK
    middle = recommendation["fmsy"] if has_msy else how.f_max / 2
    rows = []
    for f in sorted({float(f"{factor * middle:.2g}") for factor in _TIMES_FMSY}):
        at = {name: value_at(curve.index, own.to_numpy(), f) for name, own in curve.items()}
        amounts = [
            f"{rounded(_or_zero(at[name], most))} "
            f"({_span(at[f'{name}_lower'], at[f'{name}_upper'], most)})"
            for name, most in curve[["yield", "ssb"]].max().items()
        ]
        rows.append([f"{f:g}", *amounts, percent(at["risk"]), percent(at["risk_with_trigger"])])
    of_yield, of_ssb = (unit_label(unit_of(recommendation.basis, n)) for n in ("yield", "ssb"))
    header = ["F", f"yield ({of_yield})", f"SSB ({of_ssb})", "risk", "by the rule"]
    note = (
        f"The long-term {how.average} at constant F; brackets hold 90% of years. The risk is "
        "at constant F, and then by ICES's rule."
    )
    parts = Placed("against_f"), Listing(header, rows, ">>>>>"), note
    return Section("Yield and risk against F", parts)


def recommendation_tables(recommendation: Recommendation) -> dict[str, pd.DataFrame]:
    assumptions = pd.DataFrame(recommendation.assumptions.items(), columns=["topic", "assumption"])
    return {
        "recommendation": recommendation.table(),
        "assumptions": assumptions,
        "curve_weights": recommendation.weights.rename_axis("curve").reset_index(),
        "against_f": recommendation.curve.rename_axis("f").reset_index(),
    }


def overview_document(
    title: str, results: Mapping[str, Recommendation | str], warnings: Mapping[str, Sequence[str]]
) -> Document:
    """A row for each stock, and its `warnings`. Text stands for one that could not be run."""
    names = "f_advised", "fmsy", "msy", "bmsy", "blim", "btrigger"
    done = {name: one for name, one in results.items() if not isinstance(one, str)}
    rows = []
    for stock, one in done.items():
        outlook, where = one.basis.outlook, position(one.basis, one.points["estimate"])
        rows.append(
            [
                stock,
                times(outlook.periods[0].ratio) if outlook else "-",
                *(rounded(one[name]) for name in names),
                where.replace("Bpa and ", "") if one.status == Outcome.OK else one.status,
            ]
        )
    header = ["stock", "outlook", *(_POINTS[name][0] for name in names), "status"]
    note = (
        "The outlook is productivity in the next five years, over its average. Biomasses are in "
        "each stock's unit of SSB. The status is that of its last SSB, or else why it has no MSY."
    )
    sections = [Section("Recommended points", [Listing(header, rows, "<>>>>>>><"), note])]
    if doubts := [f"{name}: {text}" for name, own in warnings.items() for text in own]:
        sections.append(Section("Warnings", doubts))
    if failed := [f"{name}: {why}" for name, why in results.items() if isinstance(why, str)]:
        sections.append(Section("Not run", failed))
    with_msy = sum(one.status == Outcome.OK for one in done.values())
    low = sum(position(one.basis, one.points["estimate"]) == "under Blim" for one in done.values())
    lead = f"{with_msy} of {len(results)} stocks have an MSY, and {low} are under Blim."
    if doubted := sum(map(bool, warnings.values())):
        lead += f" {doubted} have warnings."
    return Document(title, sections=sections, lead=[lead])
