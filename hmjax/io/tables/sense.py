"""Checks that what was read makes sense as a series: its years, and the sizes of its numbers."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hmjax.errors import InputError
from hmjax.io.formats.numbers import is_number
from hmjax.io.tables.cells import Floats, Ints
from hmjax.io.tables.table import Table

Span = tuple[int, int]
Where = Callable[[int], str]
"""The start of a message about the value at a place, as `Table.at` gives it."""

_LONGEST_GAP, _LEAST_SLIP = 50, 9
_EVERY_YEAR = -(10**6), 10**6
_FEWEST_YEARS = 5
_THOUSANDFOLD = 300
"""A ratio of medians over this is taken for a factor of 1,000."""


def refused_in_a_file(table: Table, fault: str | None) -> list[str]:
    """Refuse a file that has this fault. A data frame takes no options, and gets a warning."""
    if fault and table.sizes is not None:
        raise InputError(fault)
    return (
        [fault.removeprefix(table.source).lstrip(",: ").rpartition(". ")[0] + "."] if fault else []
    )


def check_years(table: Table, where: Where, years: Ints, span: Span | None) -> list[str]:
    """Refuse `years`, in the file's order, that wrap, jump or are out of step. Gives any warning.

    `span` is the years asked for. It is None for a reader that has no such option, and a jump
    then gets only a warning.
    """
    firsts = np.flatnonzero(np.diff(years, prepend=years[:1] - 1))  # a long table repeats them
    _refuse_slips(lambda k: where(int(firsts[k])), years[firsts], span or _EVERY_YEAR)
    jump = _jump(where, years, span or _EVERY_YEAR)
    return refused_in_a_file(table if span else replace(table, sizes=None), jump)


def _refuse_slips(where: Where, years: Ints, span: Span) -> None:
    """Refuse years, in the file's order, that wrap at a century or of which one is out of step."""
    if len(years) < _FEWEST_YEARS:
        return
    steps, ordered = np.diff(years), np.unique(years)
    step = int(np.median(steps))
    is_in_order = step != 0 and np.mean(steps == step) >= 0.5
    if 0 <= ordered[0] < ordered[-1] < 100:
        wraps = np.flatnonzero((np.abs(steps) > _LONGEST_GAP) & is_in_order) + 1
        is_split = ordered[-1] - ordered[0] > 95 and np.diff(ordered).max() > 10
        for k in [*wraps, *[years.argmin()] * int(is_split)][:1]:
            raise InputError(
                f"{where(int(k))} {years[k]:02}, among years up to {ordered[-1]}, as if they had "
                "two digits and crossed a century. Write each year in full."
            )
    if not is_in_order:
        return
    before, own, after = years[:-2], years[1:-1], years[2:]
    has_room = (after - before) / step >= 2
    outside = np.maximum(own - np.maximum(before, after), np.minimum(before, after) - own)
    asked = ((own >= span[0]) & (own <= span[1])) | ((after >= span[0]) & (before <= span[1]))
    for k in np.flatnonzero(has_room & (outside > 0) & asked & ~np.isin(before + step, years))[:1]:
        raise InputError(
            f"{where(int(k) + 1)} {own[k]}, between {before[k]} and {after[k]}. Correct it if it "
            "is a mistyped year, or else move the row."
        )


def _jump(where: Where, years: Ints, span: Span) -> str | None:
    """Half a century without a row, or a lone year at the end of a series that has no other gap.

    The lone year must be one wrong digit, or two swapped, from that which was due. A `span`
    with both its ends says that the user knows the years.
    """
    ordered = np.unique(years[(years >= span[0]) & (years <= span[1])])
    if len(ordered) < _FEWEST_YEARS or max(map(abs, span)) < 10**6:
        return None
    gaps = np.diff(ordered)
    k = int(gaps.argmax())
    stray, nearest = ordered[k : k + 2] if 2 * k < len(gaps) else ordered[k : k + 2][::-1]
    step = np.delete(gaps, k).max()
    due = nearest + step * np.sign(stray - nearest)
    wrong = sum(a != b for a, b in zip(f"{stray:04}", f"{due:04}", strict=False))
    is_like = wrong == 1 or sorted(str(stray)) == sorted(str(due))
    is_slip = k in (0, len(gaps) - 1) and step <= 2 and is_like and abs(stray - due) >= _LEAST_SLIP
    if gaps[k] <= _LONGEST_GAP and not is_slip:
        return None
    return (
        f"{where(int(np.argmax(years == stray)))} {stray}, which is {gaps[k]} years from the rest, "
        f"at {nearest}. Correct it if it is a mistyped year, or else pass --years "
        f"{ordered[0]}-{ordered[-1]}."
    )


def lost_thousands(where: Where, values: Floats) -> str | None:
    """Whole numbers under 1,000 beside 1.321 and the like, whose mark was one of thousands."""
    given = np.sort(values[np.isfinite(values) & (values > 0)])
    if len(given) < _FEWEST_YEARS or given[0] < 1 or given[-1] >= 1000:
        return None
    k = int(np.argmax(given[1:] / given[:-1])) + 1
    low, high = given[:k], given[k:]
    if min(len(low), len(high)) < 2 or high[0] < 10 * low[-1] or 1000 * low[0] > 3 * high[-1]:
        return None
    if (high % 1).any() or np.mean(low % 1 > 0) < 0.5 or not np.allclose(low, low.round(3), 1e-12):
        return None
    return (
        f"{where(int(np.argmax(values == low[0])))} {low[0]:g}, beside whole numbers such as "
        f"{high[-1]:g}, as if a mark of thousands had been taken for a decimal one. Correct such "
        "cells, or if they are right pass --decimal with the file's own mark."
    )


def change_of_unit(where: Where, years: Ints, values: Floats) -> str | None:
    """From some year on, all values are about 1,000 times greater or smaller than all before."""
    order = np.argsort(years)
    order = order[np.isfinite(values[order]) & (values[order] > 0)]
    if len(order) < _FEWEST_YEARS:
        return None
    logs = np.log(values[order])
    k = int(np.abs(np.diff(logs)).argmax()) + 1
    low, high = sorted([logs[:k], logs[k:]], key=np.mean)
    if min(len(low), len(high)) < 2 or high.min() - low.max() < np.log(10):
        return None
    if np.median(high) - np.median(low) < np.log(_THOUSANDFOLD):
        return None
    return (
        f"{where(int(order[k]))} {values[order[k]]:g} after {values[order[k - 1]]:g}, and stays at "
        "that level, as if its unit changed. Give the whole column one unit, or leave out "
        "the years on one side with --years."
    )


def check_own_years(table: Table, year: int, columns: Sequence[int]) -> None:
    """Refuse columns that stand in a table to the right, whose own years are other ones."""
    names = [name.removesuffix(f" (column {k + 1})") for k, name in enumerate(table.names)]
    later = [k for k in range(year + 1, max(columns)) if names[k] == names[year]]
    for column in columns:
        for own in [k for k in later if k < column][-1:]:
            rows = zip(table.labels(year), table.labels(own), table.cells(column), strict=True)
            for k, (chosen, its, cell) in enumerate(rows):
                if its != chosen and is_number(cell):
                    raise InputError(
                        f"{table.source}, row {table.lines[k]}: {table.name(column)!r} stands in a "
                        f"table whose year there is {its!r}, and not {chosen!r}. Choose "
                        f"{table.name(own)!r} with --year, or save that table alone."
                    )
