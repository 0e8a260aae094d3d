"""Which columns of a table hold the year, SSB and recruits."""

import re
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.errors import InputError, listed
from hmjax.io.broods import SUM, AgeClasses, Returns, age_classes, refuse_a_partial_sum
from hmjax.io.formats.grid import choices, label
from hmjax.io.formats.numbers import is_number
from hmjax.io.layouts.stock_columns import by_stem
from hmjax.io.other_tables import refuse_if_of_another_kind
from hmjax.io.tables.assumed import Mark
from hmjax.io.tables.cells import Floats
from hmjax.io.tables.names import (
    MATURE,
    RECRUITS,
    SSB,
    YEAR,
    Role,
    by_birth,
    same_name,
    without_limit,
    words_of,
)
from hmjax.io.tables.rows import spans
from hmjax.io.tables.table import Table

Roles = Mapping[Role, str | None]
"""The name that the user gave for each role, if any."""

_MOST_ASSUMED_YEARS, _ROWS_TO_TELL_YEARS = 5, 200
_MOST_RATIO_OF_TOTALS = 1.25
_MOST_MISS_OF_A_RUN = 0.08
_OF_SALMON = re.compile(r"spawner|spa?wn$|esc|parent")
_OF_A_CATCH = re.compile(r"\b(catch(es)?|harv(ests?)?|landings)\b")


class Columns(NamedTuple):
    """The places of a stock's columns. With no column of `recruits`, they sum the `classes`."""

    year: int
    ssb: int
    recruits: int | None
    classes: AgeClasses | None = None

    @property
    def values(self) -> list[int]:
        """Those of SSB, of recruits and of any returns by age."""
        total = [] if self.recruits is None else [self.recruits]
        return [self.ssb, *total, *(self.classes.columns if self.classes else [])]


def columns_of(table: Table, given: Roles) -> Columns:
    """The columns that were named or that alone could serve. Any doubt is refused, with a list."""
    roles = _with_spare_names(table, given)
    wanted = (SSB, RECRUITS)
    if not any(roles[role] or any(map(role.resembles, table.names)) for role in wanted):
        refuse_if_of_another_kind(table)
    columns = _of_a_brood_table(table, roles) or Columns._make([*table.find(roles), None])
    if columns.recruits is None and columns.classes:
        refuse_a_partial_sum(table, columns.classes, columns[:2])
    for role, column in zip(wanted, columns[1:3], strict=True):
        if column is not None and not given[role]:
            table.only(_under_one_heading(table, column), role.title, role.option)
    if table.sizes is not None:
        _refuse_other_years(table, columns, given[YEAR])
    return columns


def _refuse_other_years(table: Table, columns: Columns, named: str | None) -> None:
    """A run of years in another column shows a counter taken for the year, or a table's rest."""

    def run_of(column: int) -> set[int]:
        cells = (label(row[column]) for row in table.rows[:_ROWS_TO_TELL_YEARS])
        years = [int(text) for text in cells if re.fullmatch(r"(18|19|20)\d\d", text)]
        steps = np.abs(np.diff(years))
        return {*years} if len(years) > 2 and np.mean(steps == 1) > 0.8 else set()

    own = {*table.labels(columns.year)}
    is_counter = not named and all(len(text) < 4 for text in own if text.isdecimal())
    for k in {*range(len(table.names))} - {columns.year, *columns.values}:
        if is_counter and run_of(k):
            table.only(sorted([columns.year, k]), YEAR.title, YEAR.option)
        if not table.names[k] and (years := run_of(k)) and not own & {*map(str, years)}:
            raise InputError(
                f"{table.source}: column {k + 1} has no heading and holds other years, "
                f"{spans(years)}. If the table goes on there, repeat its header above that part."
            )


