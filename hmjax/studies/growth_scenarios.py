"""The growth scenarios of Tang (2021), chapter 3 and Appendix D, with errors drawn at each age."""

from dataclasses import dataclass

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.errors import checked_seed
from hmjax.fisheries.growth import LARVA, Growth
from hmjax.markov.rows import Rows
from hmjax.studies.scenarios import Steps

AGES = np.arange(3, 13)


@dataclass(frozen=True)
class GrowthScenario(Steps):
    """Weights at ages 3 to 12, in regimes that follow one another."""

    candidates = (1, 2)

    w_inf: tuple[float, ...]
    k: tuple[float, ...]
    sigma: tuple[float, ...]
    shifts: tuple[int, ...] = ()
    sigma_year: float = 0.0
    years: int = 60

    @property
    def model(self) -> Growth:
        return Growth().with_ages(AGES)

    def simulate(self, replicates: range, seed: int) -> Floats:
        """(replicate, year, age) weights. Each table depends only on the seed and its number."""
        random = (np.random.default_rng([checked_seed(seed), number]) for number in replicates)
        noise = np.stack([own.normal(size=(self.years, 1 + len(AGES))) for own in random])
        w_inf, k, sigma = np.array([self.w_inf, self.k, self.sigma])[:, self.path, None]
        curve = w_inf * (1 - (1 - np.cbrt(LARVA / w_inf)) * np.exp(-k * AGES)) ** 3
        return curve * np.exp(self.sigma_year * noise[..., :1] + sigma * noise[..., 1:])

    def rows(self, replicates: range, seed: int) -> Rows:
        return self.model.batch_rows(self.simulate(replicates, seed))

    def truth_of(self, rows: Rows) -> dict[str, Floats]:
        sigma = np.hypot(self.sigma, self.sigma_year)
        true = {"w_inf": self.w_inf, "k": self.k, "sigma": sigma}
        return {name: np.tile(value, (len(rows["length"]), 1)) for name, value in true.items()}


GROWTH_SCENARIOS = {
    "growth-1": GrowthScenario((15,), (0.35,), (0.08,)),
    "growth-2": GrowthScenario((10, 15), (0.45, 0.4), (0.06, 0.06), (31,)),
    "growth-d": GrowthScenario((42.44, 53.07), (0.06, 0.07), (0.08, 0.09), (31,)),
    # One regime like 3NO cod's, whose ages rise and fall together.
    "growth-shared": GrowthScenario((52,), (0.06,), (0.17,), sigma_year=0.156),
}
