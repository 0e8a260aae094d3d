"""The scenarios of Lee (2017), chapter 3.

The thesis does not give the year effects' autocorrelation, or the minimum age of the runs that vary
the betas, so those are ours. Our year effects have mean 0, as the model assumes; hers have −½.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.densities import AR1
from hmjax.errors import choice, real_number, whole_number

YEARS = 150
PHI = 0.5

_REDRAWS = 50
_LEAST = 1e-7


class LifeHistory(NamedTuple):
    """A life history: the oldest age, and the K and w∞ of the otolith's growth."""

    oldest: int
    k: float
    w_inf: float


LIVES = {
    "short": LifeHistory(15, 0.2, 1.0),
    "medium": LifeHistory(25, 0.1, 1.5),
    "long": LifeHistory(100, 0.02, 2.3),
}


@dataclass(frozen=True)
class OtolithScenario:
    """A sample of otoliths to simulate. The sigmas and betas are those of `Otoliths`.

    `part` names the part of the study that it belongs to, `life` is a key of `LIVES`, and `fish` is
    the number sampled.
    """

    part: str
    life: str
    fish: int
    min_age: float
    """Of a fish at capture, as a share of the oldest."""
    sigma_inc: float = 0.0003
    sigma_k: float = 0.05
    sigma_w: float = 0.03
    beta_k: float = -0.001
    beta_w: float = 0.008

    def __post_init__(self) -> None:
        choice("life", self.life, LIVES)
        whole_number("fish", self.fish, 5, 2000)
        real_number("min_age", self.min_age, 0, 1)
        real_number("sigma_inc", self.sigma_inc, 1e-6, 1)
        for name in ("sigma_k", "sigma_w", "beta_k", "beta_w"):
            real_number(name, getattr(self, name), -1 if "beta" in name else 0, 1)

    @property
    def truth(self) -> dict[str, float]:
        own = ("sigma_inc", "sigma_k", "sigma_w", "beta_k", "beta_w")
        _, k, w_inf = LIVES[self.life]
        return {"k": k, "w_inf": w_inf, **{name: getattr(self, name) for name in own}}

    def simulate(self, random: np.random.Generator) -> tuple[pd.DataFrame, Floats]:
        """Increments with the width before each fish's first, and the effect of each year."""
        (oldest, k, w_inf), count = LIVES[self.life], self.fish
        effects = AR1(PHI).sample(random, YEARS)
        initial = random.integers(1, max(1, round(0.1 * oldest)), count, endpoint=True)
        final = random.integers(round(self.min_age * oldest), oldest, count, endpoint=True)
        length = random.integers(3, np.maximum(3, final - initial), endpoint=True)
        first = random.integers(0, YEARS - length, endpoint=True)
        own_k = k * np.exp(random.normal(0, self.sigma_k, count))
        own_w = w_inf * np.exp(random.normal(0, self.sigma_w, count))

        width, rows = own_w * -np.expm1(-own_k * initial), []
        for step in range(length.max()):
            year = np.minimum(first + step, YEARS - 1)
            rate = own_k * np.exp(self.beta_k * effects[year])
            mean = -np.expm1(-rate) * (own_w * np.exp(self.beta_w * effects[year]) - width)
            draws = random.normal(mean, self.sigma_inc, (_REDRAWS, count))
            increment = np.maximum(draws[(draws > 0).argmax(0), np.arange(count)], _LEAST)
            before = np.where(step == 0, width, np.nan)
            every = np.column_stack([np.arange(count), year, initial + step + 1, increment, before])
            rows.append(every[step < length])
            width = width + increment
        frame = pd.DataFrame(
            np.vstack(rows), None, ["fish", "year", "age", "increment", "width_before"]
        )
        frame = frame.astype(dict.fromkeys(["fish", "year", "age"], int))
        return frame.sort_values(["fish", "year"], ignore_index=True), effects


def _scenarios() -> list[OtolithScenario]:
    sizes, sds, betas = (20, 50, 100), (0.01, 0.04, 0.07, 0.1), (0.001, 0.01, 0.1)
    main = [OtolithScenario("main", *one) for one in product(LIVES, sizes, (0.1, 0.3, 0.5, 0.7))]
    poor, moderate, rich = (
        OtolithScenario("", *one)
        for one in [("short", 20, 0.1), ("medium", 20, 0.7), ("long", 100, 0.7)]
    )
    links = [*((-k, w) for k, w in product(betas, betas)), (0.13, -0.12)]
    return [
        *main,
        *(replace(one, part="no-effect", beta_k=0.0, beta_w=0.0) for one in (poor, moderate, rich)),
        *(
            replace(one, part="error", sigma_inc=sd)
            for one, sd in product((poor, moderate, rich), (0.0001, 0.001, 0.01, 0.1, 0.5))
        ),
        *(replace(moderate, part="individual", sigma_k=k, sigma_w=w) for k, w in product(sds, sds)),
        *(
            replace(moderate, part="betas", fish=fish, beta_k=k, beta_w=w)
            for (k, w), fish in product(links, sizes)
        ),
    ]


OTOLITH_SCENARIOS = _scenarios()
