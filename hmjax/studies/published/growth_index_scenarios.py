"""The operating models of Lee (2017, chapter 2), and what is observed of them."""

from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.core.backend.kernel import jit
from hmjax.densities import AR1
from hmjax.errors import InputError, checked_seed, choice, real_number, whole_number
from hmjax.fisheries.assessment import population
from hmjax.fisheries.assessment.declaring import starting_values
from hmjax.fisheries.assessment.lengths import at_age
from hmjax.fisheries.assessment.likelihood import LENGTHS, expected
from hmjax.fisheries.assessment.species import Species
from hmjax.fisheries.assessment.tables import Fleets, tables_of

OBSERVED = ("none", "exact", "recent", "wrong", "noise")
"""The ways of observing the index. A way's position is the middle number of a scenario's label."""

_MOST_F = 3.0
"""The highest F of a simulated stock. A catch that would need more is not taken in full."""


class TrueStock(NamedTuple):
    """One replicate's truth. Arrays run on through the years of the forecast."""

    growth: Floats
    """The true index of growth, by year."""
    deviations: Floats
    catches: Floats


@dataclass(frozen=True, kw_only=True)
class IndexScenario(Species):
    """A simulated stock whose growth may follow an index, with its catches and its sampling.

    The true index is an AR(1) series with autocorrelation `phi` and variance `index_variance`.
    `observed` is one of `OBSERVED`, and says what the assessment is given in its place.
    """

    label: str = "1-0-A"
    phi: float = 0.33
    index_variance: float = 0.88
    observed: str = "none"
    accuracy: float = 0.0
    """The share of a `wrong` index's variance that is the true index's."""
    recent_years: int = 20
    last_year: int = 2008
    catch_years: tuple[int, ...] = (1900, 1901, 1940, 1965, 1997, 1998, 1999, 2003, 2008)
    catch_levels: tuple[float, ...] = (0.0, 0.0, 0.2, 1.0, 1.4, 3.5, 1.0, 0.6, 0.5)
    """The catch in each of `catch_years`, as a multiple of MSY, with straight lines between.

    The first of those years is the model's first.
    """
    forecast_years: int = 50
    fishery_years: int = 31
    survey_years: int = 6
    survey_se: float = 0.3
    catch_se: float = 0.01
    fishery_fish: int = 505
    survey_fish: int = 1339
    aged_fish: int = 124
    """The most fish of each sex and length that are aged in a survey's sample."""
    discard_years: tuple[int, ...] = (1987, *range(2002, 2008))
    discard_se: tuple[float, ...] = (0.5, *[0.2] * 6)
    discard_length_years: tuple[int, ...] = (1987, 2006, 2007)
    """If both this and `discard_years` are empty, all the catch is landed."""
    mean_weight_years: tuple[int, ...] = tuple(range(2002, 2009))
    mean_weight_se: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("way of observing the index", self.observed, dict.fromkeys(OBSERVED))
        ranges = {"phi": (-0.999, 0.999), "index_variance": (1e-6, 4), "accuracy": (0, 1)}
        for name, limits in (ranges | {"survey_se": (0.001, 2), "catch_se": (0, 1)}).items():
            real_number(name, getattr(self, name), *limits)
        levels = [real_number("A catch level", level, 0, 100) for level in self.catch_levels]
        if (
            len(levels) != len(self.catch_years)
            or not any(levels)
            or (np.diff(self.catch_years) <= 0).any()
        ):
            raise InputError("catch_years must rise, and have as many catch_levels, not all 0.")
        count = whole_number(
            "The years from the first of catch_years to last_year", len(self.years), 10, 500
        )
        for name in ("recent_years", "fishery_years", "survey_years"):
            whole_number(name, getattr(self, name), 2, count)
        for name in ("discard_years", "discard_length_years", "mean_weight_years"):
            if not {*getattr(self, name)} <= {*self.years[1:]}:
                raise InputError(f"{name} must lie in {self.years[1]}-{self.last_year}, or be [].")
        if len(self.discard_se) != len(self.discard_years):
            raise InputError("discard_se must have a value for each of discard_years.")
        for se in (*self.discard_se, self.mean_weight_se):
            real_number("An error of discards or mean weights", se, 0.001, 2)
        for name, most in {
            "forecast_years": 500,
            "fishery_fish": 10**7,
            "survey_fish": 10**7,
            "aged_fish": 10**7,
        }.items():
            whole_number(name, getattr(self, name), 1, most)

    @property
    def years(self) -> range:
        return range(self.catch_years[0], self.last_year + 1)

    @property
    def species(self) -> dict[str, Any]:
        """What an assessment starts from: the truth, but with no effect of the index."""
        return {f.name: getattr(self, f.name) for f in fields(Species) if "beta" not in f.name}

    @property
    def points(self) -> dict[str, float]:
        """The true `b0`, `msy`, `fmsy` and `bmsy`, under growth with no effect of the index."""
        return _points(Species(**self.species), self.does_discard)

    @property
    def does_discard(self) -> bool:
        return bool(self.discard_years or self.discard_length_years)

    def values(self) -> dict[str, Floats]:
        """The true values as arrays, with the effects of the index."""
        return _values(
            Species(**self.species, beta_l=self.beta_l, beta_k=self.beta_k), self.does_discard
        )

    def starting_values(self) -> dict[str, Floats]:
        """The values of `species` as arrays, from which an assessment starts."""
        return _values(Species(**self.species), self.does_discard)

    @property
    def _spans(self) -> tuple[tuple[str, int], ...]:
        """How many of the last years each kind of data covers."""
        spans = {"fishery": self.fishery_years} | dict.fromkeys(
            ["survey", "ages"], self.survey_years
        )
        sampled = self.discard_length_years, self.discard_years, self.mean_weight_years
        for kind, years in zip(("discarded", "discards", "mean_weights"), sampled, strict=True):
            spans |= {kind: self.last_year + 1 - min(years)} if years else {}
        return tuple(spans.items())

    def draw(self, random: np.random.Generator | None) -> tuple[dict[str, Any], TrueStock, Any]:
        """Simulate a replicate: its data, its `TrueStock`, and the population's `Run`.

        If `random` is None, all noise is left out.
        """
        count, sd = len(self.years), np.sqrt(self.index_variance)
        size = 4, count + self.forecast_years
        scores = np.zeros(size) if random is None else random.normal(size=size)
        true, wrong = (own - own.mean() for own in AR1(self.phi, sd).coloured(scores[:2].T).T)
        deviations = self.sigma_r * scores[2] - self.sigma_r**2 / 2 * (random is not None)
        catches = self.points["msy"] * np.interp(self.years, self.catch_years, self.catch_levels)
        world = TrueStock(true, deviations, catches)
        seen = {
            "none": 0 * true,
            "exact": true,
            "recent": true * (np.arange(len(true)) >= count - self.recent_years),
            "wrong": np.sqrt(self.accuracy) * true + np.sqrt(1 - self.accuracy) * wrong,
            "noise": scores[3],
        }
        data, run = self.observe(world, random)
        return data | {"index": seen[self.observed][:count]}, world, run

    def observe(
        self, world: TrueStock, random: np.random.Generator | None
    ) -> tuple[dict[str, Any], Any]:
        """The data sampled from this world, without the index, and the population's `Run`."""
        count = len(self.years)
        past = world.growth[:count], world.deviations[:count], world.catches
        found = _history(self.oldest, self._spans)(self.values(), *past)
        found = jax.tree.map(np.asarray, found)
        errors = np.zeros((2, count)) if random is None else random.normal(size=(2, count))

        def sampled(size: Any, numbers: Floats) -> Any:
            """Multinomial counts of `size` fish over the last axis, or their means if no noise."""
            numbers = np.maximum(numbers, 0) + 1e-300
            shares = numbers / numbers.sum(-1, keepdims=True)
            if random is None:
                return np.asarray(size)[..., None] * shares
            return random.multinomial(np.asarray(size, int), shares) * 1.0

        data = {
            "catch": found.run.catch[:, 0] * np.exp(self.catch_se * errors[0]),
            "log_survey": np.log(found.biomass[0]) + self.survey_se * errors[1],
            "survey_weight": (np.arange(count) >= count - self.survey_years) / self.survey_se**2,
        }

        def lengths(kind: str, size: Any) -> Floats:
            numbers = np.moveaxis(getattr(found, kind)[0], 0, 1)
            counts = sampled(size, numbers.reshape(len(numbers), -1))
            return np.moveaxis(counts.reshape(numbers.shape), 1, 0)

        data["fishery"] = lengths("fishery", self.fishery_fish)
        data["survey"] = lengths("survey", self.survey_fish)
        data["ages"] = sampled(np.minimum(data["survey"], self.aged_fish), found.ages)
        if years := self.discard_length_years:
            is_sampled = np.isin(range(min(years), self.years.stop), years)
            data["discarded"] = lengths("discarded", self.fishery_fish * is_sampled)
        for kind in data.keys() & {*LENGTHS, "ages"}:
            data[f"{kind}_unsexed"] = np.zeros(data[kind].shape[1])
        for kind, years, se in [
            ("discards", self.discard_years, self.discard_se),
            ("mean_weights", self.mean_weight_years, self.mean_weight_se),
        ]:
            if years:
                sds = pd.Series(se, years).reindex(range(min(years), self.years.stop)).to_numpy()
                error = 0.0 if random is None else np.nan_to_num(sds) * random.normal(size=len(sds))
                data[f"log_{kind}"] = np.log(getattr(found, kind)[0] + 1e-100) + error
                data[f"{kind}_weight"] = np.nan_to_num(sds**-2)
        return data, found.run

    def final_ssb(self, world: TrueStock, catch: float) -> float:
        """The SSB in the last year of the forecast, under this constant catch."""
        catches = np.append(world.catches, np.full(self.forecast_years, catch))
        return float(_future(self.oldest)(self.values(), world.growth, world.deviations, catches))

    def tables(self, seed: int = 0) -> dict[str, pd.DataFrame]:
        """Simulated tables for `Assessment.fit`."""
        return tables_of(self, self.years, self.draw(np.random.default_rng(checked_seed(seed)))[0])


