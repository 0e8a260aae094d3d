"""What a model must say about its observations to get regimes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import FIXED, Parameter
from hmjax.core.results.delta import Bounds
from hmjax.markov.rows import Rows
from hmjax.terms.links import RangeLink


class Predictive(Protocol):
    """The predictive distribution of each observation given those before, in the user's units.

    Arrays broadcast to (step, previous regime, regime).
    """

    @property
    def observed(self) -> Floats:
        """What was seen, or NaN."""

    @property
    def place(self) -> Floats:
        """The probability integral transform of what was observed."""

    @property
    def mean(self) -> Floats:
        """The expected observation."""

    @property
    def steps_at_once(self) -> int:
        """The most steps whose distributions fit in memory."""

    def part(self, steps: slice) -> Self:
        """The same at these time steps alone."""

    def cdf(self, value: Floats) -> Floats:
        """The probability of at most `value`."""

    def quantile(self, share: float) -> Floats:
        """The inverse of `cdf`."""

    def log_density(self, value: Floats) -> Floats:
        """The log density of `value` in the user's units, or its log probability if a count."""

    def standardised(self, value: Floats) -> Floats:
        """The distance from the centre, in standard deviations."""


class Headline(NamedTuple):
    """The words for a shift in `subject`: by a reported `quantity`, which is `phrase`."""

    subject: str
    quantity: str
    phrase: str


class Emission(ABC):
    """The density of one time step's observation, given the regime. Hashable, for jit.

    This is all that a model has to define: fitting, the test, simulation, residuals and forecasts
    follow from it. Its *working* parameters may be on any scale that suits the optimiser, and
    `report` turns them into the quantities that users see.

    Functions of `p` on the host take NumPy arrays of (series, regime), or (regime,) for one series.
    """

    autocorrelated: bool
    """Whether the density depends on the previous step, and so on its regime too."""

    quantity = "Observation"
    """What is observed, for labels."""

    headline = Headline("the regime", "", "")

    starts = 128
    """How many a fit of several regimes gets by default."""

    takes_jax = False
    """Whether `signals`, `guess`, `order` and `collapsed` serve JAX's arrays too, for a GPU."""

    is_built_in = True
    """Whether no data are impossible, and the parameters alone show a collapse."""

    logarithms: frozenset[str] = frozenset()
    """Reported quantities that are the logarithms of something."""

    angles: frozenset[str] = frozenset()
    """Reported quantities that wrap, from π to −π."""

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """The parameters of one regime."""

    @abstractmethod
    def log_density(self, p: Named, data: Named) -> Array:
        """The log density in JAX, from (regime, lane) `p` and (step, 1, lane) data.

        The result is (step, regime, lane), or if autocorrelated (step, before, regime, lane).
        """

    @abstractmethod
    def signals(self, rows: Rows) -> Floats:
        """(series, signal, step) values in which steps of one regime lie close together.

        Starts are cut from them. The first signal should be the best.
        """

    @abstractmethod
    def order(self, p: Named, rows: Rows) -> list[Floats]:
        """(series, regime) keys that sort the regimes, the main one first."""

    @abstractmethod
    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        """New (path, step) observations for one series, along each path with its generator."""

    @abstractmethod
    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        """For one series. The key is None, or the name of each of several things observed."""

    @abstractmethod
    def report(self, p: Named, row: Named) -> dict[str, Array]:
        """The quantities that users see, in JAX, from one series' (regime,) parameters."""

    @abstractmethod
    def report_bounds(self) -> Bounds:
        """The range of each reported quantity that has one."""

    @property
    def earlier(self) -> int:
        """How many regimes before the present one are read."""
        return int(self.autocorrelated)

    def collapsed(self, p: Named) -> Bools:
        """(series, regime): which have no variance left, by their parameters."""
        return np.zeros((len(p[next(iter(self.parameters()))]), 1), bool)

    def collapsed_on(self, p: Named, data: Named, smoothed: Array) -> Array | bool:
        """(regime, lane): the same in JAX, by their (step, regime, case, lane) shares of data."""
        return False

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Guess | None:
        """Quick (series, start, regime) estimates from (series, start, regime, step) weights.

        With None, the optimiser fits each regime to its own steps instead.
        """
        return None

    @property
    def by_regime(self) -> Mapping[str, Parameter]:
        """Those of its parameters that were declared for all the regimes, as (regime, ...)."""
        return {}

    @property
    def fixed(self) -> Mapping[str, Floats]:
        """Its (regime or 1, ...) values that the user holds, with NaN where they are estimated."""
        return {}

    @property
    def links(self) -> Mapping[str, RangeLink]:
        """The link of each reported quantity that can follow a formula."""
        return {}

    def for_starts(self, rows: Rows) -> Rows:
        """The rows, with anything that `signals` and `guess` would otherwise each work out."""
        return rows

    def with_autocorrelation(self) -> Self | None:
        """The same with AR(1) errors, if it can have them."""
        return None

    def for_simulation(self) -> Self:
        """The emission whose fit the regime test simulates from."""
        return self

    def held_in_common(self, shared: frozenset[str]) -> frozenset[str]:
        """The parameters that are the same in every regime, given those that the user named."""
        return shared

    def observations(self, rows: Rows) -> Ints:
        """Each series' sample size, for AICc and BIC."""
        return np.asarray((rows["observed"] > 0).sum(1))


def of_regime(parameter: Parameter, regime: int) -> Parameter:
    """One regime's part of a (regime, ...) declaration."""
    whole = parameter.start, parameter.lower, parameter.upper, parameter.index
    start, lower, upper, index = (np.array(array[regime]) for array in whole)
    index[index != FIXED] = np.unique(index[index != FIXED], return_inverse=True)[1]
    return Parameter(start, lower, upper, index, parameter.sums_to_one)


def weighted(emission: Emission, p: Named, data: Named) -> Array:
    """`emission.log_density` times each step's weight, which is 0 in a gap."""
    weight = data["observed"][:, None] if emission.autocorrelated else data["observed"]
    return emission.log_density(p, data) * weight
