"""Choosing the number of regimes, for many series at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hmjax.core.arrays import Progress
from hmjax.core.compute.threads import run_with_progress
from hmjax.core.search.starts import MOST_STARTS
from hmjax.errors import InputError, checked_seed, choice, whole_number
from hmjax.markov.model import RegimeModel
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import Rows, take
from hmjax.markov.verdict.bootstrap import REPLICATES, checked_replicates, regime_tests
from hmjax.markov.verdict.comparison import Comparison, model_label


@dataclass(frozen=True)
class Selection:
    """`bootstrap` is the most replicates of each test, or 0 to select by AICc.

    `null` is the simplest candidate: one regime with "independent" errors, or with "ar1".
    """

    bootstrap: int = REPLICATES
    null: str = "independent"
    starts: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checked_replicates(self.bootstrap)
        choice("null", self.null, dict.fromkeys(["independent", "ar1"]))
        checked_seed(self.seed)
        if self.starts is not None:
            whole_number("starts", self.starts, 1, MOST_STARTS)


def variants(model: RegimeModel, regimes: Iterable[int]) -> list[RegimeModel]:
    models = {each.regimes: each for each in map(model.with_regimes, regimes)}
    if not models:
        raise InputError("regimes is empty. List the numbers to compare, such as 1, 2, 3.")
    return [models[count] for count in sorted(models)]


def fit_each(
    jobs: Sequence[tuple[RegimeModel, Rows]], starts: int | None, seed: int, progress: Progress
) -> list[RegimeBatch]:
    costs = np.array(
        [rows["observed"].size * m.regimes**2 * (starts or m.default_starts) for m, rows in jobs]
    )

    def run(model: RegimeModel, rows: Rows, note: Progress) -> RegimeBatch:
        return model.fit_rows(rows, starts=starts, seed=seed, progress=note)

    return run_with_progress([partial(run, *job) for job in jobs], costs, progress)


def compare(
    models: Sequence[RegimeModel], groups: Sequence[Rows], how: Selection, progress: Progress = None
) -> list[list[Comparison]]:
    """A comparison for each series of each group. A group's series are padded to one length.

    `progress` runs from 0 to 1 over the fits, and if there are tests, on to 2 over those.
    """
    rival = rival_of(models, how)
    fits: list[list[dict[RegimeModel, RegimeFit]]] = [[{} for _ in g["observed"]] for g in groups]
    reasons: list[list[list[tuple[int, str]]]] = [[[] for _ in g["observed"]] for g in groups]
    jobs, targets = [], []
    for model in dict.fromkeys([*models, *filter(None, [rival])]):
        needed, name = (
            model.n_parameters + 2,
            model_label(model.regimes, model.emission.autocorrelated),
        )
        for rows, found, why in zip(groups, fits, reasons, strict=True):
            years = model.emission.observations(rows)
            unit = "years" if (years == rows["observed"].sum(1)).all() else "values"
            for k in np.flatnonzero(years < needed).tolist():
                counts = (
                    f"needs {needed} {unit} for {needed - 2} parameters, and there are {years[k]}"
                )
                why[k].append(
                    (model.regimes, f"The model with {name} is left out: its AICc {counts}.")
                )
            if len(enough := np.flatnonzero(years >= needed)):
                jobs.append((model, take(rows, enough)))
                targets.append([found[k] for k in enough])
    for batch, own in zip(fit_each(jobs, how.starts, how.seed, progress), targets, strict=True):
        for k, series in enumerate(own):
            series[batch.model] = batch[k]

    results = [
        [
            comparison_of(
                [one[m] for m in models if m in one], one.get(rival) if rival else None, how, why
            )
            for one, why in zip(*group, strict=True)
        ]
        for group in zip(fits, reasons, strict=True)
    ]
    run_tests(
        [c for group in results for c in group], how, progress and (lambda s: progress(1 + s))
    )
    return results


def rival_of(models: Sequence[RegimeModel], how: Selection) -> RegimeModel | None:
    """One regime with AR(1) errors."""
    if (emission := models[0].emission.with_autocorrelation()) is None:
        if how.null == "ar1":
            raise InputError("This model has no form with AR(1) errors. Leave out null.")
        return None
    rival = models[0].with_regimes(1).with_emission(emission)
    return next((model for model in models if model.likelihood == rival.likelihood), rival)


def comparison_of(
    fits: Sequence[RegimeFit],
    ar1: RegimeFit | None,
    how: Selection,
    left_out: Sequence[tuple[int, str]] = (),
) -> Comparison:
    """A comparison that awaits `run_tests`."""
    by_regimes = {fit.regimes: fit for fit in fits}
    return Comparison(by_regimes, ar1, list(left_out), how.null == "ar1", how.bootstrap, [])


def run_tests(comparisons: Sequence[Comparison], how: Selection, progress: Progress) -> None:
    """Test each comparison's candidates in turn, up from the simplest, until one stands."""
    stages = max((len(c.candidates) for c in comparisons), default=1) - 1 if how.bootstrap else 0

    def note(stage: int, before: int, size: int, total: int, share: float) -> None:
        if progress is not None:
            progress((stage + (before + share * size) / total) / stages)

    for stage in range(stages):
        batches: dict[tuple[RegimeModel, RegimeModel, int], list[Comparison]] = {}
        for comparison in comparisons:
            pair = comparison.candidates[stage : stage + 2]
            if len(pair) == 2 and len(comparison.tests) == stage and comparison.best is pair[0]:
                width = pair[0].rows["observed"].shape[1]
                batches.setdefault((pair[0].model, pair[1].model, width), []).append(comparison)
        done, total = 0, sum(map(len, batches.values()))
        for (_, alternative, _), batch in batches.items():
            nulls = [comparison.candidates[stage] for comparison in batch]
            told = partial(note, stage, done, len(batch), total)
            tests = regime_tests(nulls, alternative, how.bootstrap, how.seed, told)
            for comparison, test in zip(batch, tests, strict=True):
                comparison.tests.append(test)
            done += len(batch)
    if stages > 0:
        note(stages, 0, 0, 1, 0)
