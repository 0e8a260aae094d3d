"""The Tucson format of tree rings (`.rwl`), in which otoliths and shells are also kept.

A line has a series' name in 8 columns, a year in 4, and in 6 columns each the widths from that year
to the end of its decade. A series ends with 999 if it is in 0.01 mm, or -9999 if in 0.001 mm. A
negative width is missing. Many files depart from those columns, so several layouts are tried: the
right one is that in which every line parses, and each series runs forward to its end mark.
"""

import re
from collections import defaultdict
from typing import NamedTuple, TypeAlias

from hmjax.errors import InputError
from hmjax.io.formats.numbers import Cell, is_number
from hmjax.io.tables.names import YEAR

Rings: TypeAlias = dict[str, list[tuple[int, int, Cell]]]
"""By series: each ring's line in the file, its year and its width."""

_PER_MM = {999: 100, -9999: 1000}
"""By the mark that ends a series."""
_MOST_VALUES = 11
_FIELD = re.compile(r" *(-?\d+|\.)?")
_IN_COLUMNS = [
    re.compile(r"(.{8})(?<! -)(.{4})"),
    re.compile(r"(.{7}(?=-)|.{8})(-\d{4}|.{4})"),  # a year before -999 takes a column of the name
]
_APART = [
    re.compile(rf" *{head}((?: +(?:-?\d+|\.)){{1,{_MOST_VALUES}}})")
    for head in (
        r"(\S+) +([12]\d{3})",
        r"(\S.{0,7}?(?= )|\S.{7}|\S*[A-Za-z]) *(\d{4})",  # it has blanks, or touches its year
        r"(\S+) +(-?\d{1,5})",
    )
]
_NUMBERED_HEADER = re.compile(r"\S.{5} [123]( |$)")


class _Decade(NamedTuple):
    line: int
    name: str
    year: int
    values: list[int]


def rings_of(source: str, text: str, notes: list[str]) -> Rings | None:
    """The widths in mm of each series, or None if the text is not in this format."""
    lines = {k: own.rstrip() for k, own in enumerate(text.split("\n"), 1)}
    lines = {k: own for k, own in lines.items() if own and own[0] != "#"}
    first = dict([*lines.items()][:500])
    failures = []
    for layout in (*_IN_COLUMNS, *_APART):
        if not _is_tucson(first, _decades(first, layout), layout):
            continue
        decades = _decades(lines, layout)
        try:
            _refuse_broken_lines(source, lines, decades)
            rings = _rings(source, decades, found := list[str]())
        except InputError as error:
            failures.append((len(decades), error))
        else:
            notes += ["The file is in the Tucson format, and its widths are read as mm.", *found]
            return rings
    if failures:
        raise max(failures, key=lambda failure: failure[0])[1]
    return None


def _decades(lines: dict[int, str], layout: re.Pattern[str]) -> list[_Decade]:
    """The lines that have this layout. A value that is left blank becomes -1."""
    found = []
    for number, line in lines.items():
        if layout in _APART:
            match = layout.fullmatch(line.expandtabs(1))
            fields = match[3].split() if match else []
        else:
            match = layout.match(line)
            fields = [line[k : k + 6] for k in range(12, min(len(line), 72), 6)]
            if line[72:78].strip() in map(str, _PER_MM):  # else those columns name the site
                fields.append(line[72:78].strip().rjust(6))
            if not all(len(field) == 6 and _FIELD.fullmatch(field) for field in fields):
                continue
        while fields and not fields[-1].strip():
            fields.pop()
        if match and fields and match[1].strip() and re.fullmatch(r" *-?\d+", match[2]):
            values = [int(field) if field.strip(" .") else -1 for field in fields]
            found.append(_Decade(number, match[1].strip(), int(match[2]), values))
    return found


