"""Positive amounts, such as step lengths or rainfall, which may also be exactly 0."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hmjax import densities
from hmjax.core.arrays import Floats, Named, Numbers
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, bounded, positive
from hmjax.core.results.delta import Bounds
from hmjax.markov.chain import log_probability
from hmjax.markov.observations.base import Observation, refuse
from hmjax.markov.observations.columns import Columns, Split, is_on_floor
from hmjax.markov.observations.distribution import ColumnDistribution, from_scipy
from hmjax.markov.observations.normal import FLOOR

_MOST_SHAPE = 1e8
"""Beyond it the density is lost in rounding, so the shape only approaches it."""


@dataclass(frozen=True)
class Gamma(Observation):
    """One column of amounts from 0 up, such as step lengths or rainfall.

    Its estimates are the `mean` and `sd` of the positive values, in the column's units. If the data
    have zeros there is also `zero_mass`, the probability of exactly 0. Each is (regime,).

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> rain = np.random.default_rng(0).gamma(2, 3, 200)
        >>> rain[::4] = 0
        >>> fit = hmjax.Regimes(hmjax.observations.Gamma(), regimes=1).fit(rain)
        >>> print(fit.estimates["mean"].round(1), fit.estimates["zero_mass"].round(2))
        [5.6] [0.25]
    """

    has_zeros: bool | None = field(default=None, init=False, repr=False)

    def suited_to(self, columns: tuple[str, ...], values: Mapping[str, Any]) -> Self:
        suited = super().suited_to(columns, values)
        if self.has_zeros is not None:
            return suited
        return suited.knowing(has_zeros=bool((pd.Series(values[suited.name]) == 0).any()))

    def check(self, values: Floats, name: str) -> None:
        if self.has_zeros:
            refuse(name, values, values < 0, "0 or more")
        else:
            refuse(name, values, values <= 0, "above 0")

    def derived(self, values: Floats) -> dict[str, Floats]:
        return {"log": np.log(np.where(values > 0, values, 1.0))}

    def parameters(self) -> dict[str, Parameter]:
        zero_mass = {"zero_mass": bounded(0.1, 0.0, 1.0)} if self.has_zeros is not False else {}
        return {"mean": positive(0.1), "sd": positive(0.1)} | zero_mass

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        scale = data.scale(self.name)
        return {**p, "mean": scale.sd * p["mean"], "sd": scale.floor(FLOOR) + scale.sd * p["sd"]}

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        values, logs = data[self.name], data.derived(self.name, "log")
        if not self.has_zeros:
            return {self.name: _amounts(q)._log_density(values, logs)}
        if_positive = _amounts(q)._log_density(values, logs, log_probability(1 - q["zero_mass"]))
        return {self.name: jnp.where(values > 0, if_positive, log_probability(q["zero_mass"]))}

    def guess(self, split: Split, data: Columns) -> Guess:
        values = data[self.name] / data.scale(self.name).sd
        positives, total, squares = split.total(np.stack([values > 0, values, values**2]))
        mean = total / positives
        sd = np.sqrt(np.maximum(squares / positives - mean**2, 1e-4 * mean**2))
        guess = {"mean": mean, "sd": sd}
        information = dict.fromkeys(guess, 2 * positives / sd**2)
        if self.has_zeros:
            guess["zero_mass"] = zeros = np.clip(1 - positives / split.count, 0.01, 0.95)
            information["zero_mass"] = split.count / (zeros * (1 - zeros))
        return Guess(guess, information)

    def signals(self, data: Columns) -> list[Floats]:
        roots = np.cbrt(data[self.name] / data.scale(self.name).sd)
        return [roots, np.abs(roots - np.median(roots, axis=1, keepdims=True))]

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        has_no_spread = is_on_floor(q["sd"], data.scale(self.name), FLOOR)
        return has_no_spread | (_amounts(q).shape > 0.1 * _MOST_SHAPE)

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        amounts = np.maximum(_amounts(q).sample(random), 1e-300)
        return {self.name: amounts * (random.random(len(amounts)) >= q.get("zero_mass", 0.0))}

    def as_recorded(self, values: Floats, data: Columns, name: str) -> Floats:
        """No amount rounds to 0, which is a point mass."""
        scale = data.scale(name)
        return np.where(values > 0, np.maximum(scale.rounded(values), scale.unit), 0.0)

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        shape, rate = _amounts(q).shape, _amounts(q).rate
        return _WithZeros(from_scipy("gamma", shape, scale=1 / rate), q.get("zero_mass", 0 * shape))

    @property
    def bounds(self) -> Bounds:
        zero_mass = {"zero_mass": (0.0, 1.0)} if self.has_zeros else {}
        return dict.fromkeys(["mean", "sd"], (0.0, np.inf)) | zero_mass


def _amounts(q: Named) -> densities.Gamma:
    shape = 1 / ((q["sd"] / q["mean"]) ** 2 + 1 / _MOST_SHAPE)
    return densities.Gamma(shape, rate=shape / q["mean"])


@dataclass(frozen=True)
class _WithZeros(ColumnDistribution):
    """0 with the probability `zero_mass`, and else from one of SciPy's positive distributions."""

    positive: Any
    zero_mass: Floats

    def cdf(self, value: Floats) -> Floats:
        return self.zero_mass * (value >= 0) + (1 - self.zero_mass) * self.positive.cdf(value)

    @np.errstate(all="ignore")
    def quantile(self, share: float) -> Floats:
        return self.positive.ppf(np.fmax((share - self.zero_mass) / (1 - self.zero_mass), 0))

    @np.errstate(all="ignore")
    def log_density(self, value: Floats) -> Floats:
        if_positive = np.log1p(-self.zero_mass) + self.positive.logpdf(value)
        return np.where(value == 0, np.log(self.zero_mass), if_positive)

    def atom(self, value: Floats) -> Floats:
        return self.zero_mass * (value == 0)

    @property
    def mean(self) -> Floats:
        return (1 - self.zero_mass) * self.positive.mean()

    @np.errstate(all="ignore")
    def standardised(self, value: Floats) -> Floats:
        square = (1 - self.zero_mass) * (self.positive.var() + self.positive.mean() ** 2)
        return (value - self.mean) / np.sqrt(square - self.mean**2)
