"""Sojourn times of a semi-Markov chain: how many steps it remains in a regime.

The chain counts a sojourn's *age* in steps, and leaves with a probability that depends on it: the
*hazard*. The last age that it counts stands for all greater ones, so beyond it the hazard is
constant. Arrays are (regime, age, ...), and age 0 is a sojourn's first step.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Bools, Named, Numbers
from hmjax.core.parameters.declaring import Parameter, positive
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError, choice, whole_number
from hmjax.markov.states import log_prob

GEOMETRIC, POISSON, NEGATIVE_BINOMIAL = "geometric", "poisson", "negative binomial"

_MEAN, _DISPERSION = "duration_excess", "duration_dispersion"
_AGES = (32, 64, 128, 256)
"""How many are counted beyond the least, by default: the first of these that spans the data."""
_MOST_AGES = 5000
_FAR_TAIL = 1e-7
"""Under this survival probability, 1 less the cumulative probability is mostly rounding."""


@dataclass(frozen=True)
class Stays:
    """A sojourn time: `least` steps, plus a number whose distribution is of this `kind`.

    Geometric sojourns end by the chain's own `transition`, once they have lasted `least` steps.
    """

    kind: str
    least: int
    ages: int = 0
    """How many are counted; 0 until `for_steps` sets it from the data."""

    @staticmethod
    def of(kind: str, least: int, longest: int | None) -> "Stays | None":
        """From a user's settings, which are checked. None stands for a plain Markov chain."""
        choice("kind of durations", kind, dict.fromkeys([GEOMETRIC, POISSON, NEGATIVE_BINOMIAL]))
        least = whole_number("min_duration", least, 1, _MOST_AGES)
        if kind != GEOMETRIC:
            ages = 0 if longest is None else whole_number("longest", longest, least + 1, _MOST_AGES)
            return Stays(kind, least, ages)
        if longest is not None:
            raise InputError("longest is for durations that are 'poisson' or 'negative binomial'.")
        return Stays(kind, least, least) if least > 1 else None

    def for_steps(self, steps: int) -> Self:
        """Counting enough ages for sequences so long, unless their number is already set."""
        beyond_least = next((ages for ages in _AGES if ages >= steps), _AGES[-1])
        return replace(self, ages=self.ages or self.least - 1 + beyond_least)

    @property
    def is_geometric(self) -> bool:
        """Whether it has no parameters of its own."""
        return self.kind == GEOMETRIC

    def parameters(self, can_leave: Bools) -> dict[str, Parameter]:
        """For each regime that can be left: the further steps' mean m, and α in m + α m²."""
        names = {GEOMETRIC: [], POISSON: [_MEAN], NEGATIVE_BINOMIAL: [_MEAN, _DISPERSION]}
        groups = [k if free else None for k, free in enumerate(can_leave)]
        starts = {_MEAN: np.full(len(groups), 5.0), _DISPERSION: np.ones(len(groups))}
        return {name: positive(starts[name], groups=groups) for name in names[self.kind]}

    def guess(self, transition: Numbers) -> dict[str, Numbers]:
        """Starts whose sojourn times are about those of a Markov chain's (..., from, to)."""
        staying = np.minimum(np.einsum("...ii->...i", transition), 0.999)
        further = np.maximum(1 / (1 - staying) - self.least, 0.5)
        if self.is_geometric:
            shifts = transition * (1 - np.eye(staying.shape[-1])) + 1e-12
            leads_to = shifts / shifts.sum(-1, keepdims=True)
            leaving = (1 / (1 + further))[..., None]
            return {"transition": leaving * leads_to + (1 - leaving) * np.eye(staying.shape[-1])}
        return {_MEAN: further}

    def hazard(self, p: Named) -> Array:
        """The probability that a sojourn of each age takes a step of `transition` next."""
        one_age = jnp.ones_like(p["transition"][:, :1])
        too_soon = jnp.repeat(0 * one_age, self.least - 1, axis=1)
        if self.is_geometric:
            return jnp.concatenate([too_soon, one_age], axis=1)
        dispersion = p[_DISPERSION] if self.kind == NEGATIVE_BINOMIAL else 0 * p[_MEAN]
        further = _hazard(p[_MEAN], dispersion, self.ages - self.least + 1)
        return jnp.concatenate([too_soon, jnp.moveaxis(further, 0, 1)], axis=1)

    def time_by_age(self, p: Named, leaving: Array) -> Array:
        """The expected steps that a sojourn spends at each age. They add up to its mean.

        `leaving` is (regime, ...): the probability that a step of `transition` leads to another
        regime.
        """
        hazard = jnp.moveaxis(self.hazard(p), 1, 0)

        def one_older(lasted: Array, ends: Array) -> tuple[Array, Array]:
            return lasted * (1 - ends), lasted

        reaches_last, earlier = lax.scan(one_older, jnp.ones_like(leaving), hazard[:-1])
        at_last = reaches_last / ((hazard[-1] + 1e-40) * leaving)
        return jnp.moveaxis(jnp.concatenate([earlier, at_last[None]]), 0, 1)

    def report(self, p: Named, leaving: Array) -> dict[str, Array]:
        """The mean sojourn time, and any dispersion."""
        duration = jnp.where(leaving > 1e-50, self.time_by_age(p, leaving).sum(1), jnp.inf)
        more = {_DISPERSION: p[_DISPERSION]} if self.kind == NEGATIVE_BINOMIAL else {}
        return {"duration": duration, **more}

    def report_bounds(self) -> Bounds:
        """The range of each."""
        more = {_DISPERSION: (0.0, np.inf)} if self.kind == NEGATIVE_BINOMIAL else {}
        return {"duration": (float(self.least), np.inf), **more}


