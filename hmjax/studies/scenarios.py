"""The three recruitment scenarios of Tang (2021), chapter 2.

The parameters are those of its Table 2.2. It only draws the years of the shifts, and resamples the
third scenario's SSB from a real stock, so the years and that range are ours.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import checked_seed
from hmjax.fisheries.recruitment import Recruitment
from hmjax.fisheries.series import batch_rows
from hmjax.markov.regimes import Regimes
from hmjax.markov.rows import Rows


class Steps(ABC):
    """Regimes that follow one another, as a study simulates and fits them."""

    candidates: ClassVar[tuple[int, ...]] = (1, 2, 3)
    shifts: tuple[int, ...]
    """The first year of each new regime, counted from 1."""
    years: int

    @property
    def regimes(self) -> int:
        return len(self.shifts) + 1

    @property
    def path(self) -> Ints:
        return np.searchsorted(self.shifts, np.arange(1, self.years + 1), side="right")

    @property
    @abstractmethod
    def model(self) -> Regimes: ...

    @abstractmethod
    def rows(self, replicates: range, seed: int) -> Rows: ...

    @abstractmethod
    def truth_of(self, rows: Rows) -> dict[str, Floats]:
        """(replicate, regime) true values of some reported quantities."""


@dataclass(frozen=True)
class Scenario(Steps):
    """Beverton-Holt regimes that follow one another, with SSB uniform over a range."""

    alpha: tuple[float, ...]
    beta: tuple[float, ...]
    sigma: tuple[float, ...]
    ssb_range: tuple[float, float]
    shifts: tuple[int, ...] = ()
    years: int = 50
    phi: float = 0.0
    """The errors' autocorrelation, with sigma that of their innovations."""

    @property
    def model(self) -> Recruitment:
        return Recruitment()

    def rows(self, replicates: range, seed: int) -> Rows:
        return batch_rows(*self.simulate(replicates, seed))

    def truth_of(self, rows: Rows) -> dict[str, Floats]:
        return self.truth(rows["median_ssb"])

    def simulate(self, replicates: range, seed: int) -> tuple[Floats, Floats]:
        """(replicate, year) SSB and recruits. Each row depends only on the seed and its number."""
        ssb, noise = np.empty((2, len(replicates), self.years))
        low, high = self.ssb_range
        for row, number in enumerate(replicates):
            random = np.random.default_rng([checked_seed(seed), number])
            ssb[row] = high - (high - low) * random.random(self.years)  # never 0
            noise[row] = random.normal(size=self.years)
        noise[:, 0] /= np.sqrt(1 - self.phi**2)
        for year in range(1, self.years):
            noise[:, year] += self.phi * noise[:, year - 1]
        alpha, beta, sigma = np.array([self.alpha, self.beta, self.sigma])[:, self.path]
        return ssb, ssb * np.exp(alpha + sigma * noise) / (1 + beta * ssb)

    def truth(self, median_ssb: Floats) -> dict[str, Floats]:
        """(replicate, regime) true values. Recruitment at the median SSB differs by replicate."""
        alpha, beta, sigma, ssb = np.broadcast_arrays(
            self.alpha, self.beta, self.sigma, median_ssb[:, None]
        )
        typical = ssb * np.exp(alpha) / (1 + beta * ssb)
        return {"alpha": alpha, "beta": beta, "sigma": sigma, "recruits_at_median": typical}


SCENARIOS = {
    "recruitment-1": Scenario((2.0,), (0.025,), (0.2,), (0, 500)),
    "recruitment-2": Scenario((7.78, 10.2), (0.38, 1.54), (0.31, 0.40), (0, 45), (26,)),
    "recruitment-3": Scenario(
        (3.04, 6.35, 7.12), (0.09, 0.93, 1.21), (0.43, 0.04, 0.75), (0.1, 6.6), (18, 35)
    ),
}
