"""A command's `--help`: its options in groups, the everyday ones first, and then an example."""

import re
from collections.abc import Callable
from typing import Any

from typer.core import TyperCommand, TyperGroup

_EVERYDAY = "Everyday options"
_READING = "Reading the input"
_MODEL = "The model"
_EFFORT = "Computing effort and random numbers"

_GROUPS = {
    _EVERYDAY: (
        "example listing lag biology by covariate forecast replicates details out json title"
    ),
    _READING: (
        "years ages where sheet decimal year age value ssb recruits fish increment width_before "
        "first_age zeros keep_outliers keep_assumed climate recruit_age stock_options size "
        "trust_data"
    ),
    _MODEL: "",
    "Forecasts": "at_ssb at_covariate at_age observe",
    "Tests and checks": (
        "bootstrap null surrogates intervals residuals retrospective decode power power_years "
        "peels profile self_test"
    ),
    "Units in tables and plots": "ssb_unit recruit_unit unit",
    _EFFORT: "starts chains draws warmup target_accept workers scheduler chunk device seed",
    "Help": "help",
}
"""The options under each heading, by their names in Python. Any other is of the model."""

_OWN_GROUPS = {
    "growth": {_EVERYDAY: "ages"},
    "read": {_EVERYDAY: "kind"},
    "skill": {"Holding years out": "scheme train_years ahead repeats"},
    "study": {"Scenarios": "only change"},
    "advice": {
        _EVERYDAY: "intermediate_f intermediate_catch f_ages",
        _READING: "last_year",
        "Reference points": "fmsy f_lower f_upper fpa blim bpa btrigger",
        "More rows and columns": "f catch last_advice max_change",
        "The forecast": "recruits recruit_years mean_years ssb_sd",
        _EFFORT: "replicates",
    },
    "msy": {
        _EVERYDAY: "f_ages plus_group salmon",
        "The biology": (
            "ages biology_years selectivity_years constant_biology constant_selectivity "
            "biology_where biology_sheet biology_decimal selectivity spawning_time weight_scale"
        ),
        "Future recruitment": (
            "assume shift_year recent curve ignore_shift fit_error recruit_phi trim_recruits "
            "measurement_sd bias_correct"
        ),
        "Reference points": (
            "average trim_yield blim bpa bpa_sd btrigger present_btrigger spr f_max"
        ),
        "Errors in following the advice": "f_cv advice_sd advice_phi ssb_cv",
        "Harvest rules": (
            "rule harvest_years intermediate_f intermediate_catch closed_loop loop_rules"
        ),
        "The eight other methods": "methods process horizon paths",
        "The method regime": "regimes bootstrap null growth regime_biology draws",
        _EFFORT: "replicates",
    },
}
"""Where a command departs from `_GROUPS`. Its new headings follow that of reading the input."""

EXAMPLES = {
    "recruitment": "cod.csv --lag 3 --forecast 5 --out report",
    "growth": "weights.csv --ages 3-12 --out report",
    "otoliths": "increments.csv --covariate temperature --out report",
    "posterior": "cod.csv --lag 3 --prior 'sigma=lognormal(0.4,0.3)'",
    "skill": "cod.csv --lag 3 --covariate sst",
    "cusp": "cod.csv --lag 3 --covariate sst --out report",
    "edm": "cod.csv --lag 3 --covariate sst --out report",
    "msy": "cod.csv --lag 3 --biology at_age.csv --f-ages 5-10 --out report",
    "assess": "my-stock --ssb-unit t --out report",
    "advice": "my-stock --intermediate-catch 40000 --out advice",
    "study": "recruitment-2 --replicates 200 --out results",
    "read": "Report.sso",
}


class GroupedCommand(TyperCommand):
    """A command whose help has its options under headings, and ends with an example."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        own = _OWN_GROUPS.get(self.name or "", {})
        new_headings = [heading for heading in own if heading not in _GROUPS]
        headings = ["Arguments", _EVERYDAY, _READING, *new_headings, *_GROUPS]
        heading_of = _heading_by_option(_GROUPS) | _heading_by_option(own)

        entries: dict[str, list[tuple[str, str]]] = {heading: [] for heading in headings}
        for parameter in self.get_params(ctx):
            name = parameter.name or ""
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            usage, text = record
            if parameter.param_type_name == "argument":
                entries["Arguments"].append((name.upper(), text))
            else:
                entries[heading_of.get(name, _MODEL)].append((usage, _without_range(text)))
        for heading, records in entries.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        formatter.write(f"\nExample:\n  hmjax {self.name} {EXAMPLES[self.name or '']}\n")


class Overview(TyperGroup):
    """`hmjax` itself, whose help lists the commands and ends with an example."""

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        formatter.write("\nExample:\n  hmjax recruitment --example\n")


def summary_of(command: Callable[..., None]) -> str:
    """The first line of its docstring, whole, which Typer would cut short in the list."""
    return (command.__doc__ or "").partition("\n")[0]


def _heading_by_option(groups: dict[str, str]) -> dict[str, str]:
    return {name: heading for heading, names in groups.items() for name in names.split()}


def _without_range(text: str) -> str:
    """Typer prints the seed's range beside its default, and those 19 digits help nobody."""
    return re.sub(r"; \d+<=x<=\d+", "", text)
