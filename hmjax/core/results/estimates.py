"""What one fit and a batch have in common: estimates, their errors and Wald limits."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from hmjax.core.arrays import Bools, Floats, Ints, Numbers, Tree
from hmjax.core.optimise.diagnostics import moves_along_flat
from hmjax.core.optimise.optima import Optima
from hmjax.core.optimise.status import Status
from hmjax.core.parameters.elements import Elements, nested
from hmjax.core.results.criteria import Criteria, aicc, bic
from hmjax.core.results.origin import Origin
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level, warn


class _Optimum(NamedTuple):
    """The fields of `Optimum` that it has as a tuple."""

    nll: float
    starts: int
    degenerate: bool
    estimates: Tree


class Optimum(_Optimum):
    """One of the distinct points at which a fit's searches stopped, as `Fit.optima` lists them.

    It unpacks as a tuple of its first four attributes.

    Attributes:
        nll: The negative log-likelihood there.
        starts: How many of the searches ended there.
        degenerate: Whether the model counts it as no proper optimum, to be chosen only as a last
            resort.
        estimates: The parameters there, shaped like `Fit.estimates`.
        status: A `Status`, which says whether it is a maximum, or a saddle or a slope on which a
            search came to rest. It is None in a fit that an earlier release stored.
    """

    status: Status | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Shown):
    """The fields of `Fit` and `BatchFit`. A batch's have one more axis, first, for the fit.

    An *element* is one number of one named quantity, such as `b[1]`.

    Attributes:
        nll: The negative log-likelihood at the estimates.
        status: How the search ended.
        steps: The likelihood evaluations that the winning start took.
        n_parameters: The number of values that were free to move, random effects apart.
        elements: The name, label and bounds of each element, in the order of `values`.
        values: (element,) estimates, on the natural scale.
        at_bound: (element,), whether each lies on a bound.
        root: (element, column), a square root of the covariance. Over the columns that are not
            `flat`, `root @ root.T` is the covariance.
        flat: (column,), whether the likelihood stays the same along that column of `root`.
        found: The distinct optima at which the searches ended.
        scatter: (element,), the variance that random effects add, given the other parameters.
        is_random: (element,), whether each is integrated out, as a random effect or by REML. A
            batch's has no further axis.
        trouble: Words that take the place of the status's remedy in the message. Usually empty.
        origin: The likelihood and the data. None in a result that was pickled or copied.
    """

    nll: Numbers
    status: Numbers
    steps: Numbers
    n_parameters: int
    elements: Elements
    values: Floats
    at_bound: Bools
    root: Floats
    flat: Bools
    found: Optima
    scatter: Floats
    is_random: Bools
    trouble: Numbers
    origin: Origin | None
    # Released pickles lack the fields below.
    _complete_rows: Numbers = np.nan
    _restricted: int = 0
    """The number of values that REML integrated out."""
    _reml: tuple[str, ...] = ()
    """The names of their parameters."""
    _has_priors: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(array := getattr(self, field.name), np.ndarray):
                array.flags.writeable = False

    def __getstate__(self) -> dict[str, object]:
        """A pickle keeps the numbers, and not the likelihood or its data."""
        return vars(self) | {"origin": None}

    @property
    def estimates(self) -> Tree:
        """The estimate of each parameter by name, in its own shape and on its natural scale.

        Random effects are at their mode. If the parameters were a pytree, this is one of the same
        structure. In a batch each array has one more axis, first, for the fit.
        """
        return self.elements.as_written(self.values)

    @property
    def se(self) -> Tree:
        """The standard errors on the natural scale, shaped like `estimates`.

        An error is 0 for a fixed value. It is NaN for a value that is on a bound or unidentified,
        and for all if the search reached no maximum. The errors of random effects include the
        uncertainty of the other parameters.
        """
        return self.elements.as_written(self._errors)

    def intervals(self, level: float = 0.95) -> Tree:
        """Wald confidence limits of each parameter.

        Those of a bounded value are taken on a log or logit scale, so that they stay in its range.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            By name, a pair `(lower, upper)`, each shaped like the estimate. They are NaN where the
            standard error is.
        """
        lower, upper = (self.elements.split(limit) for limit in self._limits(level))
        return nested(self.elements.nest, {name: (lower[name], upper[name]) for name in lower})

    @property
    def n_observations(self) -> Numbers:
        """The sample size of `aicc` and `bic`: the rows with no NaN in the data that `nll` reads.

        It is NaN unless those are a vector, or arrays of one length with a vector among them.
        """
        return self._complete_rows

    @property
    def aic(self) -> Numbers:
        """Akaike's information criterion, as in `criteria`. Lower is better."""
        return self.criteria(np.nan).aic

    @property
    def aicc(self) -> Numbers:
        """Akaike's criterion for small samples, as in `criteria`."""
        return self.criteria().aicc

    @property
    def bic(self) -> Numbers:
        """The Bayesian information criterion, as in `criteria`."""
        return self.criteria().bic

    def criteria(self, observations: Numbers = None) -> Criteria:
        """AIC, AICc and BIC. They count the parameters that REML integrates out, as lme4 does.

        Args:
            observations: The sample size, if it is not `n_observations`.
        """
        if observations is None and np.isnan(observations := self.n_observations).any():
            unknown = "the data are not one table, so give their number: fit.criteria(observations)"
            warn("AICc and BIC need the observations", [unknown])
        warn("Information criteria", ["this nll includes log priors."] * self._has_priors)
        given = self.nll, self.n_parameters + self._restricted, observations
        return Criteria(2 * (given[0] + given[1]), aicc(*given), bic(*given))

    @property
    def _origin(self) -> Origin:
        """The likelihood and the data, for a question that cannot be answered without them."""
        if self.origin is None:
            raise InputError("A result that was pickled or copied has no likelihood. Fit it again.")
        return self.origin

    @property
    def _is_effect(self) -> Bools:
        """(element,), whether each is a random effect. The fixed effects of REML are not."""
        is_effect = self.is_random.copy()
        for name in self.elements.slices.keys() & self._reml:
            is_effect[self.elements.slices[name]] = False
        return is_effect

    def _places_to_profile(self, names: Iterable[str]) -> Ints:
        places = self.elements.places(names)
        for place in places[(self.is_random & ~self._is_effect)[places]][:1]:
            label = self.elements.labels[place]
            raise InputError(f"REML integrates {label} out, so it has no profile. Leave out reml.")
        return places

    @property
    def _logarithms(self) -> frozenset[str]:
        """Unbounded quantities that are the logarithms of something."""
        return frozenset()

    # Released pickles hold the cached values below, so each keeps its name and meaning.

    @cached_property
    @np.errstate(all="ignore")
    def _variances(self) -> tuple[Floats, Floats]:
        """Variance of each estimate in the null space, and in its complement."""
        flat_and_rest = np.stack([self.flat, ~self.flat], -1).astype(float)
        sums = self.root**2 @ flat_and_rest
        return sums[..., 0], sums[..., 1] + self.scatter

    @cached_property
    @np.errstate(all="ignore")
    def _in_flat(self) -> Bools:
        """Which elements move along a flat direction."""
        return moves_along_flat(*self._variances)

    @cached_property
    @np.errstate(all="ignore")
    def _errors(self) -> Floats:
        """(element,) standard errors."""
        _, variance = self._variances
        errors = np.sqrt(variance)
        errors[self.at_bound | self._in_flat | np.isnan(self.values)] = np.nan
        errors.flags.writeable = False
        return errors

    def _limits(self, level: float) -> tuple[Floats, Floats]:
        """The lower and the upper Wald limit of each element."""
        half_width = ndtri(0.5 + checked_level(level) / 2) * self._errors
        return self._moved(-half_width), self._moved(half_width)

    @np.errstate(all="ignore")
    def _moved(self, shift: Floats) -> Floats:
        """The estimates plus `shift`, to first order, on a scale that keeps them in range."""
        lower, upper, values = self.elements.lower, self.elements.upper, self.values
        over, under, width = values - lower, upper - values, upper - lower
        log_odds = logit(over / width) + shift * width / (over * under)
        return np.select(
            [shift == 0, np.isfinite(width), np.isfinite(lower), np.isfinite(upper)],
            [
                values,
                lower + width * expit(log_odds),
                lower + over * np.exp(shift / over),
                upper - under * np.exp(-shift / under),
            ],
            values + shift,
        )
