"""FLR's long tables: a row for each quantity, age, year, unit, season, area and iteration."""

import math
from collections import defaultdict
from collections.abc import Mapping

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid, Score
from hmjax.io.formats.numbers import Cell, is_number
from hmjax.io.layouts.plain import Plain, Records, table_of

_NAMING = ("qname", "slot", "cname")
_DIMENSIONS = ("year", "unit", "season", "area", "iter", "data")
_OF_SPAWNERS = ("stock.n", "stock.wt", "mat", "m", "harvest", "m.spwn", "harvest.spwn")
_IN_FBAR = "in_fbar"
_HIGHEST_RATE = 1 - 1e-9


def _is_a_rate(table: Records, naming: str, row: int) -> bool:
    """Whether the row is of `harvest` as the share that is caught, and not as F."""
    return table.text(row, naming) == "harvest" and table.text(row, "units").casefold() == "hr"


def _records(grid: Grid, mark: str | None) -> tuple[Records, str] | None:
    """The table and its column of quantities' names, or None if the grid is not FLR's."""
    table = Records.under(grid, {*_DIMENSIONS}, mark)
    naming = next(filter(table.has, _NAMING), None) if table else None
    return (table, naming) if table and naming else None


def _one_iteration(
    table: Records, naming: str, where: Mapping[str, object]
) -> tuple[list[int], dict[str, Cell]]:
    """The rows that match, and their conditions. Several iterations or seasons are refused.

    As in FLR, a quantity with one iteration holds in all of them, whatever its label.
    """
    matching, conditions = table.matching(where)
    others = {name: value for name, value in where.items() if name.casefold() != "iter"}
    every = [k for k in table.matching(others)[0] if is_number(table.cell(k, "year"))]
    iterations: dict[str, set[str]] = defaultdict(set)
    for k in every:
        iterations[table.text(k, naming)].add(table.text(k, "iter"))
    varied = {k for k in every if len(iterations[table.text(k, naming)]) > 1}
    chosen = varied.intersection(matching) or varied
    kept = [k for k in every if k in chosen or k not in varied]
    for dimension, rows in (("iter", sorted(chosen)), ("season", kept)):
        if len(levels := [*dict.fromkeys(table.text(k, dimension) for k in rows)]) > 1:
            raise InputError(
                f"{table.source} has the {dimension}s {listed(levels, 5)}. Choose one with --where "
                f"{dimension}={levels[0]}."
            )
    return kept, conditions


def one_quantity(
    grid: Grid, where: Mapping[str, object], mark: str | None, sizes: bool, notes: list[str]
) -> Grid | None:
    """The rows of one quantity by age, or None if the grid is not FLR's or has only one.

    The `sizes` of an FLStock or an FLBiol are its weights, unless `where` names another slot.
    """
    if (found := _records(grid, mark)) is None or not found[0].has("age"):
        return None
    table, naming = found
    by_age = [k for k in table.matching(where)[0] if table.text(k, "age") != "all"]
    slots = [*dict.fromkeys(table.text(k, naming) for k in by_age if table.text(k, "data"))]
    weights = [slot for slot in ("stock.wt", "wt") if slot in slots]
    if len(slots) < 2:
        return None
    if not (sizes and weights):
        raise InputError(
            f"{table.source} has {listed(slots)} by year and age. Choose one, as with --where "
            f"{table.name(naming)}={(weights or slots)[0]}."
        )
    notes.append(f"The sizes are those of the slot {weights[0]!r}.")
    kept = [k for k in by_age if table.text(k, naming) == weights[0]]
    lines = [table.header_line, *(table.lines[k] for k in kept)]
    return grid._replace(lines=lines, rows=[[*table.header], *(table.rows[k] for k in kept)])


def by_year_and_age(grid: Grid, where: Mapping[str, object], mark: str | None) -> Grid | None:
    """The table as biology: a row for each year and age, and a column for each quantity.

    It is None if the grid is not FLR's.
    """
    if (found := _records(grid, mark)) is None:
        return None
    table, naming = found
    for dimension in ("season", "unit", "area"):
        if len({table.text(k, dimension) for k in range(len(table.rows))} - {""}) > 1:
            raise InputError(
                f"{table.source} has several {dimension}s, and hmjax takes one. In R, join "
                "them with FLCore's simplify()."
            )
    kept, conditions = _one_iteration(table, naming, where)
    rows: dict[tuple[str, str], tuple[int, dict[str, Cell]]] = {}
    for k in (k for k in kept if table.text(k, "age") != "all"):
        year, age, slot = (table.text(k, name) for name in ("year", "age", naming))
        _, cells = rows.setdefault(
            (year, age), (table.lines[k], {**conditions, "year": year, "age": age})
        )
        if slot in cells:
            raise InputError(f"{table.source}, row {table.lines[k]} repeats another. Remove one.")
        cells[slot] = table.number(k, "data")
        if table.text(k, _IN_FBAR) == "1":
            cells[_IN_FBAR] = 1.0
        if _is_a_rate(table, naming, k):
            cells[slot] = -math.log1p(-min(table.number(k, "data"), _HIGHEST_RATE))
    return table_of(table.source, table.header_line, [*rows.values()])