@lru_cache(maxsize=16)
def _history(oldest: int, spans: tuple[tuple[str, int], ...]) -> Any:
    """A compiled `expected`, which takes the values, the index, the deviations and the catches."""
    return jit(
        lambda p, *years: expected(p, oldest, years[0], years[1], years[2], dict(spans), _MOST_F)
    )


def _values(species: Species, does_discard: bool) -> dict[str, Floats]:
    return starting_values(
        species, Fleets(), {}, {"discarded": np.ones((1, 1, 1))} if does_discard else {}
    )


@lru_cache(maxsize=16)
def _future(oldest: int) -> Any:
    """A compiled function that runs the population through all its catches to the last SSB."""

    def final(p: Any, index: Any, deviations: Any, catches: Any) -> Any:
        fish = population.fish_of(p, at_age(p, oldest, index))
        return population.run(p, fish, deviations, catches[:, None], _MOST_F).ssb[-1]

    return jit(final)


_points_of = jit(population.reference_points, static=1)


@lru_cache(maxsize=64)
def _points(species: Species, does_discard: bool) -> dict[str, float]:
    found = {
        name: float(value)
        for name, value in _points_of(_values(species, does_discard), species.oldest).items()
    }
    if not found["msy"] > 0:
        raise InputError("This stock has no MSY to scale its catches by. Check the selectivity.")
    return found


