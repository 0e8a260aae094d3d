"""The options of `hmjax msy` as checked settings, biology and rules, before JAX loads."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple

from typer import Context

from hmjax.cli import options as o
from hmjax.errors import InputError

if TYPE_CHECKING:
    from hmjax.advice.rules import Rule
    from hmjax.io.biology import Biology

_FOR_SALMON = {"file", "example", "lag", "years", "where", "sheet", "decimal", "year", "ssb"}
_FOR_SALMON |= {"recruits", "zeros", "regimes", "bootstrap", "salmon", "seed", "json", "out"}


class Sizes(NamedTuple):
    table: Any
    size: str
    warnings: list[str]


def settings_of(context: Context) -> dict[str, Any]:
    from hmjax.advice.settings import Settings

    given = {field.name: context.params[field.name] for field in fields(Settings)}
    recent, sd = given["recent"], given["measurement_sd"]
    given["recent"] = int(recent) if recent.isdecimal() else o.span(recent, "--recent")
    try:
        given["measurement_sd"] = None if sd == "estimate" else float(sd)
    except ValueError:
        raise InputError(f"--measurement-sd takes a number, or estimate; got {sd!r}.") from None
    Settings(**given)
    if context.params["harvest_years"] not in (0, *range(2, given["horizon"] + 1)):
        raise InputError("--harvest-years must be 0, or from 2 up to --horizon.")
    return given


def biologies_of(context: Context) -> "tuple[Biology, list[Biology] | str | None]":
    """The stock's biology, and that of its regimes."""
    from hmjax.io.biology import BiologyReading, biology_of
    from hmjax.io.example import biology_example

    given = context.params
    if given["biology"] is None and not given["example"]:
        raise InputError("Give weights, maturity and mortality with --biology, or pass --salmon.")
    own = given["selectivity"]
    reading = BiologyReading(
        years=o.span(given["biology_years"], "--biology-years"),
        ages=o.span(given["ages"], "--ages", "3-12"),
        f_ages=o.span(given["f_ages"], "--f-ages", "4-6"),
        selectivity=None if own is None else o.numbers("--selectivity", own, float, "0.2,0.8,1"),
        sheet=given["biology_sheet"],
        decimal=given["biology_decimal"],
        where=o.conditions(given["biology_where"]),
        also_where=o.conditions(given["where"]),
        **{name: given[name] for name in ("plus_group", "spawning_time", "weight_scale")},
    )
    whole = biology_of(biology_example() if given["biology"] is None else given["biology"], reading)
    places = list(given["regime_biology"] or [])
    if places == ["years"]:
        return whole, "years"
    return whole, [biology_of(place, reading) for place in places] or None


def sizes_of(file: str, where: o.Texts) -> Sizes:
    from hmjax.io.at_age import AgeReading, AgeRows
    from hmjax.io.tables.files import read_table, selected, that_apply

    reading = AgeReading(sizes=True)
    table = read_table(file, reading, reading.score)
    rows = AgeRows(selected(table, that_apply(table, o.conditions(where))), reading)
    whole = rows.whole()
    return Sizes(
        whole, rows.size, [f"{file}: {t}" for t in (*rows.table.warnings, *whole.warnings)]
    )


def rule_of(text: str) -> "Rule":
    from hmjax.advice.rules import Rule

    given: dict[str, Any] = {}
    for name, _, value in (part.strip().partition("=") for part in text.split(",")):
        if name.lower() not in ("f", "catch", "trigger") or name.lower() in given:
            raise InputError(
                f"--rule takes f or catch, and a trigger: f=0.2,trigger=9000; got {text!r}."
            )
        values = o.numbers("--rule", value, float, "f=0.2", "/")
        given[name.lower()] = tuple(values) if values[1:] else values[0]
    return Rule(**given)


def refuse_for_salmon(context: Context) -> None:
    for one in context.command.params:
        value = context.params[one.name or ""]
        if one.name not in _FOR_SALMON and value not in (one.default, (), []):
            raise InputError(f"--salmon uses the Ricker fit alone. Leave out {one.opts[0]}.")