def _with_spare_names(table: Table, roles: Roles) -> Roles:
    """Where no column is named as SSB: mature biomass, `stock`, or `cod_ssb` beside `cod_rec`."""
    names = table.names
    if roles[SSB] or SSB.candidates(names):
        return roles
    if not (alike := [*filter(SSB.resembles, names)]):
        spare = table.rivals(MATURE, names) or _stock_sizes(table)
        is_sure = len(spare) == 1 and (MATURE.rank(names[spare[0]]) or spare == _stock_sizes(table))
        return {**roles, SSB: names[spare[0]]} if is_sure else roles
    ssb, recruits = by_stem(SSB, names), by_stem(RECRUITS, names)
    if len(alike) == len(ssb) == 1 and ssb.keys() == recruits.keys() and not roles[RECRUITS]:
        (own,) = recruits.values()
        if {*table.rivals(RECRUITS, names)} <= {own}:
            return {**roles, SSB: alike[0], RECRUITS: names[own]}
    return roles


def _stock_sizes(table: Table) -> list[int]:
    """A column `stock` of amounts. Stocks' numbers would be about as few as a year's rows."""
    years = [table.cells(k) for k in YEAR.candidates(table.names)[:1]]
    in_a_year = pd.Series(years[0]).value_counts().max() if years else 1
    found = []
    for column in (k for k, name in enumerate(table.names) if same_name(name, "stock")):
        own = [*filter(is_number, table.cells(column))]
        changes = sum(a != b for a, b in pairwise(own))
        if len({*own}) > 2 * in_a_year and 2 * changes > len(own):
            found.append(column)
    return found


def _under_one_heading(table: Table, column: int) -> list[int]:
    """A column, and those of numbers to its right that have no heading, as under a merged cell."""
    end = column + 1
    while table.names[end : end + 1] == [""] and (
        2 * sum(map(is_number, table.cells(end))) > len(table.rows)
    ):
        end += 1
    return [*range(column, end)]


def _of_a_brood_table(table: Table, roles: Roles) -> Columns | None:
    """The columns of a table that has returns by age, or None if it has none.

    Ages are summed unasked only in rows that are surely broods. They could be the ages of one
    year's run, or numbers alive, which no sum makes recruits.
    """
    names, named = table.names, roles[RECRUITS]
    wants_sum = named == SUM and not any(same_name(name, SUM) for name in names)
    found, quiet = [], replace(table, warnings=[])
    for classes in age_classes(names):
        # Beside a column of recruits, a doubt about other numbers by age stops nothing.
        is_spare = {*RECRUITS.candidates(names)} - {*classes.columns} or (named and not wants_sum)
        with suppress(InputError) if is_spare and not classes.is_of_salmon else nullcontext():
            found.append(Returns(quiet, classes))
    found = [one for one in found if one.are_counts]
    if wants_sum and len(found) != 1:
        raise InputError(
            f"{table.source} has {'several sets of' if found else 'no'} columns of returns by age, "
            "such as age3 or R1.3. Keep one set, or name a column of totals with --recruits."
        )
    if not found:
        return None
    year, ssb = table.find({role: roles[role] for role in (YEAR, SSB)})
    if wants_sum:
        return Columns(year, ssb, None, found[0].classes)
    by_age = [k for one in found for k in one.classes.columns]
    others = [k for k in range(len(names)) if k not in (year, ssb, *by_age)]
    totals = table.rivals(RECRUITS, [name * (k in others) for k, name in enumerate(names)])
    totals = [table.named(named, "recruits")] if named else totals
    broods = [one for one in found if _are_broods(table, one, year, ssb)]
    sure = totals if named else [k for k in totals if RECRUITS.rank(names[k])]
    plain = [k for k in others if words_of(names[k]) in ("total", "sum")]
    for total, one in product(sure or totals or plain, found if totals else broods):
        if len(sure) < 2 and total in others and one.add_up_to(_roughly(table, total)):
            return Columns(year, ssb, total, one.classes)
    if named:
        if totals[0] in by_age and broods:
            table.warnings.append(f"{named!r} holds the returns of one age, and not all recruits.")
        return None
    if len(found) == len(broods) == 1 and not totals:
        return Columns(year, ssb, None, found[0].classes)
    if sure and not (len(sure) == 1 and any(_differ(table, one, sure[0]) for one in broods)):
        return Columns._make([*table.find(roles, [year, ssb, *others]), None])
    if len(found) > 1 and not sure:
        return None
    ages, rivals = [names[k] for k in by_age], [names[k] for k in totals]
    unlike = f", and do not add up to {listed(rivals)}" if rivals else ""
    raise InputError(
        f"{table.source}: {listed(ages)} look like numbers by age{unlike}. If each row is a brood "
        f"and they are its returns, pass {choices('recruits', [SUM])} to add them up. Or choose "
        f"one column, with {choices('recruits', rivals or ages, 6)}."
    )