def yearly(grid: Grid, score: Score, where: Mapping[str, object], mark: str | None) -> Plain | None:
    """A row for each year and a column for each quantity, or None if the grid is not FLR's.

    An FLStock's SSB and recruits are worked out from its slots.
    """
    if (found := _records(grid, mark)) is None:
        return None
    table, naming = found
    try:
        kept, conditions = _one_iteration(table, naming, where)
    except InputError:
        names = [*dict.fromkeys(table.text(k, naming) for k in range(len(table.rows)))]
        if "stock.n" in names or score(["year", *names]) > score(["year"]):
            raise
        # No choice would make it serve, so it is no rival to the other objects in its file.
        return Plain(
            table_of(table.source, table.header_line, [(1, dict.fromkeys(["year", *names], ""))])
        )
    known = {*_DIMENSIONS, naming, "age", "quant", "", "x", "cohort", "date", "units", _IN_FBAR}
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
    filled = {table.text(k, naming).casefold() for k in kept if is_number(table.cell(k, "data"))}
    is_stock = bool({"stock.wt", "mat"} & units.keys())
    if is_stock and not filled & {"stock.n", "ssb"}:
        raise InputError(
            f"{table.source} is an FLStock with no stock.n, so it has neither SSB nor recruits. "
            "Give a file of those. This one can be its biology."
        )
    is_rate = any(_is_a_rate(table, naming, k) for k in kept)
    about: dict[str, Cell] = {
        "SSB units": units.get("ssb") or units.get("stock", ""),
        "Recruits units": units.get("rec") or units.get("stock.n", ""),
    }
    _refuse_fleets(table.source, [own["stock.n"] for own in values.values() if "stock.n" in own])
    rows, notes = [], dict[str, None]()
    for key, quantities in values.items():
        cells: dict[str, Cell] = {
            **about,
            **conditions,
            **dict(zip([*groups, "year"], key, strict=True)),
        }
        if is_stock and "stock.n" in quantities:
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
    if (
        is_stock
        and "ssb" not in filled
        and not any(is_number(own.get("ssb", "")) for _, own in rows)
    ):
        for slot in (slot for slot in _OF_SPAWNERS if slot not in filled):
            raise InputError(f"{table.source}: SSB needs the FLStock's {slot}, which is empty.")
    if any(len({table.text(k, name) for k in kept}) > 1 for name in ("unit", "area")):
        notes["FLR's units and areas are summed."] = None
    return Plain(table_of(table.source, table.header_line, rows), list(notes))


def _refuse_fleets(source: str, years: list[dict[tuple[str, ...], float]]) -> None:
    """A forecast has a unit or an area for each fleet, and each of those holds the whole stock."""
    repeats = []
    for numbers in years:
        by_place: dict[tuple[str, ...], list[float]] = defaultdict(list)
        for (_, *place), number in numbers.items():
            by_place[*place] += [number] if number > 0 else []
        if filled := {place: tuple(own) for place, own in by_place.items() if own}:
            are_sexes = {unit[:1].casefold() for unit, _ in filled} == {"f", "m"}
            repeats.append(len(filled) > len({*filled.values()}) * (1 + are_sexes))
    if 2 * sum(repeats) > len(repeats):
        raise InputError(
            f"{source}: its units or areas have the same stock.n, so they seem to be fleets, and "
            "their sum would count the stock several times. In R, keep one, with the sum of their "
            "harvest."
        )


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
        at = {name: slots.get(name, {}).get(cell, math.nan) for name in _OF_SPAWNERS}
        at |= {name: 0.0 for name in ("m.spwn", "harvest.spwn") if name not in slots}
        natural, fishing = (
            max(at[rate] * at[f"{rate}.spwn"], 0) if at[f"{rate}.spwn"] else 0
            for rate in ("m", "harvest")
        )
        surviving = math.exp(-natural) * (1 - fishing if is_rate else math.exp(-fishing))
        ssb += number * at["stock.wt"] * at["mat"] * surviving if at["mat"] else 0
    recruits = sum(number for (age, _, _), number in numbers.items() if int(age) == youngest)
    return {"ssb": ssb, "rec": recruits, "recruit_age": str(youngest)}
