"""Fits of regime models: the estimates, and the regimes that they imply."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.core.arrays import Floats, Ints, Named, Numbers
from hmjax.core.results.fit import BatchFit, Fit, result_fields
from hmjax.core.results.integrating import LaplaceCheck
from hmjax.errors import InputError, choice
from hmjax.markov.likelihood import Decoded
from hmjax.markov.model import RegimeModel
from hmjax.markov.results.decoding import Decoding, ResidualChecks, regime_index
from hmjax.markov.results.intervals import bootstrap_intervals
from hmjax.markov.results.prediction import predicted
from hmjax.markov.results.simulation import simulated_rows
from hmjax.markov.rows import Rows, cells, constants, given, take
from hmjax.markov.smoothing import decode
from hmjax.terms.variables import as_frame

_LONG_RUN = 10
"""Fewer years than this can lie on a curve by chance."""


@np.errstate(over="ignore")
def by_regime(logs: Floats, at: Floats, name: str) -> pd.DataFrame:
    """A column a regime, from (point, regime) logarithms of curves `at` values of `name`."""
    return pd.DataFrame(np.exp(logs), pd.Index(at, name=name), regime_index(logs.shape[1]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OfRegimeModel:
    """What a fit and a batch of a regime model share. A batch's numbers are (series,) arrays."""

    model: RegimeModel
    rows: Rows
    """The data, as the engine took them."""

    if TYPE_CHECKING:
        nll: Numbers
        n_parameters: int

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return self.model.regimes

    @property
    def autocorrelated(self) -> bool:
        """Whether the errors are AR(1)."""
        return self.model.emission.autocorrelated

    @property
    def n_years(self) -> Numbers:
        """The number of time steps that have data."""
        return self._like_nll((self.rows["observed"] > 0).sum(1))

    @property
    def n_observations(self) -> Numbers:
        """The sample size of `aicc` and `bic`. A step may have several observations."""
        return self._like_nll(self.model.emission.observations(self.rows))

    @property
    def _logarithms(self) -> frozenset[str]:
        return self.model.emission.logarithms

    def _like_nll(self, by_series: Ints) -> Numbers:
        return by_series.reshape(np.shape(self.nll))[()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeFit(_OfRegimeModel, Fit):
    """One series' fit of a regime model: a `Fit`, and its decoded regimes.

    Regimes count from 0 in arrays, and from 1 in data frames. The regimes' probabilities, the
    shifts and the residuals take the estimates as known. Beside the model's own `estimates`, a fit
    of several regimes has those of the chain:

    - `transition`, (from, to): the probability of each regime one time step after each regime.
    - `initial`, (regime,): the probabilities of the first regime.
    - `duration`, (regime,): the mean sojourn time, in steps.
    - `transition_<name>`, (from, to): the change in the log odds of that shift against staying, per
      unit of a covariate. `transition` then holds at the covariate's mean.
    - `duration_dispersion`, (regime,): the dispersion of negative binomial durations.

    A parameter with a formula holds where each term is at its mean. Its coefficients are named by
    regime or shift, as `step_mean.1` and `transition.1>2`, and `predict` gives it at any rows.

    A free `initial`, or a step that was never seen, ends on a bound. The status is then `boundary`,
    which is no fault.

    Attributes:
        model: The model that was fitted.
        rows: The data, as the engine took them.
        working: The same fit on the optimiser's scale.

    Example:
        >>> import hmjax
        >>> fit = hmjax.Recruitment().fit(hmjax.example("recruitment"))  # simulated
        >>> fit.path.loc[1996:1999].tolist(), fit.shifts
        ([2, 2, 1, 1], [1998])
        >>> print(fit.estimates["transition"].round(2))
        [[1.   0.  ]
         [0.04 0.96]]
    """

    working: Fit

    @classmethod
    def from_batch(cls, batch: "RegimeBatch", k: int) -> Self:
        """The fit of series `k` of a `batch`."""
        return cls(
            model=batch.model,
            rows=take(batch.rows, (k, None)),
            working=batch.working[k],
            **result_fields(BatchFit.__getitem__(batch, k)),
        )

    def __getstate__(self) -> dict[str, object]:
        """The regimes go into a pickle too, since a user's density may not run where it opens."""
        with suppress(InputError):
            self.decoding.path  # noqa: B018  (which fills its cache)
        return super().__getstate__()

    @cached_property
    def decoding(self) -> Decoding:
        """The regimes, shifts and residuals of the fitted data, as a `Decoding`."""
        return Decoding(self.model.likelihood, self.working.estimates, self.rows)

    @property
    def years(self) -> Ints:
        """The time of every step from the first with data to the last, as a (step,) array."""
        return self.decoding.years

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each regime's probability given all the data, with a row a step and a column a regime."""
        return self.decoding.probabilities

    @property
    def filtered(self) -> pd.DataFrame:
        """As `probabilities`, but given only the data up to and including each step."""
        return self.decoding.filtered

    @property
    def path(self) -> pd.Series:
        """The most probable sequence of regimes (Viterbi's) by time step, counted from 1."""
        return self.decoding.path

    @property
    def shifts(self) -> list[int]:
        """The time at which each new regime begins along `path`."""
        return self.decoding.shifts

    def shift_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """An interval at this `level` for each shift's time, as in `Decoding.shift_intervals`."""
        return self.decoding.shift_intervals(level)

    def residuals(self) -> pd.DataFrame:
        """Two kinds of residual for each observation, as in `Decoding.residuals`."""
        return self.decoding.residuals()

    def residual_checks(self) -> ResidualChecks:
        """Test whether the quantile residuals are independent and normal."""
        return self.decoding.residual_checks()

    def decode(self, data: object) -> Decoding:
        """Find the regimes of new or longer data under these estimates, without fitting again.

        Args:
            data: Data in the form that the model's `fit` takes. They must not begin before the
                fitted data do.

        Returns:
            Their regime probabilities, shifts and residuals.
        """
        rows = self.model.rows_of(data, like=self.rows)
        return Decoding(self.model.likelihood, self.working.estimates, rows)

    def predict(
        self, name: str, data: Any = None, *, groups: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """A parameter that follows a formula, with errors that cover the random effects too.

        Args:
            name: The parameter, as in `formulas`. With `drift`, it is `recruits_at_median` or
                `mean_size`.
            data: A data frame of the columns that the formula reads. By default they are those of
                the fitted steps.
            groups: If false, the effects by group are 0, and their columns are not needed.
            level: The confidence level.

        Returns:
            The `estimate`, `se`, `lower` and `upper`. The index is the data's, and then the
            `regime`, or `from` and `to`.
        """
        likelihood, index = self.model.likelihood, self.decoding.index
        one = choice("parameter with a formula", name, {f.name: f for f in likelihood.formulas})
        if data is None:
            kept = {name: given(name) for name in self.model.chain.covariates}
            keys = kept | {name: cells(name) for name in one.terms.reads}
            data = pd.DataFrame({k: self.rows[v][0, : len(index)] for k, v in keys.items()}, index)
        return predicted(likelihood, one, self.working, self.rows, as_frame(data), groups, level)

    @property
    def effects(self) -> dict[str, pd.DataFrame]:
        """The formulas' effects by group at their mode, on the link's scale, with a row a level."""
        each = (one.effects(self.working.estimates) for one in self.model.likelihood.formulas)
        return {name: frame for found in each for name, frame in found.items()}

    def check_laplace(
        self, *, nodes: int | None = None, draws: int | None = None, seed: int = defaults.SEED
    ) -> LaplaceCheck:
        return self.working.check_laplace(nodes=nodes, draws=draws, seed=seed)

    def bootstrap_intervals(
        self, replicates: int = 999, level: float = 0.95, *, seed: int = defaults.SEED
    ) -> pd.DataFrame:
        """Percentile intervals from a parametric bootstrap. They carry the estimates' bias.

        The regimes' own parameters are refitted on series that follow paths drawn given the data.
        The chain's are refitted on series that follow fresh paths which visit every regime.

        Args:
            replicates: The number of series of each kind, from 20 to 100,000.
            level: The confidence level.
            seed: The seed of the simulations and of their starts.

        Returns:
            A row for each element of the estimates, with the `estimate`, its `lower` and `upper`
            limits, and the number of `replicates` that could be used.
        """
        return bootstrap_intervals(self.model, self, self.decoding, replicates, level, seed)

    def simulated_rows(
        self, replicates: range, seed: int, rows: Rows | None = None, paths: Ints | None = None
    ) -> tuple[Rows, Ints]:
        """New series as padded arrays, and their (replicate, step) paths of regimes.

        Args:
            replicates: The numbers of the replicates to draw.
            seed: The seed of the random numbers.
            rows: The series whose times, gaps and covariates they have. By default it is the fitted
                one.
            paths: The (replicate, step) regimes to follow, from 0. By default they are drawn.
        """
        return simulated_rows(self.decoding, replicates, seed, rows, paths)

    @property
    def durations(self) -> Floats:
        """The (regime,) mean sojourn time in steps, which is inf if a regime is never left."""
        return self.estimates["duration"] if self.regimes > 1 else np.array([np.inf])

    @cached_property
    def exact_years(self) -> tuple[int, int] | None:
        """The first and last of a long span of years that some optimum fits without error.

        It is None if there is no such span. Such years are usually the output of an assessment
        model's own curve.
        """
        optima = self.working.elements.split(self.working.found.values)
        collapsed = self.model.emission.collapsed(optima)
        if not collapsed.any():
            return None
        best = int(collapsed.any(1).argmax())
        path = decode(self.model.likelihood, take(optima, (best, None)), self.rows)[0].path[0]

        seen = np.flatnonzero(self.rows["observed"][0])
        runs = np.split(seen, np.flatnonzero(np.diff(path[seen])) + 1)
        exact_runs = [run for run in runs if collapsed[best, path[run[0]]]]
        longest = max(exact_runs, key=len, default=seen[:0])
        if len(longest) < min(_LONG_RUN, len(seen)):
            return None
        return int(self.years[longest[0]]), int(self.years[longest[-1]])

    @property
    def _worth_a_profile(self) -> list[str]:
        return [name for name in self.elements.shapes if name != "initial"]  # it rests on one year

    def _curve_limits(
        self, log_curve: Callable[[Named, Named], Numbers], at: Floats, name: str, level: float
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Wald limits of a function of the working parameters, the constants and `at`."""
        data = constants(self.rows) | {"at": at[None]}
        curves = self.working.as_batch().derive(log_curve, data)
        lower, upper = curves.intervals(level)["value"]
        return by_regime(lower[0], at, name), by_regime(upper[0], at, name)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegimeBatch(_OfRegimeModel, BatchFit):
    """Many series' fits of one regime model, as a model's `fit_batch` returns them.

    It is a `BatchFit`. Each of its `estimates` is that of a single fit with a first axis for the
    series, and `aicc`, `bic`, `n_years` and `n_observations` are (series,) arrays. `batch[k]` is
    series k as a single fit, with its shifts, residuals and forecasts.

    Attributes:
        model: The model that was fitted.
        rows: The data, as the engine took them.
        working: The same fits on the optimiser's scale.
    """

    working: BatchFit

    @classmethod
    def of(cls, model: RegimeModel, rows: Rows, working: BatchFit) -> Self:
        """The batch in the user's units, from `working = model.search(rows)`."""
        reported = model.reported(working, rows)
        return cls(model=model, rows=rows, working=working, **result_fields(reported))

    @property
    def probabilities(self) -> Floats:
        """The (series, step, regime) probabilities of the regimes, given all the data."""
        return self._decoded.smoothed

    @property
    def path(self) -> Ints:
        """The most probable (series, step) sequences of regimes, counted from 0."""
        return self._decoded.path

    def __getitem__(self, k: int) -> RegimeFit:
        assert issubclass(self.model.fit_type, RegimeFit)
        return self.model.fit_type.from_batch(self, k)

    @cached_property
    def _decoded(self) -> Decoded:
        return decode(self.model.likelihood, self.working.estimates, self.rows)[0]
