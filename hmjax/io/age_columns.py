"""Which columns of a wide table hold its ages, and whether their headings make sense."""

import re

import numpy as np

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import choices
from hmjax.io.tables import sense
from hmjax.io.tables.headings import age_sets, are_in_order, years_across
from hmjax.io.tables.names import is_a_limit
from hmjax.io.tables.rows import spans
from hmjax.io.tables.table import Table

_LONGEST_GAP_TO_A_LONE_AGE = 5


def ages_of(table: Table, value: str | None) -> tuple[str, dict[int, int]]:
    """The words about the ages in the header, and the age of each column. Both may be empty.

    Among several sets of such columns, `value` names a column of the one that is wanted.
    """
    names = table.names
    sets = {stem: own for stem, own in age_sets(names).items() if len(own) > 1}
    if not sets or len(years_across(names)) > max(map(len, sets.values())):
        return "", {}
    stem, ages = next(iter(sets.items()))
    if value:
        column = table.named(value, "value")
        chosen = [(stem, own) for stem, own in sets.items() if column in own]
        if len(sets) == 1 or not chosen:
            raise InputError(f"{table.source} has a column an age. Leave out --value.")
        ((stem, ages),) = chosen
    elif len(rivals := [own for own in sets.values() if 2 * len(own) >= len(ages)]) > 1:
        firsts = [names[min(own)] for own in rivals]
        raise InputError(
            f"{table.source} has several sets of columns by age, which start with "
            f"{listed(firsts)}. Choose with {choices('value', firsts)}."
        )
    if not are_in_order(ages):
        raise InputError(
            f"{table.source}: the ages in the header, {listed(names[k] for k in ages)}, are not in "
            "order. Correct any that is mistyped or repeated."
        )
    return stem, ages


def check_headings(
    table: Table, key: int, own: dict[int, int], what: str, span: sense.Span | None
) -> None:
    """Look for a mistyped heading, among and next to the columns whose age or year is in `own`.

    What is likely one is refused, unless a `span` with both its ends was asked for or none can be.
    """
    values, columns = [*own.values()], [*own]
    if what == "year":

        def where(k: int) -> str:
            return f"{table.source}: the heading of column {columns[k] + 1} is"

        table.warnings.extend(sense.check_years(table, where, np.array(values), span))
    is_open = span is not None and table.sizes is not None and max(map(abs, span)) == 10**6
    remedy = f"Correct the heading, or else pass --{what}s {min(values)}-{max(values)}."
    *gaps, last_gap = np.diff(sorted(values)).tolist()
    if is_open and what == "age" and {*gaps} == {1} and last_gap > _LONGEST_GAP_TO_A_LONE_AGE:
        raise InputError(f"{table.source}: the ages are {spans(values)}. {remedy}")
    sets = (one for one in age_sets(table.names).values() if {*one.values()} & {*values})
    known = {*own, *(k for one in sets if len(one) > 1 for k in one)}
    for k, name in enumerate(table.names[: max(own) + 2]):
        if k <= key or k in known or is_a_limit(name) or not table.has_numbers(k):
            continue
        fault = (
            f"{k + 1} has numbers and is left out, since its heading, {name!r}, is not like the "
            f"other {what}s."
        )
        absent = {own[k + step] - step for step in (1, -1) if k + step in own} - {*values}
        is_like = re.fullmatch(r"[\dlIOoS]*\W*", name) or (k - 1 in own and k + 1 in own)
        if is_open and any(is_like or re.findall(r"\d+", name) == [str(one)] for one in absent):
            raise InputError(f"{table.source}: column {fault} {remedy}")
        table.warnings.append(f"Column {fault}")
