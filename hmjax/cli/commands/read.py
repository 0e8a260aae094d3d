"""`hmjax read`."""

import json as json_format
import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.terminal import Json
from hmjax.errors import InputError, choice, printable

if TYPE_CHECKING:
    from hmjax.cli.contents import Contents
    from hmjax.io.recruitment import Stock

_RECRUITMENT = "recruitment"
_OF_OTHER_KINDS = (
    "ages",
    "age",
    "value",
    "fish",
    "increment",
    "f_ages",
    "selectivity",
    "trust_data",
)


def read(
    context: Context,
    file: Annotated[
        o.Text,
        Argument(
            metavar="FILE",
            help="Any file or folder that another command takes. Give - for standard input, with "
            "--as unless it has SSB and recruits.",
        ),
    ] = None,
    example: o.Example = False,
    kind: Annotated[
        o.Text,
        Option(
            "--as",
            metavar="KIND",
            help="Read it as recruitment, sizes, at-age, biology, otoliths, series, surveys, "
            "catch-at-age or catch-at-length. By default the file's header decides, and "
            "recruitment comes first.",
        ),
    ] = None,
    lag: o.Lag = None,
    years: o.Years = None,
    by: o.By = None,
    where: o.Where = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    year: o.Year = None,
    ssb: o.Ssb = None,
    recruits: o.Recruits = None,
    zeros: o.Zeros = defaults.ZEROS,
    ages: o.Ages = None,
    age: Annotated[
        o.Text, o.option("COLUMN", "Name the column of ages, if it is not found.")
    ] = None,
    value: Annotated[
        o.Text, o.option("COLUMN", "Name the column of values by age, if there are several.")
    ] = None,
    fish: Annotated[
        o.Text, o.option("COLUMN", "Name the column that identifies each fish, if it is not found.")
    ] = None,
    increment: Annotated[
        o.Text, o.option("COLUMN", "Name the column of increments, if it is not found.")
    ] = None,
    f_ages: Annotated[
        o.Text, o.option("FIRST-LAST", "Measure a biology's F as the mean of these ages.")
    ] = None,
    selectivity: Annotated[
        o.Text, o.option("LIST", "Give a selectivity at each age, for a biology that has no F.")
    ] = None,
    trust_data: Annotated[
        bool, Option("--trust-data", help="Accept a catch at age that looks shifted or rescaled.")
    ] = False,
    keep_assumed: o.KeepAssumed = False,
    json: Json = False,
) -> None:
    """How is this file understood?

    This fits nothing. It prints the columns that were chosen and the numbers that a fit would get:
    pairs of SSB and recruits, sizes or biology at age, increments, yearly series, or the tables of
    an assessment. For the biology in an FLStock or in a report, pass --as biology.
    """
    from hmjax.cli.contents import KINDS, contents_of, kind_of_folder
    from hmjax.io.formats.source import STANDARD_INPUT
    from hmjax.io.kinds import other_kind

    typed = {
        name: own
        for name, own in context.params.items()
        if name not in ("file", "example", "kind", "json")
        and getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE"
    }
    if (file is None) != example:
        raise InputError("Give either a FILE or --example.")
    if kind is not None:
        choice("kind", kind, {_RECRUITMENT: None, **KINDS})
    kind = kind or ("otoliths" if fish or increment else kind_of_folder(file) if file else None)
    if kind in (None, _RECRUITMENT):
        reading = o.stock_reading(context)
        try:
            found = o.stocks_of(file, example, by, reading)
        except InputError:
            is_open = kind is None and file != STANDARD_INPUT and lag is None
            if not (is_open and file and (kind := other_kind(file, reading))):
                raise
        else:
            for name in (name for name in _OF_OTHER_KINDS if name in typed):
                raise InputError(
                    f"--{name.replace('_', '-')} has no bearing on SSB and recruits. Leave it out, "
                    "or name another kind with --as."
                )
            return _show_stocks(*found, json)
    if file is None or not kind:
        raise InputError("The example is of SSB and recruits. Give a FILE of another kind.")
    for contents in contents_of(file, kind, typed):
        if json:
            print(json_format.dumps(_record(contents, kind)))
        else:
            print("\n".join(map(printable, _text(contents, KINDS[kind].title))))
    return None


