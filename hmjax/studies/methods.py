"""The ways in which a study analyses its simulated data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, NamedTuple

import jax
import numpy as np

from hmjax.core.arrays import Named, Numbers
from hmjax.core.fitting import fit_batch
from hmjax.core.objective.data import as_arrays
from hmjax.core.objective.likelihood import Likelihood
from hmjax.core.optimise.status import Status
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.results.delta import Bounds
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.errors import InputError, choice
from hmjax.studies.profiles import limits_where, with_hidden_bounds


class Trial(NamedTuple):
    """One simulated data set."""

    scenario: Mapping[str, Any]
    data: Any
    truth: Named


class Job(NamedTuple):
    """Trials for one method to take as a batch."""

    trials: Sequence[Trial]
    seed: int
    wanted: Callable[[str], bool]
    """Whether a quantity is tracked."""
    progress: Callable[[float], None]
    profile: bool = False
    """Whether every tracked estimate gets a profile interval, and not only those on a bound."""


class Estimate(NamedTuple):
    """Arrays with a row a trial. The limits are of a 95% interval."""

    estimate: Numbers
    se: Numbers = np.nan
    lower: Numbers = np.nan
    upper: Numbers = np.nan
    true: Numbers = None
    """By default, the value of that name in each trial's truth."""
    profile_lower: Numbers = np.nan
    profile_upper: Numbers = np.nan

    def taking(self, *index: Numbers) -> "Estimate":
        """`array[index]` of each array."""
        return Estimate(*(part[index] if np.ndim(part) else part for part in self))


@dataclass(frozen=True)
class Found:
    """What a method found, with a row a trial. Only `usable` ones are selected or summarised."""

    status: Sequence[str]
    usable: Numbers
    quantities: Mapping[str, Estimate]
    nll: Numbers = np.nan
    parameters: Numbers = 0
    observations: Numbers = np.nan
    fits: Any = field(default=None, repr=False)
    """For a study's own `select`, which gets `fits[k]`."""


class Method(ABC):
    """Subclass this to analyse whole batches in your own way."""

    @abstractmethod
    def fit(self, job: Job) -> Found:
        """A trial's result must not depend on the others."""

    def group(self, trial: Trial) -> Hashable:
        """Trials are fitted together only if they agree in this."""
        return None


class Candidate(Method):
    """Your own likelihood, as one of the models of a `Study`.

    Data sets of the same shape are fitted together by `fit_batch`, which is much quicker than a
    function that calls `fit` on each.

    Args:
        nll: The negative log likelihood `nll(p, data)` of one data set, as for `fit`.
        parameters: The parameters and their starting values, as for `fit`, random effects included.
            It may be a function from a scenario's dict to those.
        derive: A function from the parameters to a dict of more quantities to track. They get
            standard errors by the delta method.
        bounds: The range of any derived quantity that has one, as for `Fit.derive`. Its intervals
            then stay inside it.
        observations: A function from one data set to its sample size, which AICc and BIC need.
        **options: Keyword arguments of `fit_batch`, such as `starts` and `priors`. The study gives
            `seed` and `progress`.

    Example:
        How often does AIC find that a mean is not zero?

        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def simulate(scenario, random):
        ...     return random.normal(0.5, 1.0, 10), {"mu": 0.5}
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> models = {
        ...     "free": hmjax.Candidate(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}),
        ...     "zero": hmjax.Candidate(nll, {"mu": hmjax.fixed(0.0), "sd": hmjax.positive(1.0)}),
        ... }
        >>> hmjax.Study(simulate, models).run(200).selection()[["model", "count"]]
          model  count
        0  free    105
        1  zero     95
    """

    bounds: Bounds | None = None

    def __init__(
        self,
        nll: Likelihood,
        parameters: Parameters | Callable[[Mapping[str, Any]], Parameters],
        *,
        derive: Callable[[Named], Named] | None = None,
        bounds: Bounds | None = None,
        observations: Callable[[Any], int] | None = None,
        **options: Any,
    ) -> None:
        taken = ("nll", "parameters", "data", "seed", "progress")
        for name in options:
            choice(
                "option", name, {n: n for n in signature(fit_batch).parameters if n not in taken}
            )
        self.nll, self.parameters, self.options = nll, parameters, options
        self.derive, self.bounds, self.observations = derive, bounds, observations

    def group(self, trial: Trial) -> Hashable:
        """A key that is equal for simulated data sets that can be fitted as one batch.

        Args:
            trial: One data set, with its scenario and its truth. The study calls this for each.
        """
        leaves, structure = jax.tree.flatten(as_arrays(trial.data))
        own = id(trial.scenario) if callable(self.parameters) else None
        return own, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)

    def fit(self, job: Job) -> Found:
        """Fit one batch, and give each data set's status and tracked estimates.

        Args:
            job: Data sets of one `group`, with the seed. The study calls this for each batch.
        """
        first, declared = job.trials[0], self.parameters
        data = jax.tree.map(lambda *own: np.stack(own), *(as_arrays(t.data) for t in job.trials))
        declared = declared(first.scenario) if callable(declared) else declared
        options = {"seed": job.seed, "progress": job.progress, **self.options}
        batch = fit_batch(self.nll, declared, data, **options)
        quantities = estimates_of(batch, job)
        if self.derive is not None:
            quantities |= estimates_of(batch.derive(self.derive, bounds=self.bounds), job)
        sizes = [self.observations(t.data) if self.observations else np.nan for t in job.trials]
        return found_in(batch, quantities, np.array(sizes))


