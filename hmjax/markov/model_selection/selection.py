"""Choosing the number of regimes, for many series at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Progress
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import run_with_progress
from hmjax.core.optimise.starts import MOST_STARTS
from hmjax.errors import InputError, checked_seed, choice, whole_number
from hmjax.markov.model import RegimeModel
from hmjax.markov.model_selection.bootstrap import checked_replicates, regime_tests
from hmjax.markov.model_selection.comparison import Comparison, model_label
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import Rows, kept, stacked, width_of
from hmjax.markov.searching import options_for_one


@dataclass(frozen=True)
class Selection:
    """How the number of regimes is chosen."""

    bootstrap: int = defaults.BOOTSTRAP
    """The most replicates of each test, or 0 to select by AICc."""
    null: str = defaults.NULL
    """The simplest candidate: one regime with "independent" errors, or with "ar1"."""
    starts: int | None = None
    """Of each reported fit. None leaves it to the model."""
    seed: int = defaults.SEED

    def __post_init__(self) -> None:
        checked_replicates(self.bootstrap)
        choice("null", self.null, dict.fromkeys(["independent", "ar1"]))
        checked_seed(self.seed)
        if self.starts is not None:
            whole_number("starts", self.starts, 1, MOST_STARTS)


def variants(model: RegimeModel, regimes: Iterable[int]) -> list[RegimeModel]:
    """The model with each of these numbers of regimes, from the fewest up."""
    models = {each.regimes: each for each in map(model.with_regimes, regimes)}
    if not models:
        raise InputError("regimes is empty. List the numbers to compare, such as 1, 2, 3.")
    return [models[count] for count in sorted(models)]


def rival_of(models: Sequence[RegimeModel], how: Selection) -> RegimeModel | None:
    """One regime with AR(1) errors, if the model has such a form. It may be among `models`."""
    if (emission := models[0].emission.with_autocorrelation()) is None:
        if how.null == "ar1":
            raise InputError("This model has no form with AR(1) errors. Leave out null.")
        return None
    rival = models[0].with_regimes(1).with_emission(emission)
    return next((model for model in models if model.likelihood == rival.likelihood), rival)


def compare(
    models: Sequence[RegimeModel], series: Sequence[Rows], how: Selection, progress: Progress = None
) -> list[Comparison]:
    """Fit `models` and their AR(1) rival to each of the series, and select among them.

    `progress` runs from 0 to 1 over the fits, and if there are tests, on to 2 over those.
    """
    rival = rival_of(models, how)
    every_model = [*models, rival] if rival and rival not in models else list(models)

    left_out: list[list[tuple[int, str]]] = [[] for _ in series]
    batches: dict[tuple[RegimeModel, int], list[int]] = {}
    for model in every_model:
        parameters = model.n_parameters
        for k, rows in enumerate(series):
            if reason := _why_too_short(model, parameters, rows):
                left_out[k].append((model.regimes, reason))
            else:
                batches.setdefault((model, width_of(rows)), []).append(k)

    # With hundreds of starts each, the search is nearly all the work, and not the other stages.
    alone = options_for_one(series[0]) if len(series) == 1 else Options.for_one_series()
    # A bootstrap compiles its models' searches whole, and their own fits can then use those.
    options = replace(alone, on_host=False) if how.bootstrap else alone
    tested = [*models, *[rival] * (how.null == "ar1")]
    jobs = [
        _Job(model, stacked([series[k] for k in members]), options if model in tested else alone)
        for (model, _), members in batches.items()
    ]
    fits: list[dict[RegimeModel, RegimeFit]] = [{} for _ in series]
    fitted = _fit_each(jobs, how, progress)
    for batch, members in zip(fitted, batches.values(), strict=True):
        for place, k in enumerate(members):
            fits[k][batch.model] = batch[place]

    comparisons = [
        comparison_of(
            fits=[by_model[model] for model in models if model in by_model],
            ar1=by_model.get(rival) if rival else None,
            how=how,
            left_out=reasons,
        )
        for by_model, reasons in zip(fits, left_out, strict=True)
    ]
    run_tests(
        comparisons,
        how,
        progress and (lambda share: progress(1 + share)),
        None if options.optimise_hessian else options,
    )
    return comparisons


def _why_too_short(model: RegimeModel, parameters: int, rows: Rows) -> str | None:
    """Why one series can have no AICc under this model, if it cannot."""
    (observations,) = model.emission.observations(rows)
    if observations >= parameters + 2:
        return None
    is_by_year = observations == rows["observed"].sum() and kept("calendar") not in rows
    unit = "years" if is_by_year else "values"
    return (
        f"The model with {model_label(model.regimes, model.emission.autocorrelated)} is left out: "
        f"its AICc needs {parameters + 2} {unit} for {parameters} parameters, and there are "
        f"{observations}."
    )


class _Job(NamedTuple):
    """One model, and a batch of series of one width to fit it to."""

    model: RegimeModel
    rows: Rows
    options: Options


def _fit_each(jobs: Sequence[_Job], how: Selection, progress: Progress) -> list[RegimeBatch]:
    """Each job's fits. `progress` weighs the jobs by a rough cost."""

    def cost(job: _Job) -> int:
        starts = how.starts or job.model.default_starts
        return job.rows["observed"].size * job.model.regimes**2 * starts

    def fit(job: _Job, note_share: Progress) -> RegimeBatch:
        working = job.model.search(
            job.rows, starts=how.starts, seed=how.seed, progress=note_share, options=job.options
        )
        return RegimeBatch.of(job.model, job.rows, working)

    costs = np.array([cost(job) for job in jobs])
    return run_with_progress([partial(fit, job) for job in jobs], costs, progress)


