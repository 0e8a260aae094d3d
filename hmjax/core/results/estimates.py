"""What one fit and a batch have in common: estimates, their errors and Wald limits."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from hmjax.core.arrays import Bools, Floats, Ints, Numbers
from hmjax.core.parameters.elements import Elements
from hmjax.core.results.origin import Origin
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level


class Optimum(NamedTuple):
    """One of the distinct points at which searches stopped."""

    nll: float
    starts: int
    degenerate: bool
    estimates: dict[str, Numbers]


class Optima(NamedTuple):
    """Every distinct optimum of a batch, a row each, by series and then by nll."""

    series: Ints
    nll: Floats
    starts: Ints
    degenerate: Bools
    values: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Shown):
    nll: Numbers
    """The negative log-likelihood at the estimates."""
    status: Any
    steps: Numbers
    """The likelihood evaluations that the winning start took."""
    n_parameters: int
    elements: Elements
    values: Floats
    at_bound: Bools
    root: Floats
    """(element, column). Over the columns that are not `flat`, root rootᵀ is the covariance."""
    flat: Bools
    found: Optima
    scatter: Floats
    """The variance that random effects add to each element, given the other parameters."""
    is_random: Bools
    trouble: Any
    """What kept the random effects from a mode, in a fit that failed."""
    origin: Origin | None

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(array := getattr(self, field.name), np.ndarray):
                array.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the numbers, and not the likelihood or its data."""
        return vars(self) | {"origin": None}

    @property
    def _origin(self) -> Origin:
        if self.origin is None:
            raise InputError("A result that was pickled or copied has no likelihood. Fit it again.")
        return self.origin

    @property
    def _logarithms(self) -> frozenset[str]:
        """Unbounded quantities that are the logarithms of something."""
        return frozenset()

    @property
    def estimates(self) -> dict[str, Numbers]:
        """Each parameter on its natural scale. Random effects are at their mode."""
        return self.elements.split(self.values)

    @property
    def se(self) -> dict[str, Numbers]:
        """Standard errors: NaN on a bound, where unidentified, or with no maximum; 0 if fixed."""
        return self.elements.split(self._errors)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Numbers, Numbers]]:
        """Wald limits. Bounded values take them on a log or logit scale, and so stay in range."""
        low, high = (self.elements.split(limit) for limit in self._limits(level))
        return {name: (low[name], high[name]) for name in low}

    @cached_property
    @np.errstate(all="ignore")
    def _in_flat(self) -> Bools:
        flat, rest = self._variances
        return flat > 1e-8 * (flat + rest)

    @cached_property
    @np.errstate(all="ignore")
    def _variances(self) -> tuple[Floats, Floats]:
        """Along the flat columns, and along the rest with the scatter."""
        sums = self.root**2 @ np.stack([self.flat, ~self.flat], -1).astype(float)
        return sums[..., 0], sums[..., 1] + self.scatter

    @cached_property
    @np.errstate(all="ignore")
    def _errors(self) -> Floats:
        errors = np.sqrt(self._variances[1])
        errors[self.at_bound | self._in_flat | np.isnan(self.values)] = np.nan
        errors.flags.writeable = False
        return errors

    @np.errstate(all="ignore")
    def _limits(self, level: float) -> list[Floats]:
        lower, upper, values = self.elements.lower, self.elements.upper, self.values
        over, under, width = values - lower, upper - values, upper - lower
        limits = []
        for shift in np.multiply.outer(
            [-1, 1], ndtri(0.5 + checked_level(level) / 2) * self._errors
        ):
            odds = logit(over / width) + shift * width / (over * under)
            limit = np.where(
                np.isfinite(upper), upper - under * np.exp(-shift / under), values + shift
            )
            limit = np.where(np.isfinite(lower), lower + over * np.exp(shift / over), limit)
            limit = np.where(np.isfinite(width), lower + width * expit(odds), limit)
            limits.append(np.where(shift == 0, values, limit))
        return limits