def _is_tucson(lines: dict[int, str], decades: list[_Decade], layout: re.Pattern[str]) -> bool:
    """Whether most of the first `lines` are decades, and are not a table under its header."""
    if not decades or 2 * len(decades) <= len(lines) - 3:
        return False
    above = [line.split() for k, line in lines.items() if k < decades[0].line]
    widths = {len(lines[decade.line].split()) for decade in decades}
    if any(YEAR.candidates(names) and widths == {len(names)} for names in above):
        return False
    is_standard = layout in _IN_COLUMNS and any(len(one.values) == 10 for one in decades)
    return is_standard or any(_end_of(one) is not None for one in decades)


def _refuse_broken_lines(source: str, lines: dict[int, str], decades: list[_Decade]) -> None:
    """Headers and notes are passed over, but no line that looks like one of widths."""
    names, read = {one.name.split()[0] for one in decades}, {one.line for one in decades}
    for number, line in lines.items():
        if number in read or (_NUMBERED_HEADER.match(line) and not line[8:12].strip().isdecimal()):
            continue
        name, *words = line.split()
        numbers = sum(map(is_number, words))
        has_year = re.search(r"\d{3}", line[8:13]) or re.match(r"\s*\S+\s+-?\d{1,4}\b", line)
        is_of_a_series = re.sub(r"(?<=^.{8})\d{4}$", "", name) in names
        if (has_year and is_of_a_series) or (
            2 * numbers > len(words) and (has_year or numbers > 2)
        ):
            raise InputError(
                f"{source}, row {number} is not a name, a year and whole numbers. Correct it."
            )


def _rings(source: str, decades: list[_Decade], notes: list[str]) -> Rings:
    by_name: dict[str, list[_Decade]] = defaultdict(list)
    name, is_open = "", False
    for decade in decades:
        if not (is_open and decade.name.casefold() == name.casefold()):  # its case may slip
            name = decade.name
        by_name[name].append(decade)
        is_open = _end_of(decade) is None
    rings: Rings = {}
    for name, own in by_name.items():
        pieces, seen = _pieces(source, name, own), dict[int, int]()
        rings[name] = sorted(ring for piece in pieces for ring in piece)
        for line, year, _ in rings[name]:
            if seen.setdefault(year, line) != line:
                raise InputError(
                    f"{source}, rows {seen[year]} and {line}: two series have the name {name!r}, "
                    f"and both have {year}. Rename one of them, or remove it."
                )
        if len(pieces) > 1:
            notes.append(f"{name!r} is written in {len(pieces)} pieces, which are read as one.")
    return rings


def _end_of(decade: _Decade) -> int | None:
    """The place of a mark that ends the line. Some programs fill the decade with zeros after it."""
    last = max((k for k, value in enumerate(decade.values) if value), default=0)
    return last if decade.values[last] in _PER_MM else None


def _pieces(source: str, name: str, decades: list[_Decade]) -> list[list[tuple[int, int, Cell]]]:
    """The rings up to each end mark. A 999 after which the years run on ends nothing."""
    pieces: list[list[tuple[int, int, Cell]]] = []
    piece: list[tuple[int, int, int]] = []
    for decade, following in zip(decades, [*decades[1:], None], strict=True):
        end, stop = _end_of(decade), decade.year + len(decade.values)
        runs_on = following is not None and following.year == stop
        if end is None or (runs_on and decade.values[end] == 999):
            if following is None or following.year < stop:
                raise InputError(
                    f"{source}, row {decade.line}: {name!r} does not end with 999 or -9999, which "
                    "give its unit, or go on in the next years. Correct it."
                )
            piece += [(decade.line, *ring) for ring in enumerate(decade.values, decade.year)]
            continue
        piece += [(decade.line, *ring) for ring in enumerate(decade.values[:end], decade.year)]
        mark = decade.values[end]
        pieces.append([(k, y, v / _PER_MM[mark]) for k, y, v in piece if v >= 0 and v != mark])
        piece = []
    return pieces
