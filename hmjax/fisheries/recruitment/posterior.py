"""What a recruitment model's posterior says: regimes by year, fit, and future recruitment."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from hmjax import defaults
from hmjax.core.arrays import Floats, Ints, Named
from hmjax.core.sampling.posterior import Posterior, chains_named
from hmjax.errors import InputError, checked_level, checked_seed, choice, whole_number
from hmjax.fisheries.recruitment.emission import remember
from hmjax.fisheries.recruitment.fit import positive_values
from hmjax.markov.chain import stationary
from hmjax.markov.results.decoding import by_year
from hmjax.markov.rows import Rows, constants, take
from hmjax.markov.smoothing import decode

_MIXED = 2000
"""The most draws that a predictive density mixes."""
_ANOTHER_MODE = 0.25
"""Chains are in different modes if their probability of some year's regime differs by this."""


class _Mixture(NamedTuple):
    """A future log recruitment as a mixture over regimes. Arrays are (component, regime)."""

    draw: Ints
    """(component,): whose curves."""
    weights: Floats
    carried: Floats
    """The error that the last year passes on."""
    sigma: Floats


@dataclass(frozen=True, eq=False, repr=False)
class RecruitmentPosterior(Posterior):
    """The result of `Recruitment.sample`: a `Posterior`, with regimes and predictions.

    Its `draws` have the names and units of a `RecruitmentFit`'s estimates, after the axes (chain,
    draw). Regimes go from low recruitment to high, unless a restricted chain gives their numbers a
    meaning. They count from 0 in arrays, and from 1 in data frames. Predictions carry the error in
    the parameters, and hold any covariates at their means.

    Attributes:
        model: The model as it was sampled.
        rows: The data, as the engine took them.
        working: The same draws on the sampler's scale, which is free of units.
        probabilities: (chain, draw, year, regime) probabilities, given the data and that draw.
        doubts: Sentences on priors that do not suit the data's units. `warnings` includes them.
    """

    model: Any
    rows: Rows
    working: Posterior
    chances: Floats
    doubts: list[str]

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return self.model.regimes

    @property
    def years(self) -> Ints:
        """Every year from the first with data to the last, as a (year,) array."""
        return self.rows["first_year"][0] + np.arange(self.rows["length"][0])

    @property
    def probabilities(self) -> pd.DataFrame:
        """The posterior probability of each regime, with a row a year and a column a regime."""
        return by_year(self.chances.mean((0, 1)), self.years)

    @property
    def path(self) -> pd.Series:
        """Each year's most probable regime, counted from 1."""
        return self.probabilities.idxmax(axis=1).rename("regime")

    @property
    def shifts(self) -> list[int]:
        """The years in which the most probable regime differs from that of the year before."""
        return self._shifts(self.chances.mean((0, 1)))

    @property
    def warnings(self) -> list[str]:
        """Sentences on whatever casts doubt on the priors or on the chains' convergence."""
        return [*self.doubts, *super().warnings]

    @cached_property
    def loss(self) -> dict[str, float]:
        """The two terms of Gelfand and Ghosh's D, each summed over the years with data.

        `variance` is the predictive variance of a new log recruitment in each year, and `misfit` is
        the squared distance of its mean from the one observed. With AR(1) errors, the new value
        follows the year before as it was observed.
        """
        seen, emission = np.flatnonzero(self.rows["observed"][0]), self.model.emission
        p = self._few if emission.autocorrelated else self._p
        bias, sd = emission.noise.moments(p["sigma"][:, None, None])
        # (draw, year, regime before, regime)
        means = self._means(p)[:, seen, None] + bias
        if emission.autocorrelated:
            carried, variance = (own[:, seen] for own in self._memory)
            means, sd = means + carried[..., None], sd * np.sqrt(variance)[..., None, None]
            found, _ = decode(self.model.likelihood, p, repeated(self.rows, len(means)))
            first = found.smoothed[:, :1, None] * np.eye(self.regimes)
            weights = np.concatenate([first, found.steps], 1)[:, seen]
        else:
            weights = self.chances[:, :, seen].reshape(means.shape)
        mean = (weights * means).sum((2, 3)).mean(0)
        spread = (weights * ((means - mean[:, None, None]) ** 2 + sd**2)).sum((2, 3)).mean(0)
        misfit = (self.rows["log_recruits"][0, seen] - mean) ** 2
        return {"variance": float(spread.sum()), "misfit": float(misfit.sum())}

    @property
    def gelfand_ghosh(self) -> float:
        """Gelfand and Ghosh's D, the sum of the terms of `loss`. Lower is better.

        It can favour two regimes where there is one, so it is no test for a shift.
        """
        return sum(self.loss.values())

    def draw_paths(self, draws: int, *, seed: int = defaults.SEED) -> Ints:
        """Draw whole paths of regimes given the data, each under a random draw of the parameters.

        Args:
            draws: The number of paths, up to 100,000.
            seed: The seed of the random numbers.

        Returns:
            (draw, year) regimes, counted from 0.
        """
        random = np.random.default_rng(checked_seed(seed))
        own = random.integers(len(self._p["sigma"]), size=whole_number("draws", draws, 1, 100_000))
        found, _ = decode(self.model.likelihood, take(self._p, own), repeated(self.rows, draws))
        paths = np.empty((draws, len(self.years)), np.int64)
        for year in range(len(self.years)):
            odds = (
                found.steps[range(draws), year - 1, paths[:, year - 1]]
                if year
                else found.smoothed[:, 0]
            )
            total = odds.cumsum(1)
            paths[:, year] = (random.random((draws, 1)) * total[:, -1:] >= total[:, :-1]).sum(1)
        return paths

    def density(self, ssb: ArrayLike, recruits: ArrayLike, when: str = "next") -> pd.DataFrame:
        """The predictive density of log recruits, on a grid.

        Args:
            ssb: The values of the parents' SSB.
            recruits: The numbers of recruits, not logged, at which to take the density.
            when: "next" for the year after the last, or "long-run" for the chain's long-run shares
                of the regimes.

        Returns:
            A row for each SSB, and a column for each number of recruits.
        """
        at, of = positive_values("ssb", ssb), positive_values("recruits", recruits)
        values = np.exp(logsumexp(self._log_joint(at, of, when), 2))
        return pd.DataFrame(values, pd.Index(at, name="ssb"), pd.Index(of, name="recruits"))

    def update(self, ssb: ArrayLike, recruits: ArrayLike) -> pd.DataFrame:
        """Next year's regime probabilities, once its SSB and recruits are seen.

        Args:
            ssb: One value of the parents' SSB, or several.
            recruits: One number of recruits, or several.

        Returns:
            A row for every combination of the two, and a column for each regime.
        """
        at, of = positive_values("ssb", ssb), positive_values("recruits", recruits)
        joint = self._log_joint(at, of, "next").reshape(-1, self.regimes)
        pairs = pd.MultiIndex.from_product([at, of], names=["ssb", "recruits"])
        probabilities = np.exp(joint - logsumexp(joint, 1, keepdims=True))
        return pd.DataFrame(probabilities, pairs, pd.RangeIndex(1, self.regimes + 1, name="regime"))

    def predict(self, ssb: ArrayLike, when: str = "next", level: float = 0.9) -> pd.DataFrame:
        """Predict recruits at each of some values of SSB.

        Args:
            ssb: The values of the parents' SSB.
            when: "next" for the year after the last, or "long-run", as for `density`.
            level: The share of outcomes that lie between the limits.

        Returns:
            A row for each SSB, with the `median`, `lower` and `upper` recruits.
        """
        at, tail = positive_values("ssb", ssb), (1 - checked_level(level)) / 2
        draw, weights, carried, sigma = self._mixture(when)
        curves = (self._curves(at)[:, draw] + carried)[:, None]
        ratio = self.model.emission.noise.distribution(sigma)
        low, high = np.multiply.outer([-100, 100], np.ones((len(at), 3))) + self.rows["log_unit"]
        for _ in range(30):  # bisect for the three quantiles of log recruits, at each SSB
            middle = (low + high) / 2
            over_curves = np.exp(np.minimum(middle[..., None, None] - curves, 500))
            under = (weights * ratio.cdf(over_curves)).sum((2, 3))
            low, high = np.where(under < [0.5, tail, 1 - tail], [middle, high], [low, middle])
        return pd.DataFrame(np.exp(low), pd.Index(at, name="ssb"), ["median", "lower", "upper"])

    def regime_chances(self, when: str = "next") -> Floats:
        """The (regime,) probabilities, where `when` is "next" year or the "long-run"."""
        return self._mixture(when).weights.sum(0)

    def _log_joint(self, ssb: Floats, recruits: Floats, when: str) -> Floats:
        """The (SSB, recruits, regime) log of the joint density of log recruits and the regime."""
        draw, weights, carried, sigma = self._mixture(when)
        density = self.model.emission.noise.log_density
        logs = np.log(recruits)[:, None, None]
        return np.stack(
            [
                logsumexp(density(logs - own[draw] - carried, sigma), 1, weights)
                for own in self._curves(ssb)
            ]
        )

    def _curves(self, ssb: Floats) -> Floats:
        """(SSB, draw, regime) log recruitment."""
        row = take(constants(self.rows), 0)
        data = row | {"ssb": ssb[:, None, None] / row["median_ssb"]}
        return np.asarray(self.model.emission.curve_at(self._few, data, np)) + row["log_unit"]

    def _means(self, p: Named) -> Floats:
        """(draw, year, regime) log recruitment, less the series' unit."""
        data = {name: a[0, :, None] if a.ndim > 1 else a for name, a in self.rows.items()}
        return np.asarray(self.model.emission.mean(take(p, np.s_[:, None]), data, np))

    @cached_property
    def _memory(self) -> tuple[Floats, Floats]:
        """Next year's AR(1) error: its (draw, year, regime before) means, and variance/σ²."""
        phi, length = self._few["phi"][:, :1], len(self.years)
        residuals = self.rows["log_recruits"][0, :, None] - self._means(self._few)
        every = [(0 * residuals[:, 0], 1 / (1 - phi**2))]
        for year, seen in enumerate(self.rows["observed"][0, :length]):
            every.append(remember(every[-1], residuals[:, year], seen, phi, np))
        carried, variance = (np.stack(own, 1) for own in zip(*every, strict=True))
        return carried, variance[..., 0]

    def _mixture(self, when: str) -> _Mixture:
        """The components of a prediction for the "next" year, or for the "long-run"."""
        is_next = choice("time", when, {"next": True, "long-run": False})
        p, count = self._few, self.regimes
        sigma, draws = p["sigma"], np.arange(len(p["sigma"]))
        steps = p["transition"] if count > 1 else np.ones((len(draws), 1, 1))
        now = self.chances[:, :, -1].reshape(-1, count)[:: self._stride]
        if not is_next:
            now = np.asarray(stationary(np.moveaxis(steps, 0, -1))).T
        pairs = now[..., None] * steps / len(draws)
        if self.model.emission.autocorrelated and is_next:
            carried, variance = (own[:, -1] for own in self._memory)
            draws = np.repeat(draws, count)
            sigma = (sigma * np.sqrt(variance)[:, None])[draws]
            return _Mixture(draws, pairs.reshape(-1, count), carried.reshape(-1, 1), sigma)
        if self.model.emission.autocorrelated:
            # In each regime, an error is taken as normal with the variance that it has in the end.
            came_from = pairs.mT / np.maximum(pairs.sum(1)[..., None], 1e-300)
            lasting = np.eye(count) - p["phi"][:, :1, None] ** 2 * came_from
            sigma = np.sqrt(np.linalg.solve(lasting, sigma[..., None] ** 2)[..., 0])
        return _Mixture(draws, pairs.sum(1), 0 * sigma, sigma)

    @cached_property
    def _p(self) -> Named:
        """The (draw, ...) working parameters, with the chains one after another."""
        values = self.working.values
        if np.isnan(values).any():
            raise InputError(self.warnings[-1])
        return self.working.elements.split(values.reshape(-1, values.shape[2]))

    @property
    def _stride(self) -> int:
        """Taking every so many draws leaves at most `_MIXED`."""
        return -(-self.diverging.size // _MIXED)

    @property
    def _few(self) -> Named:
        """`_p`, thinned by `_stride`."""
        return take(self._p, np.s_[:: self._stride])

    def _shifts(self, probabilities: Floats) -> list[int]:
        return self.years[1:][np.diff(probabilities.argmax(1)) != 0].tolist()

    def _title(self, label: str) -> str:
        """A label for display, with regimes counted from 1, as in `transition 1 to 2`."""
        name, _, places = label.partition("[")
        regimes = " to ".join(str(int(place) + 1) for place in re.findall(r"\d+", places))
        return f"{name} {regimes}".strip()

    def _modes(self) -> str:
        """A sentence on which chains found which shifts, if they disagree on the regimes."""
        by_chain, modes = self.chances.mean(1), []  # type: ignore[var-annotated]
        for k, own in enumerate(by_chain):
            near = [mode for mode in modes if np.abs(by_chain[mode[0]] - own).max() < _ANOTHER_MODE]
            if near:
                near[0].append(k)
            else:
                modes.append([k])
        if len(modes) == 1:
            return super()._modes()
        shifts = (", ".join(map(str, self._shifts(by_chain[mode].mean(0)))) for mode in modes)
        named = (
            f"{f'shifts in {years}' if years else 'no shift'} ({chains_named(np.array(mode))})"
            for years, mode in zip(shifts, modes, strict=True)
        )
        return (
            f"They are in {len(modes)} modes: {'; '.join(named)}. The share of chains in a mode is "
            "not its probability."
        )

    def _parts(self) -> list[object]:
        shifts = ", ".join(map(str, self.shifts)) or "none"
        return [f"D {self.gelfand_ghosh:.3g}. Shifts: {shifts}.", *super()._parts()]


def repeated(rows: Rows, count: int) -> Rows:
    """One series as a batch of `count` copies, which take no more memory."""
    return {name: np.broadcast_to(leaf, (count, *leaf.shape[1:])) for name, leaf in rows.items()}
