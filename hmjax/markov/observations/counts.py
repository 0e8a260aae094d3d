"""Counts and categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import gammaln

from hmjax import densities
from hmjax.core.arrays import Floats, Named, Numbers
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, positive, probabilities
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError, listed
from hmjax.markov.chain import log_probability
from hmjax.markov.observations.base import Observation, refuse
from hmjax.markov.observations.columns import Columns, Split
from hmjax.markov.observations.distribution import ColumnDistribution, OfScipy, from_scipy

_TRACE = 1e-100
"""Added to a mean, so that a regime of zeros alone has a logarithm."""
_LEAST_DISPERSION = 1e-12
_MOST_CATEGORIES = 100


@dataclass(frozen=True)
class Poisson(Observation):
    """One column of counts, which are whole numbers from 0 up.

    Its estimate is `mean`, the (regime,) expected count in one step.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> counts = np.random.default_rng(0).poisson(np.repeat([3, 9, 3, 9], 30))
        >>> fit = hmjax.Regimes(hmjax.observations.Poisson(), regimes=2).fit(counts)
        >>> print(fit.estimates["mean"].round(1))
        [3.1 9.1]
    """

    def check(self, values: Floats, name: str) -> None:
        refuse(name, values, (values < 0) | (values % 1 != 0), "whole numbers from 0 up")

    def derived(self, values: Floats) -> dict[str, Floats]:
        return {"log factorial": gammaln(values + 1)}

    def parameters(self) -> dict[str, Parameter]:
        return {"mean": positive(0.1)}

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        return {"mean": self._typical(data) * p["mean"]}

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        kernel = self._counts(q)._log_kernel(data[self.name], jnp.log(q["mean"] + _TRACE))
        return {self.name: kernel - data.derived(self.name, "log factorial")}

    def guess(self, split: Split, data: Columns) -> Guess:
        typical = self._typical(data)
        mean = np.maximum(split.mean(data[self.name] / typical), 1e-6)
        return Guess({"mean": mean}, {"mean": split.count * typical[..., None] / mean})

    def signals(self, data: Columns) -> list[Floats]:
        return [np.sqrt(data[self.name])]

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        return {self.name: self._counts(q).sample(random)}

    def as_recorded(self, values: Floats, data: Columns, name: str) -> Floats:
        return values

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        return OfScipy(from_scipy("poisson", q["mean"]), is_whole=True)

    @property
    def bounds(self) -> Bounds:
        return {"mean": (0.0, np.inf)}

    def _counts(self, q: Named) -> densities.Poisson | densities.NegativeBinomial:
        return densities.Poisson(q["mean"])

    def _typical(self, data: Columns) -> Numbers:
        mean = data.scale(self.name).mean
        return mean + (mean == 0)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """One column of counts that vary more than Poisson counts do.

    Its estimates are the `mean` m and the `dispersion` α, each (regime,). The variance is m + α m²,
    so a dispersion of 0 is the Poisson distribution.

    Example:
        These counts have a mean of 6, and a dispersion of 0.5.

        >>> import numpy as np
        >>> import hmjax
        >>> counts = np.random.default_rng(0).negative_binomial(2, 0.25, 200)
        >>> fit = hmjax.Regimes(hmjax.observations.NegativeBinomial(), regimes=1).fit(counts)
        >>> print(fit.estimates["mean"].round(1), fit.estimates["dispersion"].round(1))
        [6.4] [0.5]
    """

    def parameters(self) -> dict[str, Parameter]:
        return super().parameters() | {"dispersion": positive(0.1)}

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        return super().natural(p, data) | {"dispersion": p["dispersion"]}

    def guess(self, split: Split, data: Columns) -> Guess:
        typical = self._typical(data)
        share, sd = split.moments(data[self.name] / typical)
        share = np.maximum(share, 1e-6)
        mean = share * typical[..., None]
        dispersion = np.clip((sd / share) ** 2 - 1 / mean, 0.05, 5.0)
        precision = 1 / (1 / mean + dispersion)
        information = split.count * precision / share**2, split.count * precision**2 / 2
        names = "mean", "dispersion"
        return Guess(
            *(dict(zip(names, of, strict=True)) for of in ((share, dispersion), information))
        )

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        # Any nearer to the Poisson, and the probability of a success would round to 1.
        size = np.minimum(self._counts(q).size, 1e7 * (q["mean"] + _TRACE))
        return OfScipy(from_scipy("nbinom", size, size / (size + q["mean"])), is_whole=True)

    @property
    def bounds(self) -> Bounds:
        return dict.fromkeys(["mean", "dispersion"], (0.0, np.inf))

    def _counts(self, q: Named) -> densities.NegativeBinomial:
        """Its size is 1/α, which is kept finite at a dispersion of 0."""
        return densities.NegativeBinomial(q["mean"], 1 / (q["dispersion"] + _LEAST_DISPERSION))


@dataclass(frozen=True)
class Categorical(Observation):
    """One column of numbers or text, with 2 to 100 distinct values.

    Its estimate is `probabilities`, which is (regime, category), with the categories in sorted
    order. A forecast takes text by its position among them, from 0.

    Example:
        >>> import hmjax
        >>> days = {"weather": ["sun", "sun", "rain", "sun", "fog"] * 10}
        >>> fit = hmjax.Regimes(hmjax.observations.Categorical(), regimes=1).fit(days)
        >>> print(fit.estimates["probabilities"].round(2))  # of fog, rain and sun
        [[0.2 0.2 0.6]]
    """

    categories: tuple[Any, ...] = field(default=(), init=False, repr=False)

    def suited_to(self, columns: tuple[str, ...], values: Mapping[str, Any]) -> Self:
        suited = super().suited_to(columns, values)
        if self.categories:
            return suited
        found = pd.Series(values[suited.name]).dropna().unique().tolist()
        is_text = any(isinstance(one, str) for one in found)
        categories = sorted(set(map(str if is_text else float, found)))  # type: ignore[type-var]
        if not 2 <= len(categories) <= _MOST_CATEGORIES:
            raise InputError(
                f"Categorical takes 2 to {_MOST_CATEGORIES} categories, and {suited.name} has "
                f"{listed(categories, 5)}."
            )
        return suited.knowing(categories=tuple(categories))

    @property
    def labels(self) -> tuple[str, ...]:
        return self.categories if isinstance(self.categories[0], str) else ()

    def check(self, values: Floats, name: str) -> None:
        refuse(name, values, ~np.isin(values, self._codes), f"one of {listed(self.categories)}")

    def parameters(self) -> dict[str, Parameter]:
        count = max(2, len(self.categories))
        return {"probabilities": probabilities(np.full(count, 1 / count))}

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        return dict(p)

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        first, *others = log_probability(q["probabilities"])
        for code, log_prob in zip(self._codes[1:], others, strict=True):
            first = jnp.where(data[self.name] == code, log_prob, first)
        return {self.name: first}

    def guess(self, split: Split, data: Columns) -> Guess:
        shares = split.mean(self._indicators(data))
        softened = 0.8 * shares + 0.2 / len(shares)
        return Guess({"probabilities": softened}, {"probabilities": split.count + 0 * shares})

    def signals(self, data: Columns) -> list[Floats]:
        return [data[self.name], *self._indicators(data)[:10]]

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        thresholds = q["probabilities"].cumsum(0)[:-1]
        return {self.name: self._codes[(random.random(thresholds.shape[1]) >= thresholds).sum(0)]}

    def as_recorded(self, values: Floats, data: Columns, name: str) -> Floats:
        return values

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        return _Listed(self._codes, np.moveaxis(q["probabilities"], 0, -1))

    @property
    def bounds(self) -> Bounds:
        return {"probabilities": (0.0, 1.0)}

    @property
    def _codes(self) -> Floats:
        """What stands for each category in the rows."""
        return np.array(range(len(self.labels)) or self.categories, float)

    def _indicators(self, data: Columns) -> Floats:
        return np.equal.outer(self._codes, data[self.name]) * 1.0


@dataclass(frozen=True)
class _Listed(ColumnDistribution):
    """Sorted `values`, with (..., value) `chances`."""

    is_whole = True

    values: Floats
    chances: Floats

    def cdf(self, value: Floats) -> Floats:
        return (self.chances * (self.values <= np.asarray(value)[..., None])).sum(-1)

    def quantile(self, share: float) -> Floats:
        return self.values[(self.chances.cumsum(-1)[..., :-1] < share).sum(-1)]

    @np.errstate(divide="ignore")
    def log_density(self, value: Floats) -> Floats:
        return np.log((self.chances * (self.values == np.asarray(value)[..., None])).sum(-1))

    @property
    def mean(self) -> Floats:
        return self.chances @ self.values

    @np.errstate(all="ignore")
    def standardised(self, value: Floats) -> Floats:
        return (value - self.mean) / np.sqrt(self.chances @ self.values**2 - self.mean**2)
