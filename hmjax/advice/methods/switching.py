"""Futures in which recruitment, and growth too, switch by their fitted chains."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.advice.methods.points import KEPT
from hmjax.advice.population.per_recruit import Life, sums
from hmjax.advice.population.projection import Belief, Future, generators
from hmjax.core.arrays import Floats, Ints, Named, Numbers
from hmjax.fisheries.growth.emission import POWERS
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.fisheries.recruitment.emission import BuiltIn, RecruitmentEmission
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.io.biology import Biology
from hmjax.markov.chain import walk
from hmjax.markov.results.fit import RegimeFit
from hmjax.markov.results.intervals import parameter_draws

_NOISE, _REGIMES, _GROWTH = range(3)
"""Streams of random numbers."""


@dataclass(frozen=True)
class _Fitted:
    """A fit's curve, at any covariates' means."""

    emission: RecruitmentEmission

    @property
    def is_plain(self) -> bool:
        return isinstance(self.emission, BuiltIn)

    def __call__(self, p: Named, ssb: Numbers, deviation: Numbers) -> Array:
        level = self.emission.curve_at(p, {**p, "ssb": ssb / p["median_ssb"]})
        return jnp.exp(level + p["log_unit"] + deviation)


@dataclass(frozen=True, eq=False)
class Switching:
    """A stock whose recruitment, and perhaps growth, switch between fitted regimes.

    `p` and `growth_p` are the fits' working parameters, or a draw of them.
    """

    fit: RecruitmentFit
    p: Named
    biologies: list[Biology]
    """One, or one for each regime."""
    lag: int
    bias_correct: bool
    growth: GrowthFit | None = None
    growth_p: Named | None = None
    measurement_sd: float = 0.0
    """The part of the standard deviation of log recruits that is not projected."""

    @property
    def emission(self) -> RecruitmentEmission:
        assert isinstance(self.fit.model.emission, RecruitmentEmission)
        return self.fit.model.emission

    @property
    def curve(self) -> _Fitted:
        return _Fitted(self.emission)

    @property
    def held(self) -> list[tuple[int, int]]:
        """Each pair of a recruitment regime and a growth regime, from 0."""
        return [*product(range(self.fit.regimes), range(self.growth.regimes if self.growth else 1))]

    @property
    def belief(self) -> Belief:
        """What a manager who follows the regime knows of it today."""
        transition = _transition(self.p)
        first = self.fit.filtered.to_numpy()[-1] @ transition
        return Belief(first, transition, self._marginal_sd, self._curve_parameters)

    def draws(self, count: int, seed: int) -> Iterator["Switching"]:
        """The same with other parameters that the data allow."""
        own = parameter_draws(self.fit.model, self.fit.decoding, count, seed)
        sizes: Sequence[Named | None] = [None] * count
        if self.growth:
            sizes = parameter_draws(self.growth.model, self.growth.decoding, count, seed + 1)
        for p, growth_p in zip(own, sizes, strict=False):
            yield replace(self, p=p, growth_p=growth_p)

    def from_today(self, runs: int, years: int, seed: int, draws: int, unseen: int) -> Future:
        """Replicates that share out so many `draws`, and go on from the last residual.

        `unseen` years have passed since the last recruits.
        """
        stocks = [*self.draws(min(draws, runs), seed)] if draws else []
        stocks = stocks or [self]
        futures = [
            one._future(-(-runs // len(stocks)), years, seed + k, None, unseen)
            for k, one in enumerate(stocks)
        ]
        each, states = len(futures[0].deviation), len(futures[0].life.natural)

        def joined(parts: Iterable[Numbers]) -> Numbers:
            return np.concatenate([*parts])[:runs]

        return replace(
            futures[0],
            p={n: joined(np.tile(one.p[n], (each, 1)) for one in futures) for n in futures[0].p},
            life=jax.tree.map(lambda *own: np.vstack(own), *(one.life for one in futures)),
            deviation=joined(one.deviation for one in futures),
            regime=joined(one.regime for one in futures),
            state=joined(np.asarray(one.state) + k * states for k, one in enumerate(futures)),
        )

    def future(self, runs: int, years: int, seed: int, held: tuple[int, int] | None) -> Future:
        """From today's regime probabilities, or with the regimes `held`."""
        return self._future(runs, years, seed, held, None)

    def _future(
        self, runs: int, years: int, seed: int, held: tuple[int, int] | None, unseen: int | None
    ) -> Future:
        """With `unseen` None, the errors start from their stationary distribution."""
        regime = _paths(self.fit, self.p, (seed, _REGIMES, runs), years, held and held[0])
        noise, phi = self.emission.noise, self._phi
        measured = self.measurement_sd / np.maximum(self._marginal_sd, 1e-100)
        real = np.sqrt(np.maximum(1 - measured**2, 1e-6))
        sigma = (real * self.p["sigma"])[regime]
        deviation = np.stack([*map(noise.draw, generators(seed, _NOISE, runs), sigma)])
        if phi:
            carried = 0.0 if unseen is None else phi ** (unseen + 1)
            deviation[:, 0] *= np.sqrt((1 - carried**2) / (1 - phi**2))
            deviation[:, 0] += carried * real[regime[:, 0]] ** 2 * self._last_residual
            for year in range(1, years):
                deviation[:, year] += phi * deviation[:, year - 1]
        if self.bias_correct:
            deviation -= np.log(noise.distribution(real * self._marginal_sd).mean())[regime]

        life, state = Life.of(self.biologies), regime * (len(self.biologies) > 1)
        if self.growth is not None and self.growth_p is not None:
            factors = self._weight_factors(self.growth, self.growth_p)
            life = life.state(np.repeat(np.arange(len(self.biologies)), len(factors)))
            every = np.tile(factors, (len(self.biologies), 1))
            life = life._replace(
                spawner_weight=life.spawner_weight * every, catch_weight=life.catch_weight * every
            )
            stream = seed, _GROWTH, runs
            own = _paths(self.growth, self.growth_p, stream, years, held and held[1])
            state = state * len(factors) + own
        p = self._curve_parameters
        return Future(self.curve, p, life, self.lag, deviation, regime, state)

    def is_unlimited(self, future: Future) -> bool:
        """Whether no regime of the long run limits the stock, or one lets it grow without end."""
        assert future.regime is not None
        assert future.state is not None
        p, ssb = self._curve_parameters, np.array([[1e-3], [1e3]])
        slopes = np.asarray(self.emission.curve_at(p, {**p, "ssb": ssb}, np)) - np.log(ssb)
        straight = np.abs(slopes[0] - slopes[1]) < 1e-9
        regimes, states = future.regime[:, -KEPT:], future.state[:, -KEPT:]
        for k in np.flatnonzero(straight & np.isin(np.arange(len(straight)), regimes)):
            spr = max(sums(future.life.state(s), 0)[1][0] for s in np.unique(states[regimes == k]))
            luck = np.exp(future.deviation[:, -KEPT:][regimes == k]).mean()
            if np.exp(slopes[0, k] + p["log_unit"][k]) / p["median_ssb"][k] * luck * spr > 1:
                return True
        return bool(straight[regimes].all())

    @property
    def _marginal_sd(self) -> Floats:
        return self.p["sigma"] / np.sqrt(1 - self._phi**2)

    @property
    def _last_residual(self) -> float:
        """From these parameters' curves, by the probability of each regime then."""
        rows, last = self.fit.rows, len(self.fit.years) - 1
        residuals = rows["log_recruits"][0, last] - self.emission.means(self.p, rows)[last]
        return float(self.fit.filtered.to_numpy()[-1] @ residuals)

    @property
    def _phi(self) -> float:
        return float(self.p["phi"][0]) if self.emission.autocorrelated else 0.0

    @property
    def _curve_parameters(self) -> dict[str, Floats]:
        units = {
            n: np.repeat(self.fit.rows[n], self.fit.regimes) for n in ("median_ssb", "log_unit")
        }
        return {name: self.p[name] for name in self.emission.curve_parameters()} | units

    def _weight_factors(self, growth: GrowthFit, p: Named) -> Floats:
        """(regime, age): each curve over their mean in the years of the biology.

        A ratio has no unit, and keeps what the curves miss, such as the weight of a plus group.
        """
        emission, biology = growth.emission, self.biologies[0]
        ages = np.maximum(biology.ages, 0.5)[:, None]
        power = 3 / POWERS[emission.size]

        def weights(at: Named) -> Floats:
            return np.exp(power * emission.curve_at(at, growth.rows["birth"][0], ages, np)).T

        shares = growth.probabilities
        within = shares[shares.index.isin([y for one in self.biologies for y in one.years])]
        mean = (within if len(within) else shares).mean().to_numpy()
        return weights(p) / (mean @ weights(growth.working.estimates))


def _transition(p: Named) -> Floats:
    return np.asarray(p["transition"]) if "transition" in p else np.ones((1, 1))


def _paths(
    fit: RegimeFit, p: Named, stream: tuple[int, int, int], years: int, held: int | None
) -> Ints:
    """(replicate, year) regimes, drawn from today's probabilities or `held`.

    `stream` is (seed, stream, replicates).
    """
    if held is not None or fit.regimes == 1:
        return np.full((stream[2], years), held or 0)
    transition = _transition(p)
    uniform = np.stack([generator.random(years) for generator in generators(*stream)])
    steps = np.broadcast_to(transition, (years, *transition.shape))
    return walk(fit.filtered.to_numpy()[-1] @ transition, steps, uniform)
