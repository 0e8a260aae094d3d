"""Studies of regimes: how often is the truth found, and how well is it estimated?"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from hmjax import defaults
from hmjax.errors import InputError, choice
from hmjax.markov.model_selection.selection import (
    Selection,
    comparison_of,
    rival_of,
    run_tests,
    variants,
)
from hmjax.studies.design import Study
from hmjax.studies.published.recruitment_scenarios import Steps
from hmjax.studies.regime_method import RegimeMethod
from hmjax.studies.results import StudyResult


@dataclass(frozen=True)
class RegimeOptions:
    """The options in the table `[fit]` of a study of regimes. A `bootstrap` of 0 is AICc."""

    regimes: tuple[int, ...] = defaults.COMPARED_REGIMES
    starts: int = defaults.STUDY_REGIME_STARTS
    bootstrap: int = 0
    null: str = defaults.NULL


class RegimeResult(StudyResult):
    """Models are named by their number of regimes."""

    def true_regimes(self, scenario: int) -> int:
        return len(self.scenarios.loc[scenario, "shifts"]) + 1


def regime_study(name: str, scenarios: Mapping[int, Steps], options: RegimeOptions) -> Study:
    """Fit each number of regimes, and select by AICc or by the test."""
    first, how = (
        next(iter(scenarios.values())),
        Selection(options.bootstrap, options.null, options.starts),
    )
    if len({getattr(one, "curve", None) for one in scenarios.values()}) > 1:
        raise InputError("All scenarios must have one curve. Run a study for each.")
    models: dict[str, Any] = {str(m.regimes): m for m in variants(first.model, options.regimes)}
    if options.null == "ar1":
        models["1"] = rival_of([choice("number of regimes", "1", models)], how)
    study = Study(
        lambda scenario, random: scenarios[scenario["scenario"]].draw(random),
        {name: RegimeMethod(model, options.starts, first.rows) for name, model in models.items()},
        [{"scenario": number, **asdict(one)} for number, one in scenarios.items()],  # type: ignore[call-overload]
        select=partial(_by_test, options) if options.bootstrap else "aicc",
        name=name,
    )
    study.result_type, study.trials_a_chunk = RegimeResult, 100 if options.bootstrap else 2000
    return study


def _by_test(
    options: RegimeOptions, fits: Sequence[Mapping[str, Any]], seed: int
) -> list[str | None]:
    how = Selection(options.bootstrap, starts=options.starts, seed=seed)
    comparisons = [comparison_of([*one.values()], None, how) for one in fits]
    run_tests(comparisons, how, None)
    return [None if one.selected is None else str(one.selected) for one in comparisons]