def _are_broods(table: Table, returns: Returns, year: int, ssb: int) -> bool:
    """Whether rows are broods, by the name of their years or by their last ages, and of salmon."""
    of_years, of_parents, classes = table.names[year], table.names[ssb], returns.classes
    if not classes.is_of_salmon and (
        len(classes.columns) < 3
        or not (_OF_SALMON.search(of_parents.lower()) or "brood" in of_years.lower())
    ):
        return False
    return by_birth(of_years) or returns.end_in_steps(_roughly(table, year))


def _differ(table: Table, returns: Returns, total: int) -> bool:
    ratios = returns.ratios_to(_roughly(table, total))
    return len(ratios) > 0 and np.median(np.abs(np.log(ratios))) > np.log(_MOST_RATIO_OF_TOTALS)


def refuse_a_run_as_recruits(table: Table, columns: Columns) -> None:
    """Escapement plus catch is the run of the same year, and no offspring of that escapement."""
    year, parents, total, _ = columns
    names = table.names
    if total is None or by_birth(names[year]) or not _OF_SALMON.search(names[parents].lower()):
        return
    for k in (k for k, name in enumerate(names) if _OF_A_CATCH.search(words_of(name))):
        ssb, recruits, catch = (_roughly(table, column) for column in (parents, total, k))
        given = (ssb > 0) & (recruits > 0) & (catch >= 0)
        misses = np.abs(recruits - ssb - catch)[given] / recruits[given]
        if given.any() and np.median(misses) < _MOST_MISS_OF_A_RUN:
            raise InputError(
                f"{table.source}: {names[total]!r} is about {names[parents]!r} plus {names[k]!r}, "
                "so it is the run of the same year. Name a column of returns by brood year with "
                "--recruits, or pass --lag if all fish return at one age. If the rows are broods "
                f"after all, pass {choices('recruits', [names[total]])}."
            )


def _roughly(table: Table, column: int) -> Floats:
    """A column that is only compared with others, with NaN for all that is not surely a number."""
    with suppress(InputError):
        values = replace(table, warnings=[]).numbers(column)[:, 0]
        return np.where(np.isfinite(values), values, np.nan)
    return np.full(len(table.rows), np.nan)


def without_limits(table: Table, recruits: int | None) -> list[Mark]:
    """An assessment gives limits for the recruits that it estimates, and none for those assumed."""
    if recruits is None:
        return []
    bare = {k: without_limit(name) for k, name in enumerate(table.names)}
    limits = [k for k, name in bare.items() if name and RECRUITS.rank(name)]
    # A plain Low and High follow their value, or stand on each side of it.
    for pair in ([recruits + 1, recruits + 2], [recruits - 1, recruits + 1]):
        if not limits and all(bare.get(k) == "" for k in pair):
            limits = pair
    own = [[row[k] for k in limits if is_number(row[k])] for row in table.rows]
    none = [{*some} <= {row[recruits]} for some, row in zip(own, table.rows, strict=True)]
    reason = "no limits, unlike the years before"
    return [Mark(reason, np.array(none, bool), recruits, _MOST_ASSUMED_YEARS)] if limits else []