def _hazard(mean: Array, dispersion: Array, count: int) -> Array:
    """(n, ...): P(N = n | N ≥ n) for n under `count`, where N is negative binomial.

    With r(n) = P(n + 1)/P(n), it is h(n + 1)/(h(n + 1) + r(n)), which never subtracts.
    """
    numbers = jnp.arange(count - 1.0).reshape(-1, *[1] * mean.ndim)
    spread = dispersion * mean
    ratios = (1 + dispersion * numbers) / (numbers + 1) * (mean + 1e-30) / (1 + spread)

    def onward(carry: tuple[Array, Array], ratio: Array) -> tuple[tuple[Array, Array], None]:
        log_prob, lasted = carry
        return (log_prob + jnp.log(ratio), lasted - jnp.exp(log_prob)), None

    safe = jnp.where(spread > 1e-4, spread, 1.0)
    series = 1 - spread / 2 + spread**2 / 3
    log_prob_of_0 = -mean * jnp.where(spread > 1e-4, jnp.log1p(safe) / safe, series)
    (log_prob, lasted), _ = lax.scan(onward, (log_prob_of_0, jnp.ones_like(mean)), ratios)
    exact = jnp.exp(log_prob) / jnp.maximum(lasted, _FAR_TAIL)
    last = jnp.clip(jnp.where(lasted > _FAR_TAIL, exact, 1 - ratios[-1]), 1e-100, 1 - 1e-15)

    def one_younger(older: Array, ratio: Array) -> tuple[Array, Array]:
        hazard = older / (older + ratio)
        return hazard, hazard

    _, earlier = lax.scan(one_younger, last, ratios, reverse=True)
    return jnp.concatenate([earlier, last[None]])


def ending_and_lasting(hazard: Array, leaving: Array) -> tuple[Array, Array]:
    """`Moves.ending` and `lasting`, from (regime, track, age, lane) hazards and `Chain.leaving`."""
    is_last = (np.arange(hazard.shape[2]) == hazard.shape[2] - 1)[:, None]
    lasting = 1 - hazard * jnp.where(is_last, 1.0, leaving[:, None, None])
    return log_prob(above_noise(hazard)), log_prob(above_noise(lasting))


def above_noise(probability: Array) -> Array:
    """The probabilities, with 0 for any whose logarithm's second derivative would overflow."""
    return jnp.where(probability > 1e-140, probability, 0.0)
