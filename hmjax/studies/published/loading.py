"""From a plan to a built-in study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hmjax import defaults
from hmjax.errors import InputError, choice, warn
from hmjax.studies.closed_loop.result import ClosedLoop
from hmjax.studies.closed_loop.study import LoopOptions, example_study
from hmjax.studies.closed_loop.world import OUTLOOK_WORLDS, WORLDS
from hmjax.studies.design import Study, scenarios_of
from hmjax.studies.published.catalogue import StudyPlan, plan_of
from hmjax.studies.published.finding import (
    FINDING_SCENARIOS,
    FindingOptions,
    FindingResult,
    finding_study,
)
from hmjax.studies.published.growth_index import IndexOptions, IndexResult, index_study
from hmjax.studies.published.growth_index_scenarios import (
    INDEX_SCENARIOS,
    MIXED_SCENARIOS,
    SMALL_SCENARIOS,
)
from hmjax.studies.published.growth_scenarios import GROWTH_SCENARIOS
from hmjax.studies.published.msy import MSY_SCENARIOS, MsyOptions, MsyResult, msy_study
from hmjax.studies.published.otolith_scenarios import OTOLITH_SCENARIOS
from hmjax.studies.published.otoliths import OtolithOptions, OtolithResult, otolith_study
from hmjax.studies.published.recruitment_scenarios import SCENARIOS
from hmjax.studies.published.regimes import RegimeOptions, RegimeResult, regime_study
from hmjax.studies.results import StudyResult


class _Kind(NamedTuple):
    make: Callable[..., Study]
    scenarios: Sequence[Any]
    options: Any


_KINDS = {
    **{name: _Kind(regime_study, [one], RegimeOptions()) for name, one in SCENARIOS.items()},
    **{n: _Kind(regime_study, [one], RegimeOptions((1, 2))) for n, one in GROWTH_SCENARIOS.items()},
    "finding": _Kind(finding_study, FINDING_SCENARIOS, FindingOptions()),
    "otoliths": _Kind(otolith_study, OTOLITH_SCENARIOS, OtolithOptions()),
    "msy": _Kind(msy_study, MSY_SCENARIOS, MsyOptions()),
    "closed-loop": _Kind(example_study, WORLDS, LoopOptions()),
    "outlook-loop": _Kind(example_study, OUTLOOK_WORLDS, LoopOptions()),
    "growth-index": _Kind(index_study, INDEX_SCENARIOS, IndexOptions()),
    "growth-index-mixed": _Kind(index_study, MIXED_SCENARIOS, IndexOptions()),
    "growth-index-small": _Kind(index_study, SMALL_SCENARIOS, IndexOptions()),
}
_RESULTS_BY_MAKER: dict[Callable[..., Study], type[StudyResult]] = {
    regime_study: RegimeResult,
    finding_study: FindingResult,
    otolith_study: OtolithResult,
    msy_study: MsyResult,
    example_study: ClosedLoop,
    index_study: IndexResult,
}
RESULT_TYPES = {name: _RESULTS_BY_MAKER[kind.make] for name, kind in _KINDS.items()}
"""The class of each built-in study's result, by the study's name."""
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def load_study(name: str | Path | StudyPlan, **changes: Mapping[str, Any]) -> Study:
    """One of the built-in simulation studies, with any changes to its settings.

    Args:
        name: A name that `hmjax study --list` shows, such as "recruitment-2" or "finding", or the
            path of a TOML file that adapts one. A file's `replicates` and `seed` are for the
            command. In Python they raise a warning: give them to `Study.run`.

    Keyword Args:
        scenario: A dict of settings to change in every scenario.
        grid: A dict of lists of settings. Each combination is tried in each scenario.
        fit: A dict of options for the fits, such as `starts`.
        only: A dict that keeps the built-in scenarios whose settings are among its values.

    Returns:
        A `Study`, which has not been run. Each of the four dicts overrides the keys of the file's
        table of the same name.

    Raises:
        InputError: If the study or a key is unknown. The message lists the known ones.

    Example:
        >>> import hmjax
        >>> grid, fit = {"years": [40, 60]}, {"regimes": [1, 2]}
        >>> study = hmjax.load_study("recruitment-2", grid=grid, fit=fit)
        >>> [scenario["years"] for scenario in study.scenarios]
        [40, 60]
        >>> list(study.models)  # named by their numbers of regimes
        ['1', '2']

        `study.run(1000)` would then simulate and fit 1,000 series of each length.
    """
    plan = name if isinstance(name, StudyPlan) else plan_of(name)
    for table, own in changes.items():
        known = {key: value for key, value in vars(plan).items() if isinstance(value, dict)}
        merged: Any = choice("table", table, known) | dict(own)
        plan = replace(plan, **{table: merged})
    kind = _KINDS[plan.study]
    scenarios = _kept(dict(enumerate(kind.scenarios, 1)), plan.only)
    first = next(iter(scenarios.values()))
    for table in ("scenario", "grid"):
        for key, value in getattr(plan, table).items():
            choice(f"key of [{table}]", key, vars(first))
            if table == "grid" and not (isinstance(value, list | tuple) and value):
                raise InputError(f"{key} in [grid] must be a list of the values to try.")
    cells = [{key: cell[key] for key in plan.grid} for cell in scenarios_of(plan.grid)]
    changed = {
        (number - 1) * len(cells) + k: _changed("scenario", one, plan.scenario | cell)
        for number, one in scenarios.items()
        for k, cell in enumerate(cells, 1)
    }
    options = _changed("fit", kind.options, plan.fit)
    study = kind.make(plan.study, changed, options)
    study.options = asdict(options)
    if not isinstance(name, StudyPlan) and (
        plan.replicates is not None or plan.seed != defaults.SEED
    ):
        warn(str(name), ["Its replicates and seed are for the command. Give them to run() too."])
    return study


def _kept(scenarios: dict[int, Any], only: Mapping[str, Any]) -> dict[int, Any]:
    """The scenarios, by number, whose settings are among those in `only`."""
    for key, wanted in only.items():
        choice("key of [only]", key, vars(next(iter(scenarios.values()))))
        have = {number: _text(getattr(one, key)) for number, one in scenarios.items()}
        texts = [*map(_text, wanted if isinstance(wanted, list | tuple) else [wanted])]
        for text in texts or [""]:
            choice(key, text, dict.fromkeys(have.values()))
        scenarios = {number: one for number, one in scenarios.items() if have[number] in texts}
    return scenarios


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _changed(table: str, settings: Any, changes: Mapping[str, Any]) -> Any:
    """A dataclass of settings with `changes`, each of the type that it replaces.

    A lone number serves as a list of one.
    """
    typed = {}
    for key, value in changes.items():
        usual = choice(f"key of [{table}]", key, vars(settings))
        if isinstance(usual, tuple):
            items = value if isinstance(value, list | tuple) else [value]
            kind = int if "int" in str(type(settings).__dataclass_fields__[key].type) else float
            typed[key] = tuple(_typed(f"Each of {key}", kind, item) for item in items)
        else:
            typed[key] = _typed(key, type(usual), value)
    return replace(settings, **typed)


def _typed(name: str, kind: type, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) is not kind and (kind, type(value)) != (float, int):
        raise InputError(f"{name} must be {_WORDS[kind]}; got {value!r}.")
    return kind(value)