def _record(contents: "Contents", kind: str) -> dict[str, Any]:
    tables = {}
    for title, frame in contents.tables.items():
        flat = frame.rename_axis(frame.index.name or "year").reset_index().astype(object)
        rows = flat.where(flat.notna(), None).to_numpy().tolist()
        tables[title] = {"columns": [*map(str, flat.columns)], "rows": rows}
    return {
        "source": contents.source,
        "series": contents.series,
        "kind": kind,
        **({"tables": tables} if contents.error is None else {"error": contents.error}),
        "notes": [*contents.notes],
        "warnings": [*dict.fromkeys(contents.warnings)],
    }


def _text(contents: "Contents", kind: str) -> list[str]:
    facts = _record(contents, kind)
    title = contents.source + (f": {contents.series}" if contents.series else "")
    if contents.error is not None:
        return [title, f"Not usable. {contents.error}", ""]
    lines = [title, f"Read as {kind}.", *contents.notes]
    lines += [f"Warning: {warning}" for warning in facts["warnings"]]
    for name, table in facts["tables"].items():
        cells = [table["columns"], *([*map(_shown, row)] for row in table["rows"])]
        widths = [max(map(len, column)) + 2 for column in zip(*cells, strict=True)]
        by_age = ", with a column an age" * (contents.tables[name].columns.name == "age")
        lines += ["", f"{name}{by_age}:", *("".join(map(str.rjust, row, widths)) for row in cells)]
    return [*lines, ""]


def _shown(cell: Any) -> str:
    return "-" if cell is None else f"{cell:.10g}" if isinstance(cell, float) else str(cell)


def _show_stocks(rows: Any, stocks: dict[Any, Any], json: bool) -> None:
    table = rows.table
    for name, stock in stocks.items():
        facts: dict[str, Any] = {"source": table.source, "series": name, "columns": rows.columns}
        facts |= {"error": str(stock)} if isinstance(stock, InputError) else _facts_of(stock)
        facts["kind"] = _RECRUITMENT
        facts["notes"] = [*table.notes, *facts.get("notes", [])]
        facts["warnings"] = [*table.warnings, *facts.get("warnings", [])]
        print(json_format.dumps(facts) if json else "\n".join(map(printable, _lines(facts))))


def _facts_of(stock: "Stock") -> dict[str, Any]:
    pairs = zip(stock.years, stock.ssb.tolist(), stock.recruits.tolist(), strict=True)
    return {
        "units": dict(zip(("ssb", "recruits"), stock.units, strict=True)),
        "recruit_age": stock.recruit_age,
        "lag": stock.lag,
        "pairs": [[year, ssb, recruits] for year, ssb, recruits in pairs if not math.isnan(ssb)],
        "notes": list(stock.notes),
        "warnings": list(stock.warnings),
    }


def _lines(facts: dict[str, Any]) -> list[str]:
    title = facts["source"] + (f": {facts['series']}" if facts["series"] else "")
    if "error" in facts:
        return [title, f"Not usable. {facts['error']}", ""]
    pairs, lag, age = facts["pairs"], facts["lag"], facts["recruit_age"]
    units = [f"{name} in {unit}" for name, unit in facts["units"].items() if unit]
    pairing = (
        f"the SSB of {lag} year{'s' * (lag > 1)} before" if lag else "the SSB in their own row"
    )
    return [
        title,
        *facts["notes"],
        f"Units: {', '.join(units)}." if units else "The file gives no units.",
        f"Recruits{'' if age is None else f', of age {age},'} are paired with {pairing}.",
        *(f"Warning: {warning}" for warning in facts["warnings"]),
        f"{len(pairs)} years from {pairs[0][0]} to {pairs[-1][0]}:",
        f"{'year':>6}{'SSB':>14}{'recruits':>14}",
        *(f"{year:>6}{ssb:>14,.8g}{recruits:>14,.8g}" for year, ssb, recruits in pairs),
        "",
    ]