def comparison_of(
    fits: Sequence[RegimeFit],
    ar1: RegimeFit | None,
    how: Selection,
    left_out: Sequence[tuple[int, str]] = (),
) -> Comparison:
    """A comparison that awaits `run_tests`."""
    return Comparison(
        fits={fit.regimes: fit for fit in fits},
        ar1=ar1,
        left_out=list(left_out),
        null_ar1=how.null == "ar1",
        bootstrap=how.bootstrap,
        tests=[],
        seed=how.seed,
    )


def run_tests(
    comparisons: Sequence[Comparison],
    how: Selection,
    progress: Progress,
    options: Options | None = None,
) -> None:
    """Test each comparison's candidates in turn, up from the simplest, until one stands.

    Stage k tests the k-th candidate against the next, in the comparisons that have got so far.
    """
    stages = max((len(comparison.candidates) for comparison in comparisons), default=0) - 1
    if not how.bootstrap or stages < 1:
        return

    def note_share(before: float, weight: float, share: float) -> None:
        if progress is not None:
            progress((before + weight * share) / stages)

    for stage in range(stages):
        batches = _due_at(stage, comparisons)
        done, total = 0, sum(map(len, batches))
        for batch in batches:
            nulls = [comparison.candidates[stage] for comparison in batch]
            alternative = batch[0].candidates[stage + 1].model
            of_batch = partial(note_share, stage + done / total, len(batch) / total)
            tests = regime_tests(nulls, alternative, how.bootstrap, how.seed, of_batch, options)
            for comparison, test in zip(batch, tests, strict=True):
                comparison.tests.append(test)
            done += len(batch)
    note_share(stages, 0, 0)


def _due_at(stage: int, comparisons: Sequence[Comparison]) -> list[list[Comparison]]:
    """Those that have a test at this stage, in batches of the same two models and width."""
    batches: dict[tuple[RegimeModel, RegimeModel, int], list[Comparison]] = {}
    for comparison in comparisons:
        if len(comparison.tests) != stage or len(comparison.candidates) < stage + 2:
            continue
        null, alternative = comparison.candidates[stage : stage + 2]
        if comparison.best is null:
            kind = null.model, alternative.model, width_of(null.rows)
            batches.setdefault(kind, []).append(comparison)
    return list(batches.values())
