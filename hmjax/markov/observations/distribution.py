"""The distribution of one column, for residuals, forecasts and plots."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from hmjax.core.arrays import Floats


class ColumnDistribution(ABC):
    """Many at once: each method's argument broadcasts with the parameters."""

    is_whole = False
    """Whether it is of counts or categories."""

    @abstractmethod
    def cdf(self, value: Floats) -> Floats:
        """The probability of at most `value`."""

    @abstractmethod
    def quantile(self, share: float) -> Floats:
        """The inverse of `cdf`."""

    @abstractmethod
    def log_density(self, value: Floats) -> Floats:
        """The log probability, where `value` is a point mass."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """NaN where a mixture's would mean nothing, as for angles."""

    @abstractmethod
    def standardised(self, value: Floats) -> Floats:
        """The distance from the centre, in standard deviations."""

    def atom(self, value: Floats) -> Floats:
        """The probability of exactly `value`."""
        return np.exp(self.log_density(value)) if self.is_whole else np.zeros(np.shape(value))


def from_scipy(family: str, *arguments: Floats, **named: Floats) -> Any:
    """A frozen distribution. `scipy.stats` is slow to import, and a fit does not need it."""
    return getattr(import_module("scipy.stats"), family)(*arguments, **named)


@dataclass(frozen=True)
class OfScipy(ColumnDistribution):
    """A distribution of `scipy.stats`, as `from_scipy` wraps it."""

    frozen: Any
    is_whole: bool = False

    def cdf(self, value: Floats) -> Floats:
        return self.frozen.cdf(value)

    def quantile(self, share: float) -> Floats:
        return self.frozen.ppf(share)

    def log_density(self, value: Floats) -> Floats:
        return self.frozen.logpmf(value) if self.is_whole else self.frozen.logpdf(value)

    @property
    def mean(self) -> Floats:
        return self.frozen.mean()

    @np.errstate(all="ignore")
    def standardised(self, value: Floats) -> Floats:
        return (value - self.mean) / self.frozen.std()
