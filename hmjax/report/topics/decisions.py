"""The decision table, as a working group reads it."""

import pandas as pd

from hmjax.advice.methods.points import Outcome
from hmjax.advice.population.checks import starting_point
from hmjax.advice.recommended.words import amount, rounded
from hmjax.advice.results import Advice
from hmjax.report.document import Listing, Section
from hmjax.report.layout import percent

_COLUMNS = {"recruits": "recruits", "fmsy": "FMSY", "msy": "MSY", "bmsy": "BMSY", "blim": "Blim"}
_COLUMNS |= {"f_advised": "F advised", "catch": "catch"}


def decision_section(advice: Advice) -> Section:
    """Each assumption's points, and then the risks of following it."""
    table, cohorts = advice.decision_table(), advice.cohorts
    marks = table["recommended"].map({True: "* ", False: "  "})
    titles, risks = marks + table["title"], table.filter(like="risk_if_")

    def listing(header: list[str], cells: pd.DataFrame) -> Listing:
        rows = [[title, *own] for title, own in zip(titles, cells.to_numpy(), strict=True)]
        return Listing(header, rows, "<" + ">" * cells.shape[1])

    points = listing(["  assume", *_COLUMNS.values()], table[[*_COLUMNS]].map(rounded))
    lacking = table[table["status"] != Outcome.OK]
    parts: list[str | Listing] = [
        points,
        f"Recruits are the level of the next five years, at an SSB of "
        f"{amount(cohorts.stock.next_ssb, advice.settings.ssb_unit)}. The catch is for "
        f"{cohorts.years.stop}, by ICES's rule: at most what leaves Blim in "
        f"{cohorts.years.stop + 1}, and 0 if the stock cannot reach it. --assume makes another row "
        f"the recommendation: {', '.join(table.index)}.",
        starting_point(cohorts),
        *(f"{row.title}: no MSY. {row.status.remedy}" for row in lacking.itertuples()),
        "The long-term share of years under Blim, if one row is followed and another is true:",
        listing(["  follow", *(f"if {title}" for title in table["title"])], risks.map(percent)),
    ]
    return Section("What if productivity is otherwise? (* is recommended)", parts)
