"""The options of `hmjax msy` as one stock's checked settings, biology and rules."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from hmjax import defaults
from hmjax.advice.rules import Rule
from hmjax.advice.settings import METHODS, Settings, checked_methods
from hmjax.cli import options as o
from hmjax.cli import remedies
from hmjax.errors import InputError, whole_number
from hmjax.io.at_age import AgeReading, AgeRows
from hmjax.io.biology import Biology, BiologyReading, biology_of
from hmjax.io.example import biology_example
from hmjax.io.formats.r_data import is_of_r, unpacked
from hmjax.io.formats.source import STANDARD_INPUT, SYNTHESIS_MARKS, load
from hmjax.io.tables.files import read_table, selected, that_apply

Given = Mapping[str, Any]
"""The command's options, by their names in Python."""


class Sizes(NamedTuple):
    """The sizes at age in the file of `--growth`, and whether they are weights or lengths."""

    table: Any
    size: str
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Asked:
    """What is asked for one stock, but for its files."""

    settings: dict[str, Any]
    methods: list[str]
    rules: list[Rule]
    paths: list[str]
    """The methods whose replicates are saved."""
    details: bool
    """Whether the methods were named, or an option needs one, so that the appendix is printed."""

    @staticmethod
    def of(given: Given) -> "Asked":
        listed = given["methods"]
        rules = [*map(_rule_of, given["rule"] or [])]
        by_regime = any(isinstance(rule.f, tuple) for rule in rules)
        needs_regime = bool(given["growth"] or given["regime_biology"] or by_regime)
        details = given["details"] or needs_regime or listed not in (None, "none")
        usual = METHODS if details or given["json"] or given["out"] is not None else []
        names = usual if listed is None else [] if listed == "none" else o.names(listed)
        methods, settings = checked_methods(names), _settings_of(given)
        paths = checked_methods(o.names(given["paths"])) if given["paths"] is not None else []
        if paths and (given["out"] is None or set(paths) - set(methods)):
            raise InputError("--paths needs --out, and methods that are among --methods.")
        if "regime" not in methods and needs_regime:
            raise InputError(
                "--growth, --regime-biology and an F for each regime need the method regime."
            )
        if given["closed_loop"] is not None:
            whole_number("--closed-loop", given["closed_loop"], 2, 10**6)
        elif given["workers"] is not None or given["loop_rules"] is not None:
            flag = "--workers" if given["workers"] is not None else "--loop-rules"
            raise InputError(f"{flag} is for --closed-loop.")
        return Asked(settings, methods, rules, paths, details)


def _settings_of(given: Given) -> dict[str, Any]:
    """The checked keyword arguments of `Settings`, from the options as they were typed."""
    own = {field.name: given[field.name] for field in fields(Settings)}
    recent, sd = own["recent"], own["measurement_sd"]
    own["recent"] = int(recent) if recent.isdecimal() else o.span(recent, "--recent")
    try:
        own["measurement_sd"] = None if sd == "estimate" else float(sd)
    except ValueError:
        raise InputError(f"--measurement-sd takes a number, or estimate; got {sd!r}.") from None
    own["curve"] = defaults.MSY_CURVES if own["curve"] is None else tuple(o.names(own["curve"]))
    own["regimes"] = tuple(o.numbers("--regimes", own["regimes"], int, "1,2"))
    sds = o.numbers("--trim-recruits", own["trim_recruits"], float, "3 or 3,2")
    own["trim_recruits"] = tuple(sds) if sds[1:] else sds[0]
    Settings(**own)
    if given["harvest_years"] not in (0, *range(2, own["horizon"] + 1)):
        raise InputError("--harvest-years must be 0, or from 2 up to --horizon.")
    return own


def _rule_of(text: str) -> Rule:
    given: dict[str, Any] = {}
    for name, _, value in (part.strip().lower().partition("=") for part in text.split(",")):
        name, known = name.replace("-", "_"), [field.name for field in fields(Rule)]
        if name not in known or name in given:
            raise InputError(
                f"--rule takes f or catch, and any of {', '.join(known[2:])}, as in "
                f"f=0.2,trigger=9000; got {text!r}."
            )
        values = o.numbers("--rule", value, int if name == "delay" else float, "f=0.2", "/")
        given[name] = tuple(values) if values[1:] else values[0]
    return Rule(**given)


def biologies_of(
    given: Given, stock: Mapping[str, str]
) -> tuple[Biology, list[Biology] | str | None]:
    """The stock's biology, and that of its regimes. `stock` picks its rows, with `--by`."""
    place = biology_example() if given["example"] and given["biology"] is None else given["biology"]
    if place is None and not _may_hold_biology(place := given["file"]):
        raise InputError("Give weights, maturity and mortality with --biology, or pass --salmon.")
    own, where = given["selectivity"], o.conditions(given["biology_where"])
    reading = BiologyReading(
        years=o.span(given["biology_years"], "--biology-years"),
        selectivity_years=o.span(given["selectivity_years"], "--selectivity-years"),
        ages=o.span(given["ages"], "--ages", "3-12"),
        f_ages=o.span(given["f_ages"], "--f-ages", "4-6"),
        selectivity=None if own is None else o.numbers("--selectivity", own, float, "0.2,0.8,1"),
        sheet=given["biology_sheet"],
        decimal=given["biology_decimal"],
        where=where and {**stock, **where},
        also_where={**o.conditions(given["where"]), **stock},
        plus_group=given["plus_group"],
        spawning_time=given["spawning_time"],
        weight_scale=given["weight_scale"],
    )
    places = list(given["regime_biology"] or [])
    with remedies.of_the_biology():
        whole = biology_of(place, reading)
        if places == ["years"]:
            return whole, "years"
        return whole, [biology_of(place, reading) for place in places] or None


def _may_hold_biology(file: str | None) -> bool:
    """Whether the file may be a report of Stock Synthesis or an FLStock, which have a biology."""
    if file is None or file == STANDARD_INPUT:
        return False
    source = unpacked(load(file))
    return (
        is_of_r(source)
        or source.contents.startswith(SYNTHESIS_MARKS)
        or b"stock.wt" in source.contents
    )


def sizes_of(file: str, where: Mapping[str, str]) -> Sizes:
    reading = AgeReading(sizes=True)
    with remedies.of_a_side_file():
        table = read_table(file, reading, reading.score)
        rows = AgeRows(selected(table, that_apply(table, where)), reading)
        whole = rows.whole()
    warnings = [f"{file}: {text}" for text in (*rows.table.warnings, *whole.warnings)]
    return Sizes(whole, rows.size, warnings)
