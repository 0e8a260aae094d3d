"""FLR's long tables: a row for each quantity, age, year, unit, season, area and iteration."""

import math
from collections import defaultdict
from collections.abc import Mapping

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell, is_number
from hmjax.io.layouts.plain import Plain, Records, table_of

_NAMING = ("qname", "slot", "cname")
_DIMENSIONS = ("year", "unit", "season", "area", "iter", "data")
_OF_SPAWNERS = ("stock.n", "stock.wt", "mat", "m", "harvest", "m.spwn", "harvest.spwn")
_HIGHEST_RATE = 1 - 1e-9


def _is_a_rate(table: Records, naming: str, row: int) -> bool:
    """Whether the row is of `harvest` as the share that is caught, and not as F."""
    return table.text(row, naming) == "harvest" and table.text(row, "units").casefold() == "hr"


def _one_iteration(
    grid: Grid, where: Mapping[str, object], mark: str | None
) -> tuple[Records, str, list[int], dict[str, Cell]] | None:
    """The table, its column of quantities' names, the rows that match, and their conditions.

    It is None if the grid is not FLR's. Several iterations or seasons are refused.
    """
    table = Records.under(grid, {*_DIMENSIONS}, mark)
    if table is None or (naming := next(filter(table.has, _NAMING), None)) is None:
        return None
    kept, conditions = table.matching(where)
    kept = [k for k in kept if is_number(table.cell(k, "year"))]  # not notes or totals
    for dimension in ("iter", "season"):
        if len(levels := [*dict.fromkeys(table.text(k, dimension) for k in kept)]) > 1:
            raise InputError(
                f"{table.source} has the {dimension}s {listed(levels, 5)}. Choose one with --where "
                f"{dimension}={levels[0]}."
            )
    return table, naming, kept, conditions


def by_year_and_age(grid: Grid, where: Mapping[str, object], mark: str | None) -> Grid | None:
    """The table as biology: a row for each year and age, and a column for each quantity.

    It is None if the grid is not FLR's.
    """
    table = Records.under(grid, {*_DIMENSIONS}, mark)
    if table is None or not any(map(table.has, _NAMING)):
        return None
    for dimension in ("season", "unit", "area"):
        if len({table.text(k, dimension) for k in range(len(table.rows))} - {""}) > 1:
            raise InputError(
                f"{table.source} has several {dimension}s, and hmjax takes one. In R, join "
                "them with FLCore's simplify()."
            )
    found = _one_iteration(grid, where, mark)
    assert found is not None
    _, naming, kept, conditions = found
    rows: dict[tuple[str, str], tuple[int, dict[str, Cell]]] = {}
    for k in (k for k in kept if table.text(k, "age") != "all"):
        year, age, slot = (table.text(k, name) for name in ("year", "age", naming))
        _, cells = rows.setdefault(
            (year, age), (table.lines[k], {**conditions, "year": year, "age": age})
        )
        if slot in cells:
            raise InputError(f"{table.source}, row {table.lines[k]} repeats another. Remove one.")
        cells[slot] = table.number(k, "data")
        if _is_a_rate(table, naming, k):
            cells[slot] = -math.log1p(-min(table.number(k, "data"), _HIGHEST_RATE))
    return table_of(table.source, table.header_line, [*rows.values()])


def yearly(grid: Grid, where: Mapping[str, object], mark: str | None) -> Plain | None:
    """A row for each year and a column for each quantity, or None if the grid is not FLR's.

    An FLStock's SSB and recruits are worked out from its slots.
    """
    if (found := _one_iteration(grid, where, mark)) is None:
        return None
    table, naming, kept, conditions = found
    known = {*_DIMENSIONS, naming, "age", "quant", "", "x", "cohort", "date", "units"}
    groups = [name for name in table.header if name.casefold() not in known]

    # By the other columns and the year; then by quantity; then by age, unit and area.
    values: dict[tuple[str, ...], dict[str, dict[tuple[str, ...], float]]] = defaultdict(dict)
    lines: dict[tuple[str, ...], int] = {}
    for k in kept:
        key = (*(table.text(k, name.casefold()) for name in groups), table.text(k, "year"))
        cell = (table.text(k, "age").rstrip("+"), table.text(k, "unit"), table.text(k, "area"))
        own = values[key].setdefault(table.text(k, naming), {})
        if cell in own:
            raise InputError(f"{table.source}, row {table.lines[k]} repeats another. Remove one.")
        own[cell] = table.number(k, "data")
        lines.setdefault(key, table.lines[k])

    units = {table.text(k, naming).casefold(): table.text(k, "units") for k in kept}
    if {"stock.wt", "mat"} <= units.keys() and not units.keys() & {"stock.n", "ssb"}:
        raise InputError(
            f"{table.source} is an FLStock with no stock.n, so it has neither SSB nor recruits. "
            "Give a file of those. This one can be its biology."
        )
    is_rate = any(_is_a_rate(table, naming, k) for k in kept)
    about: dict[str, Cell] = {
        "SSB units": units.get("ssb") or units.get("stock", ""),
        "Recruits units": units.get("rec") or units.get("stock.n", ""),
    }
    rows, notes = [], dict[str, None]()
    for key, quantities in values.items():
        cells: dict[str, Cell] = {
            **about,
            **conditions,
            **dict(zip([*groups, "year"], key, strict=True)),
        }
        if "stock.n" in quantities:
            cells |= _of_a_stock(table.source, quantities, is_rate)
            notes["SSB is worked out from the FLStock's slots, and recruits are its youngest."] = (
                None
            )
        for name, own in quantities.items():
            ages = {age for age, _, _ in own}
            if len(ages) == 1 and name != "stock":
                cells[name] = math.fsum(own.values())
                if name.casefold().startswith("rec") and (age := ages.pop()).isdecimal():
                    cells["recruit_age"] = age
        rows.append((lines[key], cells))
    if any(len({table.text(k, name) for k in kept}) > 1 for name in ("unit", "area")):
        notes["FLR's units and areas are summed."] = None
    return Plain(table_of(table.source, table.header_line, rows), list(notes))


def _of_a_stock(
    source: str, slots: Mapping[str, Mapping[tuple[str, ...], float]], is_rate: bool
) -> dict[str, Cell]:
    """One year's SSB at the time of spawning, and its recruits."""
    numbers = slots["stock.n"]
    if lacking := [name for name in _OF_SPAWNERS[:3] if name not in slots]:
        raise InputError(f"{source}: SSB needs the FLStock's {listed(lacking)} in every year.")
    if not all(age.isdecimal() for age, _, _ in numbers):
        raise InputError(f"{source}: the ages of stock.n must be whole numbers.")
    youngest, ssb = min(int(age) for age, _, _ in numbers), 0.0
    for cell, number in numbers.items():
        at = {
            name: slots[name].get(cell, math.nan) if name in slots else 0.0 for name in _OF_SPAWNERS
        }
        natural, fishing = (
            max(at[rate] * at[f"{rate}.spwn"], 0) if at[f"{rate}.spwn"] else 0
            for rate in ("m", "harvest")
        )
        surviving = math.exp(-natural) * (1 - fishing if is_rate else math.exp(-fishing))
        ssb += number * at["stock.wt"] * at["mat"] * surviving if at["mat"] else 0
    recruits = sum(number for (age, _, _), number in numbers.items() if int(age) == youngest)
    return {"ssb": ssb, "rec": recruits, "recruit_age": str(youngest)}
