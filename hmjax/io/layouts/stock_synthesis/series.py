"""Stock Synthesis's time series, in its `Report.sso` or saved alone.

It has a row for each area, year and season. `Era` tells the years of the model (TIME) from its two
equilibria (VIRG, INIT) and its forecast (FORE). Recruits are of age 0, in the year of their birth.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from hmjax.errors import InputError, listed
from hmjax.io.formats.grid import Grid
from hmjax.io.formats.numbers import Cell, value_of
from hmjax.io.layouts.plain import Plain, Records, table_of
from hmjax.io.layouts.stock_synthesis.report import OF_A_REPORT, Report
from hmjax.io.tables.rows import spans

_SSB, _RECRUITS = "spawnbio", "recruit_0"
_OTHER_ERAS = ("VIRG", "INIT", "FORE")
_ESTIMATED_ERAS = ("TIME", "EARLY", "MAIN", "LATE")
"""The eras of the years that were estimated. The last three occur in the table SPAWN_RECRUIT."""
_NO_DEVIATION = 1e-6
"""A smaller one is rounding error, and moves none of the digits that the report prints."""
_ROUNDING = 1e-4


def report_grid(source: str, text: str, notes: list[str], warnings: list[str]) -> Grid:
    """The report's time series, without the recruits that the model did not estimate."""
    report = Report(source, text)
    grid = report.grid("TIME_SERIES")
    series = grid and Records.under(grid, {"yr", _RECRUITS}, ".")
    if not grid or not series:
        raise InputError(
            f"{source} has no table under TIME_SERIES. It may be cut short, the run did not end, "
            "or starter.ss asked for too little output."
        )
    if not (classes := year_classes(report)):
        warnings.append(
            "The report has no SPAWN_RECRUIT table, to say which recruits were estimated."
        )
        return grid
    eras = defaultdict(list)
    for year, one in classes.items():
        eras[one.era if one.is_estimated else None].append(year)
    if not eras.keys() - {None}:
        raise InputError(
            f"{source}: the model estimated no recruitment deviations, so its recruits only repeat "
            "its stock-recruit curve."
        )
    place, by_year = series.header.index(series.name(_RECRUITS)), defaultdict(list)
    for k in range(len(series.rows)):
        if series.text(k, "era") == "TIME" and series.text(k, "yr").isdecimal():
            by_year[int(series.text(k, "yr"))].append(k)
    on_the_curve, moved = by_year.keys() & eras[None], set()
    for year in by_year.keys() & classes.keys():
        settled = [series.number(k, _RECRUITS) for k in by_year[year]]
        total, born = math.fsum(settled), classes[year].recruits
        if year in on_the_curve:
            for k in by_year[year]:
                series.rows[k][place : place + 1] = ["_"]
        elif abs(total - born) > _ROUNDING * born:
            moved.add(year)
            for k, part in zip(by_year[year], settled, strict=True):
                series.rows[k][place] = born * (part / total if total else 1 / len(settled))
    if moved:
        notes.append(
            f"The recruits of {spans(moved)} are those of SPAWN_RECRUIT, by the year of their "
            "birth. TIME_SERIES has others, as it does where they settle in a later year."
        )
    if on_the_curve:
        notes.append(f"The recruits of {spans(on_the_curve)} were not estimated, and are left out.")
    if (outside := eras["early"] + eras["late"]) and eras["main"]:
        warnings.append(
            f"The recruits of {spans(outside)} are early or late deviations, which few data "
            f"inform. For the main ones, pass --years {min(eras['main'])}-{max(eras['main'])}."
        )
    return grid


class YearClass(NamedTuple):
    """A row of SPAWN_RECRUIT."""

    era: str
    is_estimated: bool
    recruits: float
    """By the year of their birth. NaN unless the curve and the deviation give them back."""


def year_classes(report: Report) -> dict[int, YearClass]:
    """By year. It is empty if the report has no SPAWN_RECRUIT."""
    if (grid := report.grid("SPAWN_RECRUIT")) is None:
        return {}
    table, found = Records(grid, 0, "."), {}
    for k, row in enumerate(table.rows):
        if str(row[0]).isdecimal():
            deviation, expected, recruits = (
                value if math.isfinite(value := value_of(table.cell(k, name), ".")) else math.nan
                for name in ("dev", "bias_adjusted", "pred_recr")
            )
            own = math.log(recruits / expected) if recruits > 0 < expected else math.nan
            is_borne_out = abs(own - (0 if math.isnan(deviation) else deviation)) < _ROUNDING
            found[int(row[0])] = YearClass(
                table.text(k, "era").casefold(),
                abs(deviation) > _NO_DEVIATION,
                recruits if is_borne_out else math.nan,
            )
    return found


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
    if grid.delimiter != OF_A_REPORT:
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
