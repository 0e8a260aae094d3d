"""One column's distribution at each step, as residuals and forecasts take it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hmjax.core.arrays import Floats, Ints, Named
from hmjax.markov.observations.base import Observation
from hmjax.markov.observations.columns import Columns
from hmjax.markov.observations.distribution import ColumnDistribution


@dataclass(frozen=True, eq=False)
class OfColumn:
    """One column's `Predictive` distribution, whose arrays broadcast to (step, path, case).

    Attributes:
        model: The observation model of the column `name`.
        q: Its parameters, as (*shape, case) or (*shape, step, path, 1).
        data: With each step's values as (path, step).
        jitter: (step,) uniform numbers, which place a count within its own probability.
    """

    model: Observation
    name: str
    q: Named
    data: Columns
    jitter: Floats

    def part(self, steps: slice | Ints) -> Self:
        """The distribution at these steps alone."""
        arrays = {k: a[:, steps] if np.ndim(a) == 2 else a for k, a in self.data.arrays.items()}
        return replace(self, data=Columns(arrays), jitter=self.jitter[steps])

    @property
    def steps_at_once(self) -> int:
        return 512 if self.model.is_tabulated_by_step else 2**16

    @property
    def observed(self) -> Floats:
        return np.where(self._by_step.seen(self.name) > 0, self._by_step[self.name], np.nan)

    @property
    def place(self) -> Floats:
        """The CDF at each observed value, randomised within any probability of that exact value."""
        value, left_out = self._by_step[self.name], 1 - self.jitter[:, None, None]
        return self.cdf(value) - left_out * self.distribution.atom(value)

    @property
    def mean(self) -> Floats:
        return self.distribution.mean

    def cdf(self, value: Floats) -> Floats:
        return self.distribution.cdf(value)

    def quantile(self, share: float) -> Floats:
        return self.distribution.quantile(share) + np.zeros((len(self.jitter), 1, 1))

    def log_density(self, value: Floats) -> Floats:
        return self.distribution.log_density(value)

    def standardised(self, value: Floats) -> Floats:
        return self.distribution.standardised(value)

    @cached_property
    def distribution(self) -> ColumnDistribution:
        """The observation model's distribution, at every step at once."""
        data = self._by_step
        return self.model.distribution(self.model.varied(self.q, data), data, self.name)

    @property
    def _by_step(self) -> Columns:
        arrays = self.data.arrays
        return Columns({k: a.T[..., None] if np.ndim(a) == 2 else a for k, a in arrays.items()})
