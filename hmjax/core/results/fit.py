"""What a fit returns: a `Fit`, or a `BatchFit` whose arrays have a row for each fit.

Each of the two makes the other, so they share a module. Derived quantities, profiles, residuals and
checks are computed in the modules beside it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.backend.parallel import select_rows
from hmjax.core.objective.data import static
from hmjax.core.objective.indexing import is_built_in
from hmjax.core.objective.likelihood import without_priors
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.optima import Solution
from hmjax.core.optimise.status import Status
from hmjax.core.results import integrating, random_effects
from hmjax.core.results.consistency import Consistency, Simulator, check_consistency
from hmjax.core.results.delta import Bounds, Quantities
from hmjax.core.results.deriving import derived
from hmjax.core.results.estimates import Optimum, Result
from hmjax.core.results.integrating import LaplaceCheck
from hmjax.core.results.origin import Origin
from hmjax.core.results.profile import Limits, profile_limits
from hmjax.core.results.quantile_residuals import quantile_residuals
from hmjax.core.results.random_effects import JointPrecision
from hmjax.core.results.residuals import one_step_residuals
from hmjax.errors import InputError

_COMMON = ("n_parameters", "elements", "is_random", "_restricted", "_reml", "_has_priors")
"""The fields that all the fits of a batch share."""
_BY_FIT = [one.name for one in fields(Result) if one.name not in (*_COMMON, "found", "origin")]
"""The fields that have a row for each fit of a batch."""
_DRAWING_STRIDE = 0.4
"""In standard errors, between the points of a profile that is to be drawn."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """The maximum of a likelihood for one data set: estimates, standard errors and a status.

    `hmjax.fit` returns one. It holds what TMB spreads over the results of `MakeADFun`, `nlminb` and
    `sdreport`. Everything is on the parameters' natural scale. Tables have a row for each
    *element*, which is one number of a parameter, labelled as in `sd` or `b[1]`.

    - Did it work? Read `status` first. `message` adds the parameters concerned and a remedy. These
      replace `opt$convergence` and `pdHess`.
    - What are the estimates? `estimates`, `se` and `intervals()` give them by name, `table()` is
      `summary(sdreport(obj))`, and `covariance` is `cov.fixed`.
    - What of other quantities? `derive(function)` is `ADREPORT`, with bias correction if you ask.
    - Is the likelihood far from quadratic? `profile()` and `profile_intervals()` are `tmbprofile`
      and its `confint`. `optima` lists where the different starts ended.
    - Does the model fit? `one_step_residuals()` is `oneStepPredict`, and `check_consistency()` is
      `checkConsistency`. `aic`, `aicc`, `bic` and `likelihood_ratio_test` compare it with others.
    - Are there random effects? They are in `estimates` and `se` too. `joint_precision` covers them,
      `check_laplace()` tests the approximation, and `integrated()` improves on it.

    A fit cannot be changed. It keeps its likelihood and a copy of its data, but its pickle keeps
    only the numbers. So a fit that was pickled or copied has no profiles, residuals or checks, and
    no errors for new quantities of random effects.

    Attributes:
        nll: The negative log-likelihood at the estimates, less any log priors. With random effects
            it is the marginal one, by the Laplace approximation. It is NaN if the fit failed.
        status: How the search ended, as a `Status`.
        steps: The number of likelihood evaluations that the best start took.
        n_parameters: The number of values that were searched for. It leaves out
            fixed values and random effects, and counts a shared value once.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> fit = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        >>> print(fit.message)
        converged: The gradient is small and the Hessian positive definite.
        >>> print(fit.table().round(2))
            estimate    se  lower  upper
        mu      3.26  0.26   2.75   3.76
        sd      1.82  0.18   1.50   2.22

        The coefficient of variation, with its error by the delta method:

        >>> derived = fit.derive(lambda p: {"cv": p["sd"] / p["mu"]})
        >>> print(derived.estimates["cv"].round(2), derived.se["cv"].round(2))
        0.56 0.07
    """

    nll: float
    status: Status
    steps: int
    trouble: str

    @property
    def is_maximum(self) -> bool:
        """Whether the search ended at a proper maximum, so that `nll` can be compared."""
        return self.status.is_maximum

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The labels of the elements that lie on a bound, such as `initial[0]`."""
        return self.elements.named(self.at_bound)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The labels of the elements whose values the data leave arbitrary."""
        return self.elements.named(self._in_flat & ~self._is_effect)

    @property
    def message(self) -> str:
        """The status in words, with the parameters that it concerns and its remedy."""
        concerned = {Status.BOUNDARY: self.on_bound, Status.UNIDENTIFIED: self.unidentified}
        names = concerned.get(self.status, ())
        which = f" ({', '.join(names)})" if names else ""
        return f"{self.status}{which}: {self.trouble or self.status.remedy}"

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, as a square table with a row for each element.

        It is on the natural scale, and leaves out all that is integrated out, as TMB's `cov.fixed`
        does. For the fixed effects `b` of REML, take `derive(lambda p: {"b": p["b"]}).covariance`.
        A row and a column are NaN where the standard error is.
        """
        shown = np.flatnonzero(~self.is_random)
        has_no_error = np.isnan(self._errors)[:, None]
        root = np.where(has_no_error, np.nan, self.root * ~self.flat)[shown]
        matrix = root @ root.T
        if len(on_effects := np.flatnonzero(self.scatter[shown] > 0)):
            from_effects = random_effects.conditional_covariance(
                self._origin, self.elements, on_effects
            )
            # Corrected errors keep the correlations at the mode.
            scale = np.sqrt(self.scatter[shown][on_effects] / np.diag(from_effects))
            matrix[np.ix_(on_effects, on_effects)] += scale * from_effects * scale[:, None]
        return pd.DataFrame(matrix, self._labels(shown), self._labels(shown))

    @property
    def joint_precision(self) -> JointPrecision:
        """The sparse inverse covariance of all that was estimated, random effects included.

        This is TMB's `jointPrecision`, as a `JointPrecision` with a `matrix` and its `labels`. It
        leaves out elements that are fixed, on a bound, or set by the other elements.

        Raises:
            InputError: If the fit is derived, or its status is neither `converged` nor `boundary`.
        """
        origin = self._origin
        if origin.derivation.steps or not self.status.has_estimates:
            raise InputError(
                "A joint precision needs a converged fit of the parameters themselves."
            )
        return random_effects.joint_precision(origin, self.root, self._errors)

    @property
    def optima(self) -> tuple[Optimum, ...]:
        """The distinct points at which the starts ended, each as an `Optimum`, lowest nll first.

        Ends within 0.001 in nll count as one. Each has a `status` of its own, since a search can
        also come to rest on a saddle.
        """
        found, optima = self.found, []
        for k, status in enumerate(self._statuses_of_optima):
            optimum = Optimum(
                nll=float(found.nll[k]),
                starts=int(found.starts[k]),
                degenerate=bool(found.degenerate[k]),
                estimates=self.elements.as_written(found.values[k]),
            )
            optimum.status = status
            optima.append(optimum)
        return tuple(optima)

    @cached_property
    def _statuses_of_optima(self) -> list[Status | None]:
        """The status of each of `optima`. All but the fit's own need a Hessian, taken on demand."""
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
        """The estimates with their standard errors and Wald limits, random effects included.

        Args:
            level: The confidence level of the limits, between 0 and 1.

        Returns:
            A row for each element, and the columns `estimate`, `se`, `lower` and `upper`.
        """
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

        This is TMB's `ADREPORT`, but it is asked for after the fit.

        Args:
            function: `function(p)` or `function(p, data)`, written with `jax.numpy`, with the same
                arguments as the likelihood. A second argument that has a default keeps it. It
                returns a dict of arrays, or one array, which is then named `value`.
            bounds: A dict from a quantity's name to its range `(lower, upper)`, for those that have
                one. Its intervals are then taken on a log or logit scale, and stay in that range.
            bias_correct: Estimate each quantity by its mean over the random effects, by the epsilon
                method, and not by its value at their mode. The error stays that at the mode.
            correct_errors: With `bias_correct`, also give the error of that mean. It costs a
                Hessian with a column for each element of the quantities.

        Returns:
            A fit with the same `nll` and `status`, whose `estimates`, `se`, `table()`, `covariance`
            and profiles are those of the quantities.
        """
        batch = self.as_batch().derive(
            function, bounds=bounds, bias_correct=bias_correct, correct_errors=correct_errors
        )
        return batch[0]

    def profile_intervals(
        self, names: Iterable[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Confidence limits from the profile likelihood.

        They take many more fits than Wald limits do, and do not assume a quadratic likelihood.

        Args:
            names: The parameters to profile, or the quantities of a derived fit, or single elements
                such as `b[0]`. By default they are all that do not depend on random effects, since
                those that do have no profile.
            level: The confidence level, between 0 and 1.

        Returns:
            A row for each element, and the columns `estimate`, `lower`, `upper`, `lower_open` and
            `upper_open`. An end is open if the data set no limit on that side, and it is then the
            end of the element's range. A limit is NaN if the fit is no maximum, or if the profile
            could not be followed.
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
        """Points on the profile likelihood of each element, close enough to draw as a curve.

        Args:
            names: The parameters or quantities to profile, as for `profile_intervals`.
            level: The confidence level out to whose limits each curve is followed.

        Returns:
            A row for each point, with the element's label as `name`, its `value`, and the least
            `nll` that the other parameters can reach there. Each curve is sorted by value.
        """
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
        """The residual of each observation from its forecast by those before it.

        This is TMB's `oneStepPredict`. The residuals are independent and standard normal if the
        model is right. An array of several axes is taken row by row.

        Normal observations need only `name`, provided that their variance does not depend on the
        random effects. All others need both `keep` and `support`.

        Args:
            name: The key of the observations in the data. Leave it out if the data are one array.
            keep: The key of an array of ones in the data, with the observations' shape. The
                likelihood must multiply each observation's log density by its entry.
            support: The values that an observation can take. It is `"counts"`, `"real"`, or
                `"positive"`, which allows a mass at 0.
            seed: The seed of the random numbers that spread the residual of a count, or of a 0,
                over that value's own probability.

        Returns:
            An array with the shape of the observations. It is NaN for one that is missing, or that
            nothing before it can forecast.

        Raises:
            InputError: If the fit is no maximum, or the observations are not normal and `keep` or
                `support` is missing.
        """
        if keep is None and support is None:
            return one_step_residuals(self._origin_at_maximum(), name)
        if keep is None or support is None:
            raise InputError("For observations that are not normal, give both keep and support.")
        return quantile_residuals(self._origin_at_maximum(), name, keep, support, seed)

    def check_laplace(
        self, *, nodes: int | None = None, draws: int | None = None, seed: int = defaults.SEED
    ) -> LaplaceCheck:
        """Compare the Laplace approximation at the estimates with a closer integral.

        Random effects fall into groups that share no term of the likelihood. By default the
        integral is by quadrature if no group has more than three effects, and otherwise by
        importance sampling with up to 2,000 draws. Give `nodes` or `draws` to choose, but not both.

        Args:
            nodes: Use adaptive Gauss-Hermite quadrature, with so many nodes for each effect.
            draws: Use importance sampling, with so many draws from the approximation.
            seed: The seed of those draws.

        Returns:
            A `LaplaceCheck`. If its `nll` is far from its `laplace`, see whether `integrated`
            changes the estimates.

        Raises:
            InputError: If the fit has no random effects, is no maximum, or is derived.
        """
        return integrating.check_laplace(self._origin_of_parameters(), nodes, draws, seed)

    def integrated(
        self, *, nodes: int | None = None, draws: int | None = None, seed: int = defaults.SEED
    ) -> "Fit":
        """Fit the other parameters again, with a closer integral over the random effects.

        Args:
            nodes: The number of quadrature nodes for each effect, as for `check_laplace`.
            draws: The number of draws for importance sampling, as for `check_laplace`.
            seed: The seed of those draws.

        Returns:
            A fit with no estimates of the effects. Nested parameters come back under flat names,
            such as `noise.sd`.

        Raises:
            InputError: As for `check_laplace`, if a few draws take all the weight, or if the
                estimates do not settle.
        """
        found = integrating.integrated(self._origin_of_parameters(), nodes, draws, seed)
        kept = {name: getattr(self, name) for name in ("_restricted", "_has_priors")}
        fit = batch_of(*found)[0]
        origin = replace(fit._origin, users_data=self._origin.users_data)
        return replace(fit, origin=origin, _complete_rows=self.n_observations, **kept)

    def check_consistency(
        self, simulate: Simulator, replicates: int = 200, *, seed: int = defaults.SEED
    ) -> Consistency:
        """Test whether the score has mean zero on data that are simulated from the estimates.

        This is TMB's `checkConsistency`. The mean is not zero if the simulator and the likelihood
        describe different models, or if the Laplace approximation is biased. Priors are left out.

        Args:
            simulate: `simulate(p, random)`, which gets the estimates and a NumPy generator. It
                draws new random effects, and returns one data set as the likelihood takes it.
            replicates: The number of data sets to simulate. None of them is fitted.
            seed: The seed of the generators.

        Returns:
            A `Consistency`, which is true if the test passes, and gives each parameter's bias.

        Raises:
            InputError: If the fit is no maximum or is derived, or too few data sets have a finite
                score.
        """
        origin = self._origin_of_parameters()
        return check_consistency(origin, self._errors, simulate, replicates, seed)

    def as_batch(self) -> "BatchFit":
        """This fit as a `BatchFit` of length 1, for code that takes batches."""
        one_row: dict[str, Any] = {name: np.asarray(getattr(self, name))[None] for name in _BY_FIT}
        one_row["status"] = np.array([self.status], object)
        one_row["trouble"] = np.array([self.trouble], object)
        common = {name: getattr(self, name) for name in _COMMON}
        return BatchFit(found=self.found, origin=self.origin, **common, **one_row)

    @property
    def _worth_a_profile(self) -> list[str]:
        """The names that are profiled by default, which do not depend on random effects."""
        return [name for name, span in self.elements.slices.items() if not self.scatter[span].any()]

    def _profiled(
        self, names: Iterable[str] | None, level: float, stride: float
    ) -> tuple[Ints, Limits]:
        """The places of the elements of `names`, and their limits as a batch of one fit."""
        elements = self._places_to_profile(self._worth_a_profile if names is None else names)
        return elements, profile_limits(
            self.as_batch(), self._origin, elements, self._logarithms, level, stride
        )

    def _origin_at_maximum(self) -> Origin:
        if not self.status.is_maximum:
            raise InputError(f"That needs a maximum, and the fit is {self.message}")
        return self._origin

    def _origin_of_parameters(self) -> Origin:
        """The likelihood and the data, if this is a maximum in the parameters as declared."""
        if self._origin_at_maximum().derivation.steps:
            raise InputError("Check the fit itself, and not one derived from it.")
        return self._origin

    def _labels(self, elements: Ints) -> list[str]:
        return [self.elements.labels[element] for element in elements]

    def _parts(self) -> list[object]:
        counts = f"{self.n_parameters} parameters"
        if self._restricted:
            counts += f", {self._restricted} fixed effects by REML"
        if self._is_effect.any():
            counts += f", {self._is_effect.sum():,} random effects"
        nll = f"{self.nll:.4f}" if abs(self.nll) < 1e12 else f"{self.nll:.4g}"
        return [f"nll {nll}, {counts}", self.message, self.table()[~self._is_effect]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchFit(Result):
    """Many fits of one likelihood, each to its own data set, as `hmjax.fit_batch` returns them.

    The arrays of `estimates`, `se` and `intervals()` have one more axis than those of a `Fit`,
    first, which runs over the fits. `len(batch)` counts the fits, `batch[k]` is one of them as a
    `Fit` with all its methods, and a loop over the batch gives each in turn.

    Fits that reached no maximum keep their rows, so select by `is_maximum` before you summarise.

    Attributes:
        nll: (fit,) negative log-likelihoods at the estimates, NaN where a fit failed.
        status: (fit,) array of `Status`, which can be compared with text such as `"converged"`.
        steps: (fit,) numbers of likelihood evaluations that the best start took.
        n_parameters: The number of values that each fit estimated, as in `Fit`.

    Example:
        How often do the 95% intervals of the mean hold its true value?

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=(20, 50))  # 20 data sets
        >>> batch = hmjax.fit_batch(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        >>> lower, upper = batch.intervals(0.95)["mu"]
        >>> covers = (lower < 3.0) & (3.0 < upper)
        >>> print(covers[batch.is_maximum].mean())
        0.95
        >>> print(batch[0].status, batch[0].estimates["mu"].round(2))
        converged 3.26
    """

    def __len__(self) -> int:
        return len(self.nll)

    def __iter__(self) -> Iterator[Fit]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, k: int) -> Fit:
        k = range(len(self))[k]
        first, stop = np.searchsorted(self.found.series, [k, k + 1])
        optima = select_rows(self.found, slice(first, stop))
        own = {name: a[k] if np.ndim(a := getattr(self, name)) else a for name in _BY_FIT}
        own |= {"nll": float(own["nll"]), "steps": int(own["steps"])}
        return Fit(
            found=optima._replace(series=optima.series - k),
            origin=self.origin if self.origin is None or len(self) == 1 else self.origin.only(k),
            **{name: getattr(self, name) for name in _COMMON},
            **own,
        )

    @property
    def is_maximum(self) -> Bools:
        """Whether each search ended at a proper maximum, as a (fit,) array of truth values."""
        return np.array([status.is_maximum for status in self.status])

    def counts(self) -> dict[Status, int]:
        """The number of fits that ended with each status, for the statuses that occur."""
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
        """The same fits in terms of other quantities, with errors by the delta method.

        Args:
            function: `function(p)` or `function(p, data)`, written for one fit as in `Fit.derive`.
            data: Arrays whose first axis runs over the fits, to give the function in place of the
                data that were fitted.
            bounds: A dict from a quantity's name to its range `(lower, upper)`, for its intervals.
            bias_correct: Estimate each quantity by its mean over the random effects.
            correct_errors: With `bias_correct`, also give the error of that mean.

        Returns:
            A batch with the same `nll` and `status`, whose estimates and errors are those of the
            quantities.
        """
        return derived(self, function, data, bounds or {}, bias_correct, correct_errors)

    def profile_intervals(self, names: Iterable[str], level: float = 0.95) -> Limits:
        """Confidence limits from the profile likelihood, for all the fits at once.

        Args:
            names: The parameters to profile, or the quantities of a derived batch. None of them may
                depend on random effects.
            level: The confidence level, between 0 and 1.

        Returns:
            `Limits`, whose arrays are (fit, element, side). The elements are those of `names` in
            order, with each array flattened by rows.
        """
        elements = self._places_to_profile(names)
        return profile_limits(self, self._origin, elements, self._logarithms, level)

    def _parts(self) -> list[object]:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts().items())
        return [f"{len(self)} fits: {counts}"]


def batch_of(problem: Problem, solution: Solution) -> BatchFit:
    """What the search found for `problem`, as the user gets it."""
    layout, found = problem.layout, solution.found
    is_random = layout.effect >= 0
    scatter = np.zeros(found.values.shape)
    scatter[:, is_random] = found.effect_variance[:, layout.effect[is_random]]
    return BatchFit(
        nll=solution.nll,
        status=solution.status,
        steps=solution.steps,
        n_parameters=layout.size,
        elements=layout.elements,
        values=found.values,
        at_bound=found.at_bound,
        root=found.factor,
        flat=found.flat,
        found=solution.optima,
        scatter=scatter,
        is_random=is_random,
        trouble=solution.message,
        _complete_rows=np.broadcast_to(problem.observations, problem.count),
        _restricted=layout.n_restricted,
        _reml=layout.reml,
        _has_priors=without_priors(problem.likelihood) is not problem.likelihood,
        origin=Origin(problem, found.points, found.effect_variance, users_data=_users(problem)),
    )


def _users(problem: Problem) -> Tree:
    """`Origin.users_data`."""
    if is_built_in(without_priors(problem.likelihood).nll):
        return None
    return static(None) if problem.data is None else problem.data


def result_fields(result: Result) -> dict[str, Any]:
    """The fields that all results have, to build a model's own kind of result from."""
    return {field.name: getattr(result, field.name) for field in fields(Result)}
