"""Numbers as people write them: either decimal mark, thousands apart, and missing ones."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Cell: TypeAlias = str | float
"""Text, or what a workbook or a data frame holds as a number."""

MARKS = {"point": ".", "comma": ","}

_MISSING = frozenset(
    "|na|n/a|#n/a|#na|n.a.|n.a|nd|n.d.|nan|null|none|<na>|missing|?|.|..|...|-|--|---".split("|")  # noqa: SIM905
) | {"\N{EN DASH}", "\N{EM DASH}", "\N{HORIZONTAL ELLIPSIS}"}
_BLANKS = " '\N{NO-BREAK SPACE}\N{THIN SPACE}\N{NARROW NO-BREAK SPACE}\u2019"
_FORMS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(([{other}]\d{{3}})+|([{_BLANKS}]\d{{3}})+))([{mark}]\d*)?"
        rf"|[{mark}]\d+)(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(other + _BLANKS), mark: "."})
    for mark, other in (".,", ",.")
}


def value_of(cell: Cell, mark: str) -> float:
    """A cell's number under this decimal mark. NaN is a missing cell, and infinity is text."""
    if not isinstance(cell, str):
        return math.inf if math.isinf(cell) else cell
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if not _FORMS[mark].fullmatch(text):
        return math.nan if text.lower() in _MISSING else math.inf
    value = float(text.translate(_PLAIN[mark]))
    return value if math.isfinite(value) else math.inf


def is_number(cell: Cell) -> bool:
    return math.isfinite(value_of(cell, ".")) or math.isfinite(value_of(cell, ","))


def is_text(cell: Cell) -> bool:
    return value_of(cell, ".") == value_of(cell, ",") == math.inf


def values_of(cells: Iterable[Cell], mark: str) -> NDArray[np.float64]:
    return np.array([value_of(cell, mark) for cell in cells], float)


class Evidence(NamedTuple):
    """What some cells say of their decimal mark."""

    votes: Counter[str]
    """How many make sense with one mark alone. One with two marks in it counts twice."""
    doubtful: list[str]
    """Those that make sense with either, such as 1,234."""


def evidence(cells: Iterable[Cell]) -> Evidence:
    found = Evidence(Counter(), [])
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in _FORMS if math.isfinite(value_of(cell, mark))]
            if len(marks) == 2:
                found.doubtful.append(cell)
            else:
                found.votes.update(marks * min(cell.count(".") + cell.count(","), 2))
    return found


def mark_by_size(cells: Sequence[Cell], doubtful: Sequence[str]) -> str | None:
    """The mark that puts doubtful cells nearest in size to the whole numbers beside them.

    It is None if there are none, or if the cells are nearer as decimals and yet, as thousands,
    go on from the largest of them.
    """
    whole = values_of({c for c in cells if not isinstance(c, str) or not {*c} & {*".,"}}, ".")
    whole = np.abs(whole[np.isfinite(whole) & (whole != 0)])
    if not len(whole):
        return None

    def distance(mark: str) -> float:
        return abs(np.log(np.median(np.abs(values_of(doubtful, mark))) / np.median(whole)))

    nearest = min(_FORMS, key=distance)
    sizes = np.abs(values_of(doubtful, nearest))
    return None if sizes.max() < 1000 and 1000 * sizes.min() < 10 * whole.max() else nearest
