"""A command's `--help`: its options in groups, the everyday ones first, and then an example."""

from typing import Any

from typer.core import TyperCommand

_MODEL = "The model and its checks"
_GROUPS = {
    "Everyday options": (
        "example listing lag biology by covariate forecast replicates out json title"
    ),
    "Reading the input": (
        "years ages where sheet decimal year age value ssb recruits fish increment width_before "
        "zeros climate recruit_age stock_options ssb_unit recruit_unit unit"
    ),
    "The biology": (
        "biology_years selectivity_years constant_biology constant_selectivity biology_where "
        "biology_sheet biology_decimal f_ages selectivity plus_group spawning_time weight_scale"
    ),
    _MODEL: "",
    "Effort and chance": (
        "starts bootstrap surrogates repeats chains draws warmup target_accept workers scheduler "
        "chunk seed help"
    ),
}
"""The options of each, by their names in Python. Any other is of the model."""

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
    "study": "recruitment-2 --replicates 200 --out results",
    "read": "Report.sso",
}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        group_of = {name: group for group, names in _GROUPS.items() for name in names.split()}
        entries: dict[str, list[Any]] = {group: [] for group in ("Arguments", *_GROUPS)}
        for parameter in self.get_params(ctx):
            is_argument = parameter.param_type_name == "argument"
            group = "Arguments" if is_argument else group_of.get(parameter.name or "", _MODEL)
            entries[group] += filter(None, [parameter.get_help_record(ctx)])
        for group, records in entries.items():
            if records:
                with formatter.section(group):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        formatter.write(f"\nExample:\n  hmjax {self.name} {EXAMPLES[self.name or '']}\n")