_WEAK = {"beta_l": (-0.12, -0.12), "beta_k": (0.13, 0.22)}
_STRONG = {"beta_l": (-0.3, -0.3), "beta_k": (0.3, 0.3)}
_MODELS: dict[int, dict[str, Any]] = {
    1: {},
    2: _WEAK,
    3: _WEAK | {"phi": 0.95},
    4: _STRONG,
    5: _STRONG | {"phi": 0.95},
}

INDEX_SCENARIOS = [
    IndexScenario(),
    IndexScenario(label="1-0-B", observed="wrong"),
    *(
        IndexScenario(
            label=f"{model}-{k}-{'B' if k else 'A'}", observed=OBSERVED[k], **_MODELS[model]
        )
        for model, ways in ((2, 5), (3, 2), (4, 2), (5, 5))
        for k in range(ways)
    ),
]
MIXED_SCENARIOS = [
    IndexScenario(label="5-0-A", **_MODELS[5]),
    *(
        IndexScenario(label=f"a = {a / 5:g}", observed="wrong", accuracy=a / 5, **_MODELS[5])
        for a in range(5, -1, -1)
    ),
]
_SMALL: dict[str, Any] = {
    "oldest": 12,
    "natural_mortality": 0.2,
    "bins": tuple(range(8, 40, 3)),
    "sigma_r": 0.6,
}
_SMALL |= {"catch_years": (1979, 1998, 2008), "catch_levels": (0.0, 1.8, 0.6), "fishery_years": 12}
_SMALL |= {
    "fishery_peak": 26.0,
    "survey_peak": 20.0,
    "survey_width": 30.0,
    "recent_years": 8,
    "forecast_years": 20,
}
_SMALL |= dict.fromkeys(
    ["discard_years", "discard_se", "discard_length_years", "mean_weight_years"], ()
)
SMALL_SCENARIOS = [replace(one, **_SMALL) for one in INDEX_SCENARIOS]
