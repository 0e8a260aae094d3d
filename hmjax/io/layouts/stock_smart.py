"""The time series of NOAA's Stock SMART: a column for each quantity of each assessment.

The first cells of the top rows say what those rows hold, such as the stock's name and the unit.
"""

import re
from collections import defaultdict
from itertools import zip_longest

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid, label
from hmjax.io.formats.numbers import Cell, is_number
from hmjax.io.layouts.plain import Plain, table_of
from hmjax.io.tables.names import age_in

_TOP_ROWS = 20
_QUANTITIES = {"abundance": "StockSize", "recruitment": "Recruits", "catch": "Catch", "fmort": "F"}


def by_assessment(grid: Grid) -> Plain | None:
    """A row for each assessment and year, or None if the grid is not Stock SMART's.

    The column `Assessment` joins the stock's name and the year in which it was assessed.
    """
    top = {label(row[0]).casefold(): k for k, row in enumerate(grid.rows[:_TOP_ROWS])}
    if not top.keys() >= {"stock name", "assessment year", "parameter"}:
        return None
    heads = {name: [label(cell) for cell in grid.rows[k]] for name, k in top.items()}
    if "Year" not in heads["parameter"]:
        raise InputError(f"{grid.source} is laid out as by Stock SMART, but has no column Year.")
    year = heads["parameter"].index("Year")
    wanted = ("stock name", "assessment year", "parameter", "description", "unit")
    columns = zip_longest(*(heads.get(name, []) for name in wanted), fillvalue="")

    assessments: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    about: dict[tuple[str, str], dict[str, Cell]] = defaultdict(dict)
    for place, (stock, assessed, parameter, description, unit) in enumerate(columns):
        if (name := _QUANTITIES.get(parameter.casefold())) is None:
            continue
        if name in assessments[stock, assessed]:
            raise InputError(
                f"{grid.source}: {stock} has two columns of {parameter} for {assessed}. Remove one."
            )
        assessments[stock, assessed][name] = place
        if name in ("StockSize", "Recruits"):
            about[stock, assessed] |= {f"{name}Description": description, f"{name}Unit": unit}
        if name == "Recruits" and not re.search(r"\d\s*(-|\+|to)", description):
            age = age_in(description)
            about[stock, assessed]["RecruitmentAge"] = "" if age is None else float(age)

    rows = []
    for (stock, assessed), places in assessments.items():
        names = {
            "Assessment": f"{stock} ({assessed})",
            "Stock Name": stock,
            "Assessment Year": assessed,
        }
        for line, row in zip(grid.lines, grid.rows, strict=True):
            values = {name: row[k] for name, k in places.items() if k < len(row) and row[k] != ""}
            if values and year < len(row) and is_number(row[year]):
                both: dict[str, Cell] = {"Year": row[year], "StockSize": "", "Recruits": ""}
                rows.append((line, {**names, **both, **values, **about[stock, assessed]}))
    plain = table_of(grid.source, grid.lines[top["parameter"]], rows)._replace(
        delimiter=grid.delimiter
    )
    return Plain(
        plain, [f"Stock SMART's layout, whose column 'Assessment' names {len(assessments)}."]
    )
