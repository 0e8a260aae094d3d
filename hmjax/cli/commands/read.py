"""`hmjax read`."""

import json as json_format
import math
from typing import TYPE_CHECKING, Any

from typer import Context

from hmjax import defaults
from hmjax.cli import options as o
from hmjax.cli.terminal import Json
from hmjax.errors import InputError, printable

if TYPE_CHECKING:
    from hmjax.io.recruitment import Stock


def read(
    context: Context,
    file: o.StockFile = None,
    example: o.Example = False,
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
    keep_assumed: o.KeepAssumed = False,
    json: Json = False,
) -> None:
    """How is this file of SSB and recruits understood?

    This prints the columns that were chosen, their units and each pair of SSB and recruits. It fits
    nothing, so use it to check a file and its --lag.
    """
    rows, stocks = o.stocks_of(file, example, by, o.stock_reading(context))
    table = rows.table
    for name, stock in stocks.items():
        facts: dict[str, Any] = {"source": table.source, "series": name, "columns": rows.columns}
        facts |= {"error": str(stock)} if isinstance(stock, InputError) else _facts_of(stock)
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
