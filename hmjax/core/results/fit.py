"""What a fit returns: a `Fit`, or a `BatchFit` whose arrays have a row for each fit."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.compute import effort
from hmjax.core.compute.batches import select_rows
from hmjax.core.likelihood.data import as_arrays, batch_size
from hmjax.core.likelihood.problem import Problem
from hmjax.core.results import integrating, random_effects
from hmjax.core.results.consistency import Consistency, Simulator, check_consistency
from hmjax.core.results.delta import Bounds, Delta, Quantities, check_indices_of, on_flat_names
from hmjax.core.results.estimates import Optimum, Result
from hmjax.core.results.integrating import LaplaceCheck
from hmjax.core.results.origin import Origin
from hmjax.core.results.profile import Limits, profile_limits
from hmjax.core.results.quantile_residuals import quantile_residuals
from hmjax.core.results.random_effects import JointPrecision, Means
from hmjax.core.results.residuals import one_step_residuals
from hmjax.core.search.solution import Optima, Solution
from hmjax.core.search.status import Status
from hmjax.errors import InputError

_BY_FIT = ("nll", "status", "steps", "values", "at_bound", "root", "flat", "scatter", "trouble")
"""The fields that have a row for each fit of a batch."""
_COMMON = ("n_parameters", "elements", "is_random")

_DRAWING_STRIDE = 0.4
"""In standard errors, between the points of a profile that is to be drawn."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """A likelihood's maximum for one data set: the estimates, how sure they are, and a status.

    - `estimates`, `se`: by name, arrays of each parameter's shape, on its natural scale.
    - `nll`: the negative log-likelihood there. `n_parameters` counts the free values.
    - `status`: how the search ended. Read it first; `message` adds what to do about it.
    - `table()`, `intervals()`, `covariance`: Wald inference, from the exact Hessian.
    - `profile_intervals()`, `profile()`: inference from the likelihood itself.
    - `derive(function)`: the same fit in terms of other quantities.
    - `optima`: all the distinct points at which its starts ended.

        fit = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        print(fit.status, fit.estimates["mu"], fit.derive(lambda p: p["sd"] / p["mu"]))
    """

    nll: float
    status: Status
    steps: int
    trouble: str

    @property
    def is_maximum(self) -> bool:
        """Whether it can be compared with others by its likelihood."""
        return self.status.is_maximum

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The labels of the elements that lie on a bound, such as `initial[0]`."""
        return self.elements.named(self.at_bound)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The labels of the elements whose values the data leave arbitrary."""
        return self.elements.named(self._in_flat & ~self.is_random)

    @property
    def message(self) -> str:
        """The status, the parameters that it concerns, and its remedy."""
        concerned = {Status.BOUNDARY: self.on_bound, Status.UNIDENTIFIED: self.unidentified}
        names = concerned.get(self.status, ())
        which = f" ({', '.join(names)})" if names else ""
        return f"{self.status}{which}: {self.trouble or self.status.remedy}"

    @property
    def covariance(self) -> pd.DataFrame:
        """(element, element), without the random effects; NaN where the standard error is."""
        shown = np.flatnonzero(~self.is_random)
        has_no_error = np.isnan(self._errors)[:, None]
        root = np.where(has_no_error, np.nan, self.root * ~self.flat)[shown]
        matrix = root @ root.T
        if len(on_effects := np.flatnonzero(self.scatter[shown] > 0)):
            more = random_effects.conditional_covariance(self._origin, self.elements, on_effects)
            # Corrected errors keep the correlations at the mode.
            scale = np.sqrt(self.scatter[shown][on_effects] / np.diag(more))
            matrix[np.ix_(on_effects, on_effects)] += scale * more * scale[:, None]
        return pd.DataFrame(matrix, self._labels(shown), self._labels(shown))

    @property
    def joint_precision(self) -> JointPrecision:
        """The sparse inverse covariance of all that was estimated, random effects included.

        It leaves out what is fixed, on a bound, or set by the other elements.
        """
        origin = self._origin
        if origin.derivation.steps or not self.status.has_estimates:
            raise InputError(
                "A joint precision needs a converged fit of the parameters themselves."
            )
        return random_effects.joint_precision(origin, self.root, self._errors)

    @property
    def optima(self) -> tuple[Optimum, ...]:
        """The distinct optima, told apart by nll, best first. Each has a `status` of its own."""
        found, optima = self.found, []
        for k, status in enumerate(self._statuses_of_optima):
            numbers = float(found.nll[k]), int(found.starts[k]), bool(found.degenerate[k])
            optima.append(Optimum(*numbers, self.elements.as_written(found.values[k])))
            optima[-1].status = status
        return tuple(optima)

    @cached_property
    def _statuses_of_optima(self) -> list[Status | None]:
        """The others' Hessians are taken only if they are asked for."""
        statuses: list[Status | None] = [None] * len(self.found.nll)
        is_the_fit = self.found.nll == self.nll
        if self.origin is not None and not is_the_fit.all():
            statuses[:] = self.origin.statuses_at(self.found)
        return [
            self.status if own else other for own, other in zip(is_the_fit, statuses, strict=True)
        ]

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_statuses_of_optima": self._statuses_of_optima}

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each element: `estimate`, `se`, and the Wald limits `lower` and `upper`."""
        lower, upper = self._limits(level)
        columns = {"estimate": self.values, "se": self._errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.elements.labels)

    def derive(
        self,
        function: Quantities,
        *,
        bounds: Bounds | None = None,
        bias_correct: bool = False,
        correct_errors: bool = False,
    ) -> "Fit":
        """The same fit in terms of other quantities, with errors by the delta method.

        `function(p)` returns a dict of arrays, or one array, which is named `value`. `bounds`
        gives the range of any that have one, for their intervals. With `bias_correct`, an estimate
        is the mean over the random effects, by the epsilon method, and not the value at their mode.
        With `correct_errors` as well, its error is that of this mean, which costs a Hessian.
        """
        how = {"bias_correct": bias_correct, "correct_errors": correct_errors}
        return self.as_batch().derive(function, bounds=bounds, **how)[0]

    def profile_intervals(
        self, names: Iterable[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood limits, with a row for each element of the named quantities.

        The columns are `estimate`, `lower`, `upper`, `lower_open` and `upper_open`. An open end is
        the end of the range: the data set no limit.
        """
        elements, limits = self._profiled(names, level, np.inf)
        (lower, upper), (lower_open, upper_open) = limits.value[0].T, limits.open[0].T
        columns = {
            "estimate": self.values[elements],
            "lower": lower,
            "upper": upper,
            "lower_open": lower_open,
            "upper_open": upper_open,
        }
        return pd.DataFrame(columns, self._labels(elements))

    def profile(self, names: Iterable[str] | None = None, level: float = 0.99) -> pd.DataFrame:
        """Points of each element's profile likelihood, out to `level`: `name`, `value`, `nll`."""
        elements, limits = self._profiled(names, level, _DRAWING_STRIDE)
        curves = []
        for element, visited in zip(elements, limits.points[0], strict=True):
            points = [[self.values[element], self.nll], *visited.reshape(-1, 2)]
            curve = pd.DataFrame(points, columns=["value", "nll"])
            curves.append(curve.dropna().sort_values("value"))
        named = pd.concat(curves, keys=self._labels(elements), names=["name"])
        return named.reset_index("name").reset_index(drop=True)

    def one_step_residuals(
        self,
        name: str | None = None,
        *,
        keep: str | None = None,
        support: str | None = None,
        seed: int = defaults.SEED,
    ) -> Floats:
        """Each observation in `data[name]` against its forecast from those before it.

        They have its shape, and are independent and standard normal if the model is right. An
        array of several axes is taken row by row. One that is missing, or that nothing before it
        can forecast, gets NaN.

        Normal observations need no more. For others, `nll` must multiply each one's log density by
        its entry of `data[keep]`, an array of ones, and `support` is "counts", "positive" (which
        allows a mass at 0) or "real". `seed` spreads a count's residual over its own chance.
        """
        if keep is None and support is None:
            return one_step_residuals(self._origin_at_maximum(), name)
        if keep is None or support is None:
            raise InputError("For observations that are not normal, give both keep and support.")
        return quantile_residuals(self._origin_at_maximum(), name, keep, support, seed)

    def check_laplace(
        self, *, nodes: int | None = None, draws: int | None = None, seed: int = defaults.SEED
    ) -> LaplaceCheck:
        """The nll at the estimates by a closer integral over the random effects.

        `nodes` for each effect asks for adaptive Gauss-Hermite quadrature, and `draws` for
        importance sampling. By default it is quadrature, unless more than three effects meet.
        """
        return integrating.check_laplace(self._origin_of_parameters(), nodes, draws, seed)

    def integrated(
        self, *, nodes: int | None = None, draws: int | None = None, seed: int = defaults.SEED
    ) -> "Fit":
        """The fit of the other parameters, by flat name, with the integral of `check_laplace`."""
        origin = self._origin_of_parameters()
        return batch_of(*integrating.integrated(origin, nodes, draws, seed))[0]

    def check_consistency(
        self, simulate: Simulator, replicates: int = 200, *, seed: int = defaults.SEED
    ) -> Consistency:
        """Is the mean score zero at the estimates, on data simulated from them?

        `simulate(p, random)` draws new random effects, and returns data as `nll` takes them.
        """
        origin = self._origin_of_parameters()
        return check_consistency(origin, self._errors, simulate, replicates, seed)

    def as_batch(self) -> "BatchFit":
        """A batch of this one fit."""
        one_row: dict[str, Any] = {name: np.asarray(getattr(self, name))[None] for name in _BY_FIT}
        one_row["status"] = np.array([self.status], object)
        one_row["trouble"] = np.array([self.trouble], object)
        common = {name: getattr(self, name) for name in _COMMON}
        return BatchFit(found=self.found, origin=self.origin, **common, **one_row)

    @property
    def _worth_a_profile(self) -> list[str]:
        return [name for name, span in self.elements.slices.items() if not self.scatter[span].any()]

    def _profiled(
        self, names: Iterable[str] | None, level: float, stride: float
    ) -> tuple[Ints, Limits]:
        elements = self.elements.places(self._worth_a_profile if names is None else names)
        return elements, profile_limits(
            self.as_batch(), self._origin, elements, self._logarithms, level, stride
        )

    def _origin_at_maximum(self) -> Origin:
        if not self.status.is_maximum:
            raise InputError(f"That needs a maximum, and the fit is {self.message}")
        return self._origin

    def _origin_of_parameters(self) -> Origin:
        if self._origin_at_maximum().derivation.steps:
            raise InputError("Check the fit itself, and not one derived from it.")
        return self._origin

    def _labels(self, elements: Ints) -> list[str]:
        return [self.elements.labels[element] for element in elements]

    def _parts(self) -> list[object]:
        counts = f"{self.n_parameters} parameters"
        if self.is_random.any():
            counts += f", {self.is_random.sum():,} random effects"
        return [f"nll {self.nll:.4f}, {counts}", self.message, self.table()[~self.is_random]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchFit(Result):
    """Many fits of one likelihood, each to its own row of the data.

    `nll`, `status`, and the arrays of `estimates`, `se` and `intervals()` have one more axis than a
    `Fit`'s, first. `batch[k]` is the k-th as a `Fit`, and `counts()` tallies the statuses.

        batch = hmjax.fit_batch(nll, parameters, y)  # y is (fit, observation)
        print(batch.counts(), batch.estimates["mu"][batch.is_maximum].mean())
    """

    def __len__(self) -> int:
        return len(self.nll)

    def __iter__(self) -> Iterator[Fit]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, k: int) -> Fit:
        k = range(len(self))[k]
        first, stop = np.searchsorted(self.found.series, [k, k + 1])
        optima = select_rows(self.found, slice(first, stop))
        own = {name: getattr(self, name)[k] for name in _BY_FIT}
        own |= {"nll": float(own["nll"]), "steps": int(own["steps"])}
        return Fit(
            found=optima._replace(series=optima.series - k),
            origin=None if self.origin is None else self.origin.only(k),
            **{name: getattr(self, name) for name in _COMMON},
            **own,
        )

    @property
    def is_maximum(self) -> Bools:
        """(fit,): which can be compared by their likelihood."""
        return np.array([status.is_maximum for status in self.status])

    def counts(self) -> dict[Status, int]:
        """How many fits ended with each status that occurs."""
        tally: Counter[Status] = Counter(self.status)
        return {status: tally[status] for status in Status if tally[status]}

    def derive(
        self,
        function: Quantities,
        data: Tree = None,
        *,
        bounds: Bounds | None = None,
        bias_correct: bool = False,
        correct_errors: bool = False,
    ) -> Self:
        """As `Fit.derive`, for every fit. With `data`, a row a fit, call `function(p, data)`."""
        if correct_errors and not bias_correct:
            raise InputError("correct_errors is for estimates with bias_correct=True.")
        if data is not None and batch_size(data := as_arrays(data)) != len(self):
            raise InputError(f"data has {batch_size(data)} rows, and there are {len(self)} fits.")
        function = on_flat_names(function, self.elements)
        delta = Delta(function, self.elements, self.n_parameters, data, bounds or {})
        check_indices_of(function, self.elements, self.values, data)
        elements = delta.elements
        values, root, rests_on_bounds = delta(
            self.values, np.arange(len(self)), self.root, self.at_bound
        )

        origin = None if self.origin is None else self.origin.then(function, data)
        found = Means(values, root, self.flat, np.zeros(values.shape))
        if self.scatter.any():
            origin = self._origin.then(function, data)
            found = found._replace(scatter=random_effects.conditional_variance(origin, elements))
            if bias_correct:
                found = random_effects.over_effects(
                    origin, elements, found, with_errors=correct_errors
                )

        # What only values on their bounds determine has no error either.
        at_own_bound = (values == elements.lower) | (values == elements.upper)
        never_varies = (root == 0).all(2) & (found.scatter == 0)
        return replace(
            self,
            elements=elements,
            at_bound=rests_on_bounds & (at_own_bound | never_varies),
            is_random=np.zeros(values.shape[1], bool),
            found=self._derived_optima(delta, values),
            origin=origin,
            **found._asdict(),
        )

    def profile_intervals(self, names: Iterable[str], level: float = 0.95) -> Limits:
        """Profile-likelihood limits of the named quantities' elements, in order."""
        elements = self.elements.places(names)
        return profile_limits(self, self._origin, elements, self._logarithms, level)

    def _derived_optima(self, delta: Delta, at_estimates: Floats) -> Optima:
        optima = self.found
        values = at_estimates[optima.series]
        elsewhere = (optima.values != self.values[optima.series]).any(1)
        if elsewhere.any():
            values[elsewhere] = delta.values(optima.values[elsewhere], optima.series[elsewhere])
        return optima._replace(values=values)

    def _parts(self) -> list[object]:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts().items())
        return [f"{len(self)} fits: {counts}"]


def batch_of(problem: Problem, solution: Solution) -> BatchFit:
    """What the search found for `problem`, as the user gets it."""
    layout = problem.layout
    is_random = layout.effect >= 0
    scatter = np.zeros(solution.values.shape)
    scatter[:, is_random] = solution.effect_variance[:, layout.effect[is_random]]
    return BatchFit(
        nll=solution.nll,
        status=solution.status,
        steps=solution.steps,
        n_parameters=layout.size,
        elements=layout.elements,
        values=solution.values,
        at_bound=solution.at_bound,
        root=solution.root,
        flat=solution.flat,
        found=solution.optima,
        scatter=scatter,
        is_random=is_random,
        trouble=solution.trouble,
        origin=Origin(problem, solution.points, solution.effect_variance, effort=effort.current()),
    )


def result_fields(result: Result) -> dict[str, Any]:
    """The fields that all results have, to build a model's own kind of result from."""
    return {field.name: getattr(result, field.name) for field in fields(Result)}
