"""Stock Synthesis's time series, in its `Report.sso` or saved alone.

It has a row for each area, year and season. `Era` tells the years of the model (TIME) from its two
equilibria (VIRG, INIT) and its forecast (FORE). Recruits are of age 0, in the year of their birth.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell, value_of
from hmjax.io.layouts.plain import Plain, Records, table_of
from hmjax.io.tables.rows import spans

_SSB, _RECRUITS = "spawnbio", "recruit_0"
_OF_A_REPORT = "report"
"""Stands in a grid's `delimiter` to mark it as a section of a whole report."""
_OTHER_ERAS = ("VIRG", "INIT", "FORE")
_ESTIMATED_ERAS = ("TIME", "EARLY", "MAIN", "LATE")
"""The eras of the years that were estimated. The last three occur in the table SPAWN_RECRUIT."""
TIME_SERIES = r"Area[\s,;]+Yr[\s,;]+Era[\s,;]+Seas"
_DEVIATIONS = r"(Yr|year)[\s,;]+(SpawnBio|spawn_bio)[\s,;]+exp_recr"


def is_report(text: str) -> bool:
    """Whether the text is a `Report.sso`: it begins with a version, and has a TIME_SERIES."""
    return bool(re.match(r'\s*"?(#V3\.\d|SS-V3\.\d)', text[:200])) and "\nTIME_SERIES" in text


def report_grid(source: str, text: str, notes: list[str], warnings: list[str]) -> Grid:
    """The report's time series, without the recruits that the model did not estimate."""
    grid = section(source, text, TIME_SERIES)
    series = grid and Records.under(grid, {"yr", _RECRUITS}, ".")
    if not grid or not series:
        raise InputError(
            f"{source} has no table under TIME_SERIES. It may be cut short, or the run did not end."
        )
    if not (deviations := section(source, text, _DEVIATIONS)):
        warnings.append(
            "The report has no SPAWN_RECRUIT table, to say which recruits were estimated."
        )
        return grid
    table, eras = Records(deviations, 0, "."), defaultdict(list)
    for k, row in enumerate(table.rows):
        if str(row[0]).isdecimal():
            deviation = value_of(table.cell(k, "dev"), ".")
            is_estimated = math.isfinite(deviation) and deviation != 0
            eras[table.text(k, "era").casefold() if is_estimated else None].append(int(row[0]))
    if not eras.keys() - {None}:
        raise InputError(
            f"{source}: the model estimated no recruitment deviations, so its recruits only repeat "
            "its stock-recruit curve."
        )
    place, unestimated = (
        series.header.index(series.name(_RECRUITS)),
        {*map(str, eras.get(None, []))},
    )
    on_the_curve = set()
    for k, row in enumerate(series.rows):
        if series.text(k, "era") == "TIME" and series.text(k, "yr") in unestimated:
            row[place] = "_"
            on_the_curve.add(int(series.text(k, "yr")))
    if on_the_curve:
        notes.append(f"The recruits of {spans(on_the_curve)} were not estimated, and are left out.")
    if (outside := eras["early"] + eras["late"]) and eras["main"]:
        warnings.append(
            f"The recruits of {spans(outside)} are early or late deviations, which few data "
            f"inform. For the main ones, pass --years {min(eras['main'])}-{max(eras['main'])}."
        )
    return grid


def section(source: str, text: str, header: str, start: int = 0) -> Grid | None:
    """The table whose header matches the pattern `header`, from `start` on, or None if none does.

    It ends at a blank line or at the title of the next section.
    """
    if (found := re.compile(rf"\n *{header}").search(text, start)) is None:
        return None
    end = re.compile(r"\n[ \t,;]*\n|\n[A-Z_]{9,}|\n\S+ report:|\Z").search(text, found.end())
    assert end is not None
    lines, first = (
        text[found.start() + 1 : end.start()].split("\n"),
        text.count("\n", 0, found.end()) + 1,
    )
    rows: list[list[Cell]] = [[*re.findall(r"[^\s,;]+", line)] for line in lines]
    if end.start() == len(text) or (rows[1:] and header == TIME_SERIES and len(rows[-1]) < 8):
        raise InputError(
            f"{source} ends within a table, at row {first + len(rows) - 1}. It is cut short."
        )
    kept = [k for k, row in enumerate(rows) if row and not str(row[0]).startswith("#")]
    return Grid(source, [first + k for k in kept], [rows[k] for k in kept], _OF_A_REPORT)


def yearly(grid: Grid, where: Mapping[str, object], mark: str | None) -> Plain | None:
    """A row for each year of the model, summed over any areas and seasons."""
    table = Records.under(grid, {"era"}, mark or ".")
    eras = [table.text(k, "era").upper() for k in range(len(table.rows))] if table else []
    if not {*eras} & {*_OTHER_ERAS, "TIME", "FORECAST"} or not (
        table := Records.under(grid, {"era"}, mark)
    ):
        return None
    if not all(map(table.has, ("yr", _SSB, _RECRUITS))):
        return _each_row(table, {"": [k for k, era in enumerate(eras) if era in _ESTIMATED_ERAS]})
    kept, conditions = table.matching(where)
    by_year, others = defaultdict(list), defaultdict(list)
    for k in kept:
        era, year = eras[k], table.text(k, "yr")
        if era == "TIME" or table.name("era") in conditions:
            by_year[year].append(k)
        elif era in _OTHER_ERAS and year.isdecimal():
            others[era].append(int(year))
        elif year.isdecimal():
            raise InputError(
                f"{table.source}, row {table.lines[k]}: Era is {era[:40]!r}. It must be VIRG, "
                "INIT, TIME or FORE."
            )
    if not by_year:
        raise InputError(f"{table.source}: no row has the Era TIME, so it has no estimated years.")

    rows = []
    for year, own in by_year.items():
        cells: dict[str, Cell] = dict(zip(table.header, table.rows[own[0]], strict=False))
        if len({(table.text(k, "area"), table.text(k, "seas")) for k in own}) < len(own):
            return _each_row(table, by_year)
        if len(own) > 1:
            cells = {table.name("yr"): year, **conditions}
        for name in (_SSB, _RECRUITS):
            values = [value for k in own if not math.isnan(value := table.number(k, name))]
            cells[table.name(name)] = math.fsum(values) if values else ""
        rows.append((table.lines[own[0]], cells))
    notes = [f"Left out: {spans(years)}, of the Era {era}." for era, years in others.items()]
    if grid.delimiter != _OF_A_REPORT:
        notes.append(
            "Stock Synthesis's time series alone does not say which recruits were estimated."
        )
    if len(rows) < sum(map(len, by_year.values())):
        parts = {"area": "areas", "seas": "seasons"}
        several = [parts[name] for name in parts if len({table.text(k, name) for k in kept}) > 1]
        notes.append(f"SSB and recruits are summed over {' and '.join(several)}.")
    return Plain(table_of(table.source, table.header_line, rows), notes)


def _each_row(table: Records, by_year: Mapping[str, list[int]]) -> Plain:
    """The rows in `by_year` as they are, unsummed, for unusual columns or several runs."""
    kept = sorted(k for own in by_year.values() for k in own)
    rows = [(table.lines[k], dict(zip(table.header, table.rows[k], strict=False))) for k in kept]
    eras = listed(dict.fromkeys(table.text(k, "era") for k in kept))
    return Plain(table_of(table.source, table.header_line, rows), [f"Only the Era {eras} is read."])
