"""Harvest rules in words and tables: run from today, and in the closed loop."""

from typing import Any

import numpy as np

from hmjax.advice.harvest import PERIODS, Harvest
from hmjax.advice.recommended.points import RISK
from hmjax.advice.recommended.words import rounded
from hmjax.advice.settings import LONG_TERM, OUTLOOK
from hmjax.report.document import Listing, Placed, Section
from hmjax.report.layout import fixed, percent, unit_label
from hmjax.studies.closed_loop.manager import FINDING, FIXED, WINDOW
from hmjax.studies.closed_loop.result import ClosedLoop

_FITS = {
    FIXED: "once",
    WINDOW: "each year to the last years",
    FINDING: "each year with any shift that the test finds",
    LONG_TERM: "each year with one level for all years",
    OUTLOOK: "each year by the outlook",
}
_FOLLOWED = {OUTLOOK: "the outlook", FINDING: "the test", FIXED: "the first fit"}
_RISK_HEADER = ["risk 1-5", "6-10", "11+", "rebuilt"]
_RISK_NOTE = (
    "Risk is the highest yearly probability of SSB under Blim in those years. For a stock at "
    "risk, rebuilt is the years until that stays at or under 5%."
)


def _risk_cells(row: dict[str, Any], must_rebuild: bool) -> list[str]:
    years = row["years_to_rebuild"]
    rebuilt = "-" if not must_rebuild else "not yet" if np.isnan(years) else f"{years:.0f}"
    return [*(percent(row[f"risk_{period}"]) for period in PERIODS), rebuilt]


def harvest_section(harvest: Harvest) -> Section:
    """Each rule's catch, in the first year and on average, and then its effect on the stock."""
    table, unit = harvest.table(), unit_label(harvest.unit)
    first, last = harvest.years[0], harvest.years[-1]
    named = [f"{name} is {rule}" for name, rule in table["setting"].items() if name != rule]
    catch_mc = (table["catch_mc"] / table["catch"].where(table["catch"] > 0)).max()
    risk_mc = table["risk_mc"].max()
    on_catches = (
        f"The catch in {first} and the average yearly catch of {first}-{last} are medians of the "
        f"replicates ({harvest.catch_unit or unit}). The average is no advice for {first}, and a "
        "few replicates can raise its mean. "
        "Variability is the mean yearly change in catch, over its mean."
    )
    note = (
        f"From the numbers at age in {first}, taken as known, and the last residual, under "
        f"{harvest.recruitment}. The SSB ({unit}) is the median of the replicates. "
        f"{_RISK_NOTE} Monte Carlo errors are at most {percent(catch_mc)} of a mean catch"
        f"{'' if np.isnan(risk_mc) else f', and {100 * risk_mc:.1f} points in a risk'}."
    )
    records = table.reset_index().to_dict("records")
    parts: list[Any] = [
        _catch_listing(harvest, records),
        on_catches,
        "The stock starts under Blim, so every rule has that risk at first, no fishing included: "
        "compare the later years." * harvest.starts_under_blim,
        _stock_listing(harvest, records),
        f"As --rule takes them: {'; '.join(named)}." * bool(named),
        note,
        Placed("harvest"),
    ]
    return Section(f"Harvest rules, {first}-{last}", parts)


def _catch_listing(harvest: Harvest, records: list[Any]) -> Listing:
    titles = {
        "first_catch": f"catch in {harvest.years[0]}",
        "median_catch": f"{len(harvest.years)}-year average",
        "catch": "its mean",
    }
    if harvest.runs.landings is not None:
        titles["landings"] = "mean landed"
    rows = [
        [row["rule"], *(rounded(row[name]) for name in titles), percent(row["variability"])]
        for row in records
    ]
    return Listing(["rule", *titles.values(), "variability"], rows, "<" + ">" * (len(titles) + 1))


def _stock_listing(harvest: Harvest, records: list[Any]) -> Listing:
    must_rebuild = (harvest.runs.ssb[:, 0] < harvest.blim).mean() > RISK
    collapsed = 1e-4 * harvest.runs.ssb[:, 0].mean()
    rows = [
        [
            row["rule"],
            rounded(row["final_ssb"] if row["final_ssb"] > collapsed else 0),
            *_risk_cells(row, must_rebuild),
        ]
        for row in records
    ]
    return Listing(["rule", f"SSB {harvest.years[-1]}", *_RISK_HEADER], rows, "<>>>>>")


def world_titles(result: ClosedLoop) -> dict[int, str]:
    """Each scenario's title: its world's name, and any settings that tell it from namesakes."""
    worlds = result.scenarios
    alike = worlds.groupby("world")
    differing = [name for name in result.varied if (alike[name].nunique() > 1).any()]
    return {
        scenario: ", ".join([world["world"], *(f"{name} {world[name]}" for name in differing)])
        for scenario, world in worlds.iterrows()
    }


def closed_loop_conclusion(result: ClosedLoop) -> list[str]:
    """A sentence for each world: following the outlook or the test, beside a fixed rule."""
    table, said = result.table().set_index(["scenario", "rule"]), []
    for scenario, title in world_titles(result).items():
        rule = next((r for r in (OUTLOOK, FINDING) if r in table.loc[scenario].index), FIXED)
        own, of_fixed = table.loc[scenario, rule], table.loc[scenario, FIXED]
        change = "" if np.isnan(own["over_fixed"]) else f"{own['over_fixed'] - 1:+.1%} yield, and "
        said.append(
            f"{title[:1].upper()}{title[1:]}: following {_FOLLOWED[rule]} gives {change}a last "
            f"year's risk of {percent(own['final_risk'])} for the fixed rule's "
            f"{percent(of_fixed['final_risk'])}."
        )
    return said


def closed_loop_section(result: ClosedLoop) -> Section:
    titles, records = world_titles(result), result.table().to_dict("records")
    rows = [
        [
            titles[row["scenario"]],
            row["rule"],
            rounded(row["yield"]),
            fixed(row["over_fixed"], 3),
            fixed(row["over_fixed_mc"], 3),
            percent(row["variability"]),
            *_risk_cells(row, row["risk"] > RISK),
        ]
        for row in records
    ]
    header = ["world", "rule", "yield", "over fixed", "±", "variability", *_RISK_HEADER]
    alarms = [
        [
            titles[row["scenario"]],
            *(percent(row[name]) for name in ("false_alarms", "false_alarm_years", "found")),
            "never" if np.isinf(row["delay"]) else fixed(row["delay"], 0),
        ]
        for row in records
        if row["rule"] == FINDING
    ]
    ways = "; ".join(f"{_FITS[rule]} ({rule})" for rule in result.about["models"])
    parts = (
        f"In each of {len(result):,} replicates a manager sees past recruits and SSB with error, "
        f"and fits the curves: {ways}. F always falls under MSY Btrigger.",
        Listing(header, rows, "<<>>>>>>>>"),
        f"Yield is the yearly mean, in the unit of MSY, and ± a Monte Carlo error. {_RISK_NOTE}",
        Listing(
            ["world", "replicates with a false alarm", "years", "shift found", "delay"],
            alarms,
            "<>>>>",
        ),
        "A false alarm is a shift reported before there is one. Delay is the median of the years "
        "that it took to see a true one.",
        Placed("closed_loop"),
    )
    return Section("Does it pay to follow regimes?", parts)
