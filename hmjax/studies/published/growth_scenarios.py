"""The growth scenarios of Tang (2021), chapter 3 and Appendix D, with errors drawn at each age."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.defaults import AT_BIRTH
from hmjax.errors import real_number
from hmjax.fisheries.growth.model import Growth
from hmjax.markov.rows import Rows
from hmjax.studies.published.recruitment_scenarios import Steps, check_steps

AGES = np.arange(3, 13)


@dataclass(frozen=True)
class GrowthScenario(Steps):
    """Weights at ages 3 to 12, in regimes that follow one another."""

    w_inf: tuple[float, ...]
    k: tuple[float, ...]
    sigma: tuple[float, ...]
    shifts: tuple[int, ...] = ()
    sigma_year: float = 0.0
    years: int = 60

    @property
    def model(self) -> Growth:
        return Growth().with_ages(AGES)

    def __post_init__(self) -> None:
        check_steps(self, w_inf=(0.01, 1e9), k=(0.001, 5), sigma=(0.001, 2))
        real_number("sigma_year", self.sigma_year, 0, 2)

    def draw(self, random: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
        """(year, age) weights."""
        noise = random.normal(size=(self.years, 1 + len(AGES)))
        w_inf, k, sigma = np.array([self.w_inf, self.k, self.sigma])[:, self.path, None]
        curve = w_inf * (1 - (1 - np.cbrt(AT_BIRTH["weight"] / w_inf)) * np.exp(-k * AGES)) ** 3
        true = {"w_inf": self.w_inf, "k": self.k, "sigma": np.hypot(self.sigma, self.sigma_year)}
        weights = curve * np.exp(self.sigma_year * noise[:, :1] + sigma * noise[:, 1:])
        return weights, true | {"regime": self.path + 1}

    def rows(self, series: Sequence[Floats]) -> Rows:
        return self.model.batch_rows(np.asarray(series))


GROWTH_SCENARIOS = {
    "growth-1": GrowthScenario((15,), (0.35,), (0.08,)),
    "growth-2": GrowthScenario((10, 15), (0.45, 0.4), (0.06, 0.06), (31,)),
    "growth-d": GrowthScenario((42.44, 53.07), (0.06, 0.07), (0.08, 0.09), (31,)),
    # One regime like 3NO cod's, whose ages rise and fall together.
    "growth-shared": GrowthScenario((52,), (0.06,), (0.17,), sigma_year=0.156),
}
