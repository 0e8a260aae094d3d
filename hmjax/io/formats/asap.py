"""The report (`.rep`) of ASAP, NOAA's Age Structured Assessment Program.

ASAP numbers its ages from 1, and takes each year's recruits from the SSB of the year before. The
report gives SSB and recruits twice, and the two must agree. It has no weights, maturity or M.
"""

import math
import re
from typing import TypeAlias

from hmjax.errors import InputError
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell, is_number, value_of

Section: TypeAlias = list[tuple[int, list[str]]]
"""Each row's line in the file, and its cells."""

_TITLE = "Age Structured Assessment Program (ASAP)"
_NUMBERS = "Population Numbers at the Start of the Year"
_PAIRS = "Spawning Stock, Obs Recruits(year+1)"
_BIOMASS = "Year, TotJan1B, SSB"
_ROUNDING = 1e-4


def is_report(text: str) -> bool:
    """Whether the text begins as a report of ASAP does."""
    return _letters(text[:200]).startswith(_letters(_TITLE))


def refuse_as_biology(source: str, text: str) -> None:
    """Say why a report of ASAP cannot serve as a stock's biology."""
    if is_report(text):
        raise InputError(
            f"{source} is a report of ASAP, which has no weights, maturity or M. Give a table of "
            "them by age, with F or a selectivity, as the biology."
        )


def grid_of(source: str, text: str, notes: list[str]) -> Grid | None:
    """A row for each year, with its SSB and its numbers at the first age; None for other text."""
    if not is_report(text):
        return None
    lines = text.split("\n")
    numbers, pairs, biomass = (_section(lines, title) for title in (_NUMBERS, _PAIRS, _BIOMASS))
    if not pairs or len(pairs) != len(numbers) or any(len(row) < 3 for _, row in pairs + biomass):
        raise InputError(
            f"{source} is a report of ASAP with {len(numbers)} whole years of numbers at age, and "
            f"{len(pairs)} of SSB and recruits. It has been cut or edited. Run ASAP again."
        )
    twice = [(a, 2, b, 0) for a, b in zip(pairs, numbers[1:], strict=False)]
    twice += [
        (a, own, b, other)
        for a, b in zip(pairs, biomass, strict=False)  # older versions have no such section
        for own, other in ((0, 0), (1, 2))
    ]
    for (line, row), own, (other_line, other_row), other in twice:
        one, two = value_of(row[own], "."), value_of(other_row[other], ".")
        if not math.isclose(one, two, rel_tol=_ROUNDING):
            raise InputError(
                f"{source}: row {line} has {row[own]!r} where row {other_line} has "
                f"{other_row[other]!r}, and ASAP writes one number in both. Run ASAP again."
            )
    notes.append("In ASAP's report, recruits are the numbers at its first age, which it calls 1.")
    rows: list[list[Cell]] = [["year", "ssb", "recruits", "recruit_age", "recruit_lag"]]
    for (_, (year, ssb, *_)), (_, (recruits, *_)) in zip(pairs, numbers, strict=True):
        rows.append([*map(_number, (year, ssb, recruits)), 1.0, 1.0])
    return Grid(source, [1, *(line for line, _ in pairs)], rows)


def _section(lines: list[str], title: str) -> Section:
    """The rows under a title, up to the first that begins with a word."""
    wanted = _letters(title)
    tops = (k for k, line in enumerate(lines, 1) if _letters(line[:100]).startswith(wanted))
    top, rows = next(tops, len(lines)), Section()
    for number, line in enumerate(lines[top:], top + 1):
        cells = re.findall(r'[^\s,;"]+', line)
        if cells[:1] == ["init"]:  # the first year's recruits, which have no SSB
            continue
        if cells and not is_number(cells[0]):
            break
        rows += [(number, cells)] if cells else []
    return rows


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()


def _number(cell: str) -> Cell:
    """Text is kept for the message that refuses it."""
    return value if math.isfinite(value := value_of(cell, ".")) else cell