@dataclass(frozen=True)
class OneByOne(Method):
    """A function from one data set to a `Fit`, or to a dict of estimates and perhaps a `status`."""

    function: Callable[[Any], Any]

    def group(self, trial: Trial) -> Hashable:
        return id(trial)

    def fit(self, job: Job) -> Found:
        result = self.function(job.trials[0].data)
        if isinstance(result, Fit):
            quantities = estimates_of(result.as_batch(), job)
            found = [result.status], [result.status.is_maximum], quantities
            return Found(*found, result.nll, result.n_parameters, result.n_observations, [result])
        if not isinstance(result, Mapping):
            raise InputError(
                f"A model's function must return a fit or a dict; got {type(result).__name__}."
            )
        status = str(result.get("status", "ok"))
        usable = status == "ok" or (status in [*Status] and Status(status).is_maximum)
        own = {name: value for name, value in result.items() if name != "status"}
        quantities = {
            n: Estimate(np.asarray(v, float)[None]) for n, v in own.items() if job.wanted(n)
        }
        return Found([status], [usable], quantities, fits=[result])


def estimates_of(batch: BatchFit, job: Job) -> dict[str, Estimate]:
    """The quantities of a batch that the job wants, with standard errors and 95% limits.

    An estimate on a bound has no Wald limits, and takes those of its profile in their place.
    """
    batch = with_hidden_bounds(batch)
    elements = batch.elements
    wanted = {name: job.wanted(name) for name in elements.shapes}
    on_bound = batch.at_bound & (batch.status == Status.BOUNDARY)[:, None]
    needed = batch.is_maximum[:, None] if job.profile else on_bound
    is_profiled = np.broadcast_to(needed & (elements.join(wanted) > 0), on_bound.shape)
    profile = limits_where(batch, is_profiled)
    limits = np.where(on_bound, profile, batch._limits(0.95))
    parts = [*map(elements.split, (batch.values, batch._errors, *limits))]
    lower, upper = map(elements.split, profile)
    return {
        name: Estimate(*(part[name] for part in parts))._replace(
            profile_lower=lower[name], profile_upper=upper[name]
        )
        for name in wanted
        if wanted[name]
    }


def found_in(batch: BatchFit, quantities: Mapping[str, Estimate], observations: Numbers) -> Found:
    """A batch's statuses and likelihoods, with its `quantities`, as a method returns them."""
    counts = batch.n_parameters, observations
    return Found(batch.status, batch.is_maximum, quantities, batch.nll, *counts, batch)
