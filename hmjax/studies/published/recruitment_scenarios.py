"""The three recruitment scenarios of Tang (2021), chapter 2.

The parameters are those of its Table 2.2. It only draws the years of the shifts, and resamples the
third scenario's SSB from a real stock, so the years and that range are ours.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from statistics import median
from typing import Any

import numpy as np

from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError, checked_seed, choice, real_number, whole_number
from hmjax.fisheries.recruitment.model import Recruitment
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.markov.regimes import Regimes
from hmjax.markov.rows import Rows

_SHAPES = {"beverton-holt": lambda x: 1 / (1 + x), "ricker": lambda x: np.exp(-x)}


def path_of(steps: Any) -> Ints:
    """The true regime in each year of a scenario, counted from 0."""
    return np.searchsorted(steps.shifts, np.arange(1, steps.years + 1), side="right")


def check_steps(steps: Any, **ranges: tuple[float, float]) -> None:
    """`ranges` are of the settings that have a value for each regime."""
    whole_number("years", steps.years, 10, 1000)
    if not (np.diff([1, *steps.shifts, steps.years + 1]) > 0).all():
        raise InputError(f"shifts must rise, from year 2 to {steps.years}; got {[*steps.shifts]}.")
    for name, limits in ranges.items():
        if len(values := getattr(steps, name)) != len(steps.shifts) + 1:
            raise InputError(
                f"With shifts {[*steps.shifts]}, {name} needs {len(steps.shifts) + 1} values: one "
                f"for each regime. It has {len(values)}."
            )
        for value in values:
            real_number(f"Each {name}", value, *limits)


class Steps(ABC):
    """Regimes that follow one another, as a study simulates and fits them."""

    shifts: tuple[int, ...]
    """The first year of each new regime, counted from 1."""
    years: int

    @property
    def regimes(self) -> int:
        return len(self.shifts) + 1

    @property
    def path(self) -> Ints:
        return path_of(self)

    @property
    @abstractmethod
    def model(self) -> Regimes: ...

    @abstractmethod
    def draw(self, random: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
        """One series, and its true values."""

    @abstractmethod
    def rows(self, series: Sequence[Floats]) -> Rows: ...

    def series(self, replicates: range, seed: int) -> Floats:
        """The data of these replicates, as a study with this seed draws them."""
        streams = (np.random.default_rng([checked_seed(seed), number]) for number in replicates)
        return np.stack([self.draw(random)[0] for random in streams])


@dataclass(frozen=True)
class Scenario(Steps):
    """Regimes of recruitment, with SSB uniform over a range."""

    alpha: tuple[float, ...]
    beta: tuple[float, ...]
    sigma: tuple[float, ...]
    ssb_range: tuple[float, ...]
    shifts: tuple[int, ...] = ()
    years: int = 50
    phi: float = 0.0
    """The errors' autocorrelation, with sigma that of their innovations."""
    curve: str = "beverton-holt"

    def __post_init__(self) -> None:
        check_steps(self, alpha=(-50, 50), beta=(0, 1e12), sigma=(0.001, 5))
        real_number("phi", self.phi, -0.999, 0.999)
        choice("curve", self.curve, _SHAPES)
        if not (len(self.ssb_range) == 2 and 0 <= self.ssb_range[0] < self.ssb_range[1] < 1e15):
            raise InputError("ssb_range must be a lowest and a highest SSB, such as [0, 45].")

    @property
    def model(self) -> Recruitment:
        return Recruitment(self.curve)

    def draw(self, random: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
        """SSB and recruits, as two rows."""
        low, high = self.ssb_range
        ssb = high - (high - low) * random.random(self.years)  # never 0
        noise, (numbers, alpha, beta, sigma) = random.normal(size=self.years), self._by_year
        noise[0] /= sqrt(1 - self.phi**2)
        for year in range(1, self.years if self.phi else 0):
            noise[year] += self.phi * noise[year - 1]
        recruits = ssb * np.exp(alpha + sigma * noise) * _SHAPES[self.curve](beta * ssb)
        return np.array([ssb, recruits]), self.truth(median(ssb.tolist())) | {"regime": numbers}

    @cached_property
    def _by_year(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The regime, counted from 1, and its alpha, beta and sigma."""
        alpha, beta, sigma = np.array([self.alpha, self.beta, self.sigma])[:, self.path]
        return self.path + 1, alpha, beta, sigma

    @cached_property
    def _by_regime(self) -> tuple[Floats, Floats]:
        return np.exp(self.alpha), np.array(self.beta)

    def rows(self, series: Sequence[Floats]) -> Rows:
        return batch_rows(*np.moveaxis(np.asarray(series), 1, 0))

    def simulate(self, replicates: range, seed: int) -> tuple[Floats, Floats]:
        """(replicate, year) SSB and recruits."""
        ssb, recruits = np.moveaxis(self.series(replicates, seed), 1, 0)
        return ssb, recruits

    def truth(self, median_ssb: Any) -> dict[str, Any]:
        """By regime. Recruitment at the median SSB differs by replicate."""
        ssb, (slope, beta) = np.asarray(median_ssb)[..., None], self._by_regime
        typical = ssb * slope * _SHAPES[self.curve](beta * ssb)
        own = {"alpha": self.alpha, "beta": self.beta, "sigma": self.sigma}
        return own | {"recruits_at_median": typical}


SCENARIOS = {
    "recruitment-1": Scenario((2.0,), (0.025,), (0.2,), (0, 500)),
    "recruitment-2": Scenario((7.78, 10.2), (0.38, 1.54), (0.31, 0.40), (0, 45), (26,)),
    "recruitment-3": Scenario(
        (3.04, 6.35, 7.12), (0.09, 0.93, 1.21), (0.43, 0.04, 0.75), (0.1, 6.6), (18, 35)
    ),
}
