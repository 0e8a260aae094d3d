"""From some trials of a study to their rows: fit each model, and select."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints, Numbers, Progress
from hmjax.core.backend.parallel import run_with_progress
from hmjax.core.results.criteria import aicc
from hmjax.errors import InputError, warn
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial
from hmjax.studies.simulating import Simulated
from hmjax.studies.store import COLUMNS, PROFILE_COLUMNS

Selector = Callable[[Sequence[Mapping[str, Any]], int], Sequence[str | None]]
"""From each trial's fits by model, and the seed, to the model that each trial selects."""

CRITERIA: dict[str, Callable[[Numbers, Numbers, Numbers], Numbers]] = {
    "aic": lambda nll, k, n: 2 * nll + 2 * k,
    "aicc": aicc,
    "bic": lambda nll, k, n: 2 * nll + k * np.log(n),
}
"""Of the negative log likelihood, the number of parameters and the number of observations."""

_NO_MODEL = -1


class Design(Simulated, Protocol):
    """What running a study needs of it. `Study` is one, and describes each part."""

    models: dict[str, Method]
    track: list[str] | None
    select: str | Selector | None
    options: Mapping[str, Any] | None
    profile: bool
    trials_a_chunk: int

    def frame(self, replicates: range, seed: int, progress: Progress = None) -> pd.DataFrame: ...


class _Batch(NamedTuple):
    """What one model found in trials that it fitted together."""

    places: Ints
    """Of its trials, in the chunk."""
    found: Found

    def column(self, values: Numbers) -> Numbers:
        """A value for each trial, from one for them all or from an array that may be padded."""
        values = np.asarray(values)
        return values[: len(self.places)] if values.ndim else np.repeat(values, len(self.places))


_ByModel = Mapping[str, list[_Batch]]


def frame_of(
    study: Design, replicates: range, trials: Sequence[Trial], seed: int, progress: Progress
) -> pd.DataFrame:
    """A row for each replicate, scenario, model and tracked quantity, in that order."""
    cells = [(scenario, replicate) for replicate in replicates for scenario in study.scenarios]
    batches = _fit_all(study, trials, seed, progress)
    selected = _selected(study.select, batches, len(trials), seed)

    rows = _stacked_rows(batches, trials)
    trial, model = rows["trial"].to_numpy(), rows["model"].to_numpy()
    rows["scenario"] = np.array([scenario["scenario"] for scenario, _ in cells])[trial]
    rows["replicate"] = np.array([replicate for _, replicate in cells])[trial]
    rows["selected"] = selected[trial] == model
    rows["model"] = np.array(list(batches), object)[model]
    return rows[list(COLUMNS + PROFILE_COLUMNS * study.profile)]


def _fit_all(study: Design, trials: Sequence[Trial], seed: int, progress: Progress) -> _ByModel:
    """Fit every model to every trial, with a thread for each model."""
    with_truth = {name for trial in trials for name in trial.truth}
    tracked = with_truth if study.track is None else set(study.track)
    offered: set[str] = set()

    def is_tracked(name: str) -> bool:
        offered.add(name)
        return name in tracked

    given = trials, seed, is_tracked, study.profile
    jobs = [partial(_fit, model, *given) for model in study.models.values()]
    results = run_with_progress(jobs, np.ones(len(jobs)), progress)
    batches = dict(zip(study.models, results, strict=True))
    _check_track(study.track or [], offered, batches)
    if study.track is None and study.options is None:
        _warn_of_misspelling(with_truth, offered)
    return batches


def _warn_of_misspelling(with_truth: set[str], offered: set[str]) -> None:
    """A truth may hold more than is estimated, so only a name close to a model's is doubted."""
    untracked = {name.lower(): name for name in offered - with_truth}
    for name in sorted(with_truth - offered):
        for near in get_close_matches(name.lower(), untracked, n=1, cutoff=0.75):
            both = f"The truth has {name!r} and a model has {untracked[near]!r}"
            warn("The study", [f"{both}, so neither is tracked."])


def _check_track(track: Sequence[str], offered: set[str], batches: _ByModel) -> None:
    """Refuse a name that no model has. A model whose every fit failed cannot say what it has."""
    made = {name for own in batches.values() for batch in own for name in batch.found.quantities}
    all_usable = all(any(np.any(batch.found.usable) for batch in own) for own in batches.values())
    unknown = set(track) - offered - made
    if unknown and offered and all_usable:
        known = ", ".join(sorted(offered))
        raise InputError(f"No model has {min(unknown)!r} to track. They have {known}.")


