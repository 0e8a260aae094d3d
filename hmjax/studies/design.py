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
from hmjax.regression.model import Model
from hmjax.studies.agreement import as_json
from hmjax.studies.chunks import CRITERIA, Selector, frame_of
from hmjax.studies.formula_method import FormulaMethod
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
    """A simulation study, which fits models to data whose truth is known and sees how they do.

    Making one runs nothing. `run` simulates and fits the replicates in batches, and its result has
    each estimate's bias, error and coverage, and how often each model was selected.

    Args:
        simulate: A function `simulate(scenario, random)` that returns one data set and a dict of
            the true values by name. `scenario` is a dict of settings. `random` is a NumPy
            `Generator`, or a JAX key if the function is marked with `on_device`.
        models: A dict of the models to fit, by name. Each is a `Candidate`, a regime model such as
            `Recruitment()`, or a function from one data set to a `Fit` or to a dict of estimates
            and perhaps a `status`. For a regime model, give the true regime of each year, from 1,
            as the true value `regime`. The fitted regimes are then matched to the true ones.
            A `Model` of formulas takes data frames, and true values such as `mean[x]`.
        scenarios: A dict of lists of settings, of which every combination is a scenario, or a list
            with a dict for each scenario. By default there is one, with no settings.
        track: The names of the quantities to keep. By default they are those with a true value.
        select: How each replicate selects a model, by "aic", "aicc" or "bic", or None for no
            selection. It may also be a function `select(fits, seed)`, which gets a list with each
            data set's fits by model, and returns a list with a model's name or None for each.
        common: Whether the scenarios share each replicate's random numbers, which makes their
            differences more precise.
        profile: Whether to find the 95% profile-likelihood interval of every tracked estimate,
            which takes some tens of fits each. The summary then has their coverage, and
            likelihood-ratio tests. Without it, only an estimate on a bound is profiled.
        name: The study's name, in its output and its stored folder.

    Attributes:
        scenarios: A list with a dict of settings for each scenario, and its number as `scenario`.
        models: The way in which each model is fitted, by the model's name.
        profile: As above. Set it on a built-in study to ask for profile intervals there.
        result_type: The class of what `run` returns.
        trials_a_chunk: The number of simulated data sets in a chunk, unless `run` is given `chunk`.
        options: For a built-in study, the options of its fits. With the scenarios, they are all
            that its results depend on. It is None for your own study, which depends on your code.

    Example:
        The maximum likelihood estimate of a standard deviation is too low in small samples.

        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def simulate(scenario, random):
        ...     return random.normal(3.0, scenario["sd"], 10), {"sd": scenario["sd"]}
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> models = {"normal": hmjax.Candidate(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)})}
        >>> result = hmjax.Study(simulate, models, {"sd": [1.0, 2.0]}).run(200)
        >>> result.summary()[["sd", "name", "bias", "bias_mc", "coverage"]].round(2)
            sd name  bias  bias_mc  coverage
        0  1.0   sd -0.07     0.01       0.9
        1  2.0   sd -0.13     0.03       0.9
    """

    result_type: type[StudyResult] = StudyResult
    trials_a_chunk = _TRIALS_A_CHUNK
    options: Mapping[str, Any] | None = None
    profile = False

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
        profile: bool = False,
    ) -> None:
        if not (
            isinstance(models, Mapping) and models and all(isinstance(n, str) and n for n in models)
        ):
            raise InputError("models must be a dict from names to the models to fit.")
        self.simulate, self.name, self.common = simulate, name, common
        self.profile = bool(profile)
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
        """Simulate and fit the replicates of every scenario.

        A replicate's data depend only on the seed and its number, and not on chunks or workers.

        Args:
            replicates: The number of data sets to simulate for each scenario.
            seed: The seed of all random numbers.
            out: A folder that keeps each finished chunk. A later call runs only what is missing, so
                it resumes or extends the study, and it waits if another run is writing there. By
                default a temporary folder lasts as long as the result.
            workers: The number of processes in a local Dask cluster to start. By default the study
                runs in this process.
            client: A Dask `Client`, or a scheduler's address, in place of `workers`.
            chunk: The number of replicates to fit and store at a time.
            progress: A function that is called with the share of the replicates that is done.

        Returns:
            A :class:`~hmjax.studies.results.StudyResult`.

        Raises:
            InputError: If `out` holds a study with other settings, or one whose first replicate no
                longer gives the result that is stored.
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
        """Simulate and fit some replicates in this process, and store nothing.

        Args:
            replicates: Their numbers, counted from 0, such as `range(10)`.
            seed: The seed of all random numbers.
            progress: A function that is called with the share of the fits that is done.

        Returns:
            Their rows of `StudyResult.replicates`, without the scenarios' settings.
        """
        return frame_of(self, replicates, trials_of(self, replicates, seed), seed, progress)

    def describe(self, seed: int) -> dict[str, Any]:
        """The settings in which a stored study must agree with this one, to be continued.

        Args:
            seed: The seed of the run.
        """
        settings = {
            "study": self.name,
            "seed": seed,
            "models": list(self.models),
            "track": self.track,
            "select": "own" if callable(self.select) else self.select,
            "common": self.common,
            "profile": self.profile,
            "options": self.options,
            "scenarios": self.scenarios,
        }
        return as_json(settings)


def scenarios_of(given: Any) -> list[dict[str, Any]]:
    """A list of scenarios, from a grid, a list or a data frame.

    Each has its number as `scenario`, counted from 1 unless it came with one.
    """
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
    if isinstance(model, Model):
        return FormulaMethod(model)
    if not callable(model):
        raise InputError(f"The model {name} must be a Candidate, a regime model or a function.")
    return OneByOne(model)
