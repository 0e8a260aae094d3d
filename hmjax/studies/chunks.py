"""From some replicates of a study to their rows: simulate, fit each model, and select."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints, Numbers, Progress
from hmjax.core.compute.threads import run_with_progress
from hmjax.core.results.criteria import aicc
from hmjax.errors import InputError
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial
from hmjax.studies.store import COLUMNS

if TYPE_CHECKING:
    from hmjax.studies.design import Study

CRITERIA: dict[str, Callable[[Numbers, Numbers, Numbers], Numbers]] = {
    "aic": lambda nll, k, n: 2 * nll + 2 * k,
    "aicc": aicc,
    "bic": lambda nll, k, n: 2 * nll + k * np.log(n),
}


class _Batch(NamedTuple):
    places: Ints
    """Of its trials, in the chunk."""
    found: Found

    def column(self, values: Numbers) -> Numbers:
        values = np.asarray(values)
        return values[: len(self.places)] if values.ndim else np.repeat(values, len(self.places))


def frame_of(study: "Study", replicates: range, seed: int, progress: Progress) -> pd.DataFrame:
    pairs = [(scenario, number) for number in replicates for scenario in study.scenarios]
    trials = [_trial(study, *pair, seed) for pair in pairs]
    wanted = (
        {name for trial in trials for name in trial.truth} if study.track is None else study.track
    )
    offered: set[str] = set()

    def is_wanted(name: str) -> bool:
        offered.add(name)
        return name in wanted

    jobs = [partial(_batches, model, trials, seed, is_wanted) for model in study.models.values()]
    found = dict(
        zip(study.models, run_with_progress(jobs, np.ones(len(jobs)), progress), strict=True)
    )
    made = {name for own in found.values() for b in own for name in b.found.quantities}
    usable = all(np.any([np.any(b.found.usable) for b in own]) for own in found.values())
    for name in sorted(set(study.track or ()) - offered - made) if usable and offered else ():
        raise InputError(f"No model has {name!r} to track. They have {', '.join(sorted(offered))}.")
    chosen = _selected(study, found, len(trials), seed)
    parts = [
        _rows(batch, trials) | {"model": np.array(k)}
        for k, own in enumerate(found.values())
        for batch in own
    ]
    whole = {n: np.concatenate([np.resize(p[n], len(p["trial"])) for p in parts]) for n in parts[0]}
    rows = pd.DataFrame(whole).sort_values(["trial", "model"], kind="stable", ignore_index=True)
    keys = np.array([(scenario["scenario"], number) for scenario, number in pairs])[rows["trial"]]
    rows = rows.assign(scenario=keys[:, 0], replicate=keys[:, 1])
    rows["selected"] = chosen[rows["trial"]] == rows["model"]
    rows["model"] = np.array([*found], object)[rows["model"]]
    return rows[list(COLUMNS)]


def _trial(study: "Study", scenario: Mapping[str, Any], number: int, seed: int) -> Trial:
    stream = [seed, number] if study.common else [seed, scenario["scenario"], number]
    try:
        drawn: Any = study.simulate(scenario, np.random.default_rng(stream))
    except Exception as error:
        error.add_note(f"In replicate {number} of scenario {scenario['scenario']}.")
        raise
    if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[1], Mapping)):
        raise InputError("simulate must return the data, and a dict of the true values.")
    return Trial(scenario, *drawn)


def _batches(
    model: Method,
    trials: Sequence[Trial],
    seed: int,
    wanted: Callable[[str], bool],
    progress: Callable[[float], None],
) -> list[_Batch]:
    groups: dict[Hashable, list[int]] = {}
    for place, trial in enumerate(trials):
        groups.setdefault(model.group(trial), []).append(place)
    batches, done = [], 0
    for places in groups.values():

        def note(share: float, done: int = done, size: int = len(places)) -> None:
            progress((done + share * size) / len(trials))

        own = [trials[place] for place in places]
        batches.append(_Batch(np.array(places), model.fit(Job(own, seed, wanted, note))))
        note(1)
        done += len(places)
    return batches


def _selected(study: "Study", found: Mapping[str, list[_Batch]], count: int, seed: int) -> Ints:
    """The place of each trial's model, or −1."""
    if callable(study.select):
        fits: list[dict[str, Any]] = [{} for _ in range(count)]
        for name, own in found.items():
            for batch in own:
                for k, place in enumerate(batch.places):
                    fits[place][name] = batch.found.fits[k]
        names, places = (
            list(study.select(fits, seed)),
            {None: -1} | {n: k for k, n in enumerate(found)},
        )
        if len(names) != count or not set(names) <= set(places):
            raise InputError("select must return a model's name, or None, for each trial.")
        return np.array([places[name] for name in names])
    scores = np.full((count, len(found)), np.nan)
    for k, own in enumerate(found.values() if study.select else ()):
        for batch in own:
            one = batch.found
            score = CRITERIA[study.select or ""](
                one.nll, one.parameters, np.asarray(one.observations)
            )
            scores[batch.places, k] = np.where(
                batch.column(one.usable), batch.column(score), np.nan
            )
    return np.where(np.isnan(scores).all(1), -1, np.nan_to_num(scores, nan=np.inf).argmin(1))


def _rows(batch: _Batch, trials: Sequence[Trial]) -> dict[str, Numbers]:
    """A row for each trial and tracked element; one with no name if nothing is tracked."""
    found, count = batch.found, len(batch.places)
    names, blocks = [], []
    for name, one in (found.quantities or {"": Estimate(np.full(count, np.nan))}).items():
        shape = np.shape(one.estimate)
        true = (
            _truth(name, shape[1:], [trials[k] for k in batch.places])
            if one.true is None
            else one.true
        )
        every = [np.broadcast_to(part, shape)[:count] for part in one[:4]]
        blocks.append(np.reshape([*every, np.broadcast_to(true, every[0].shape)], (5, count, -1)))
        names += [f"{name}{list(at)}" if at else name for at in np.ndindex(shape[1:])]
    values = np.concatenate(blocks, axis=2).reshape(5, -1).astype(float)
    own = {name: batch.column(getattr(found, name)) for name in ("usable", "nll", "parameters")}
    own |= {"trial": batch.places, "status": np.array([*map(str, found.status)], object)[:count]}
    own = {name: np.repeat(column, len(names)) for name, column in own.items()}
    return own | {
        "name": np.array(names, object),
        **dict(zip(Estimate._fields, values, strict=True)),
    }


def _truth(name: str, shape: tuple[int, ...], trials: Sequence[Trial]) -> Numbers:
    try:
        return np.array([np.broadcast_to(t.truth.get(name, np.nan), shape) for t in trials], float)
    except ValueError:
        raise InputError(
            f"The true {name} must be numbers of its estimate's shape, {shape}."
        ) from None