def _fit(
    model: Method,
    trials: Sequence[Trial],
    seed: int,
    is_tracked: Callable[[str], bool],
    profile: bool,
    progress: Callable[[float], None],
) -> list[_Batch]:
    """Fit one model, to as many trials at a time as it allows."""
    groups: dict[Hashable, list[int]] = {}
    for place, trial in enumerate(trials):
        groups.setdefault(model.group(trial), []).append(place)

    def report(done: int, running: int, share: float) -> None:
        progress((done + share * running) / len(trials))

    batches, done = [], 0
    for places in groups.values():
        together = [trials[place] for place in places]
        job = Job(together, seed, is_tracked, partial(report, done, len(places)), profile)
        batches.append(_Batch(np.array(places), model.fit(job)))
        job.progress(1)
        done += len(places)
    return batches


def _selected(select: str | Selector | None, batches: _ByModel, count: int, seed: int) -> Ints:
    """For each of `count` trials, the place of its selected model, or `_NO_MODEL`."""
    if callable(select):
        return _selected_by_function(select, batches, count, seed)
    if select is None:
        return np.full(count, _NO_MODEL)
    scores = np.full((count, len(batches)), np.nan)
    for model, own in enumerate(batches.values()):
        for batch in own:
            found = batch.found
            score = CRITERIA[select](found.nll, found.parameters, np.asarray(found.observations))
            usable = batch.column(found.usable)
            scores[batch.places, model] = np.where(usable, batch.column(score), np.nan)
    best = np.nan_to_num(scores, nan=np.inf).argmin(axis=1)
    return np.where(np.isnan(scores).all(axis=1), _NO_MODEL, best)


def _selected_by_function(select: Selector, batches: _ByModel, count: int, seed: int) -> Ints:
    fits: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, own in batches.items():
        for batch in own:
            for k, place in enumerate(batch.places):
                fits[place][name] = batch.found.fits[k]
    names = list(select(fits, seed))
    places = {None: _NO_MODEL} | {name: place for place, name in enumerate(batches)}
    if len(names) != count or not set(names) <= set(places):
        raise InputError("select must return a model's name, or None, for each trial.")
    return np.array([places[name] for name in names])


def _stacked_rows(batches: _ByModel, trials: Sequence[Trial]) -> pd.DataFrame:
    """Every batch's rows, by `trial` and `model`, which are both places."""
    parts = [
        _columns(batch, model, trials)
        for model, own in enumerate(batches.values())
        for batch in own
    ]
    rows = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    return rows.sort_values(["trial", "model"], kind="stable", ignore_index=True)


def _columns(batch: _Batch, model: int, trials: Sequence[Trial]) -> dict[str, Numbers]:
    """A row for each trial and tracked element; one with no name if nothing is tracked."""
    found, count = batch.found, len(batch.places)
    own_trials = [trials[place] for place in batch.places]
    quantities = found.quantities or {"": Estimate(np.full(count, np.nan))}
    names, blocks = [], []
    for name, quantity in quantities.items():
        elements = np.ndindex(np.shape(quantity.estimate)[1:])
        names += [f"{name}{list(index)}" if index else name for index in elements]
        blocks.append(_numbers(name, quantity, own_trials))
    numbers = np.concatenate(blocks, axis=2).reshape(len(Estimate._fields), -1).astype(float)

    by_trial = {
        "trial": batch.places,
        "model": batch.column(model),
        "status": batch.column(np.array([str(status) for status in found.status], object)),
        "usable": batch.column(found.usable),
        "nll": batch.column(found.nll),
        "parameters": batch.column(found.parameters),
    }
    columns = {name: np.repeat(column, len(names)) for name, column in by_trial.items()}
    columns["name"] = np.tile(np.array(names, object), count)
    return columns | dict(zip(Estimate._fields, numbers, strict=True))


def _numbers(name: str, quantity: Estimate, trials: Sequence[Trial]) -> Numbers:
    """(field of `Estimate`, trial, element)."""
    shape, count = np.shape(quantity.estimate), len(trials)
    true = _truth(name, shape[1:], trials) if quantity.true is None else quantity.true
    fields = Estimate(*(np.broadcast_to(f, shape)[:count] for f in quantity._replace(true=np.nan)))
    fields = fields._replace(true=np.broadcast_to(true, fields.estimate.shape))
    return np.reshape(fields, (len(fields), count, -1))


def _truth(name: str, shape: tuple[int, ...], trials: Sequence[Trial]) -> Numbers:
    if not any(name in trial.truth for trial in trials):
        return np.nan
    try:
        return np.array([np.broadcast_to(t.truth.get(name, np.nan), shape) for t in trials], float)
    except ValueError:
        raise InputError(
            f"The true {name} must be numbers of its estimate's shape, {shape}."
        ) from None
