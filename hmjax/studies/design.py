"""`Study`: what to simulate, what to fit, and what to track."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.core.arrays import Progress
from hmjax.errors import InputError, choice
from hmjax.markov.regimes import Regimes
from hmjax.studies.agreement import as_json
from hmjax.studies.chunks import CRITERIA, Selector, frame_of
from hmjax.studies.methods import Candidate, Method, OneByOne
from hmjax.studies.regime_method import RegimeMethod
from hmjax.studies.results import StudyResult
from hmjax.studies.running import Request, complete
from hmjax.studies.simulating import Simulator, trials_of
from hmjax.studies.store import COLUMNS, Store
from hmjax.studies.writer import claimed

if TYPE_CHECKING:
    from distributed import Client

_MOST_SCENARIOS = 10_000
_TRIALS_A_CHUNK = 1000


class Study:
    """A simulation study.

    - `simulate(scenario, random)` returns data, and a dict of the true values. `random` is NumPy's
      generator, or a JAX key if the function is marked `on_device`.
    - `models`: by name, a `Candidate`, a regime model, or a function from data to a fit or a dict.
    - `scenarios`: a dict of lists, to be crossed, or a list of dicts.
    - `track`: the quantities to keep. By default, those that have a true value.
    - `select`: "aic", "aicc", "bic" or None. Or a function from a list of trials' fits by model,
      and the seed, to the name that each trial selects.
    - `common`: scenarios share a replicate's random numbers, which sharpens their contrasts.
    """

    result_type: type[StudyResult] = StudyResult
    trials_a_chunk = _TRIALS_A_CHUNK
    """The usual size of a chunk, counted in simulated data sets."""
    options: Mapping[str, Any] | None = None
    """With the scenarios, all that a study's results depend on. None where that includes code."""

    def __init__(
        self,
        simulate: Simulator,
        models: Mapping[str, Any],
        scenarios: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]] | None = None,
        *,
        track: str | Iterable[str] | None = None,
        select: str | Selector | None = "aic",
        common: bool = True,
        name: str = "study",
    ) -> None:
        if not (
            isinstance(models, Mapping) and models and all(isinstance(n, str) and n for n in models)
        ):
            raise InputError("models must be a dict from names to the models to fit.")
        self.simulate, self.name, self.common = simulate, name, common
        self.models = {name: _method(name, model) for name, model in models.items()}
        self.scenarios = scenarios_of(scenarios)
        track = [track] if isinstance(track, str) else track
        self.track = None if track is None else list(track)
        self.select = select
        if select is not None and not callable(select):
            choice("criterion", select, CRITERIA)
            for name, model in self.models.items():
                if select != "aic" and isinstance(model, Candidate) and not model.observations:
                    raise InputError(f"{select} needs the sample size. Give {name} observations.")

    def run(
        self,
        replicates: int = defaults.STUDY_REPLICATES,
        *,
        seed: int = defaults.SEED,
        out: str | Path | None = None,
        workers: int | None = None,
        client: "Client | str | None" = None,
        chunk: int | None = None,
        progress: Progress = None,
    ) -> Any:
        """Run so many `replicates` of each scenario, `chunk` at a time, and give a `StudyResult`.

        With `out`, finished chunks stay in that folder, and a later call does only what is missing.
        If another run of this study is writing there, this one waits for it.
        `workers` starts a local Dask cluster. `client` is a `Client`, or a scheduler's address.
        """
        request = Request.of(self, replicates, seed, chunk, workers, client)
        scratch = None
        if out is None:
            scratch = TemporaryDirectory(prefix="hmjax-")
            out = scratch.name
        with claimed(Store(out), self.describe(request.seed)) as writer:
            chunks = complete(self, request, writer, progress)
        return self.result_type(writer.about, chunks, scratch)

    def frame(self, replicates: range, seed: int, progress: Progress = None) -> pd.DataFrame:
        """The rows of these replicates, computed here and now."""
        return frame_of(self, replicates, trials_of(self, replicates, seed), seed, progress)

    def describe(self, seed: int) -> dict[str, Any]:
        """What a stored study must agree in, to be continued."""
        settings = {
            "study": self.name,
            "seed": seed,
            "models": list(self.models),
            "track": self.track,
            "select": "own" if callable(self.select) else self.select,
            "common": self.common,
            "options": self.options,
            "scenarios": self.scenarios,
        }
        return as_json(settings)


def scenarios_of(given: Any) -> list[dict[str, Any]]:
    """Each has its number as `scenario`, from 1 unless it came with one."""
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    if isinstance(given, Mapping):
        axes = [[v] if isinstance(v, str) or not np.iterable(v) else [*v] for v in given.values()]
        if np.prod([float(len(axis)) for axis in axes]) > _MOST_SCENARIOS:
            raise InputError(f"The grid has more than {_MOST_SCENARIOS:,} scenarios.")
        given = [dict(zip(given, values, strict=True)) for values in product(*axes)]
    given = [{}] if given is None else given
    if not (isinstance(given, Sequence) and given and all(isinstance(s, Mapping) for s in given)):
        raise InputError("scenarios must be a dict of lists, or a list of dicts, and not empty.")
    every = [{"scenario": k, **one} for k, one in enumerate(given, 1)]
    numbers = [one["scenario"] for one in every]
    if not all(type(k) is int and k > 0 for k in numbers) or len(set(numbers)) < len(numbers):
        raise InputError(
            "The key scenario is for a number of its own. Call a label something else."
        )
    for name in sorted({key for one in every for key in one} & {*COLUMNS[1:]}):
        raise InputError(f"Results have a column {name!r}. Give that setting another name.")
    return every


def _method(name: str, model: object) -> Method:
    """The way to fit whatever the user gave as a model."""
    if isinstance(model, Method):
        return model
    if isinstance(model, Regimes):
        return RegimeMethod(model)
    if not callable(model):
        raise InputError(f"The model {name} must be a Candidate, a regime model or a function.")
    return OneByOne(model)
