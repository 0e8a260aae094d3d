"""A normal column about a line in its covariates and its own last values."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Named, Numbers
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, free, positive
from hmjax.core.results.delta import Bounds
from hmjax.densities.real import normal_log_density
from hmjax.errors import InputError, whole_number
from hmjax.markov.observations.base import Observation, lag_name
from hmjax.markov.observations.columns import Columns, Split, is_on_floor
from hmjax.markov.observations.distribution import ColumnDistribution, OfScipy, from_scipy

FLOOR = 0.2
"""In units of rounding, which alone leaves a standard deviation of 0.29 about an exact line."""

MOST_LAGS = 100


@dataclass(frozen=True)
class _AboutALine(Observation):
    """Normal errors about a `_centre` that depends on other columns."""

    @abstractmethod
    def _centre(self, q: Named, data: Columns) -> tuple[Numbers, Numbers]:
        """The mean and the standard deviation."""

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        mean, sd = self._centre(q, data)
        return {self.name: normal_log_density((data[self.name] - mean) / sd, sd)}

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        return OfScipy(from_scipy("norm", *self._centre(q, data)))

    def draw(
        self, q: Named, cases: Ints, data: Columns, randoms: Sequence[np.random.Generator]
    ) -> dict[str, Floats]:
        mean, sd = self._centre({name: value[..., cases] for name, value in q.items()}, data)
        noise = np.array([random.standard_normal(cases.shape[1]) for random in randoms])
        return {self.name: self.as_recorded(mean + sd * noise, data, self.name)}

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        return is_on_floor(q["sd"], data.scale(self.name), FLOOR)

    @property
    def bounds(self) -> Bounds:
        return {"sd": (0.0, np.inf)}

    def _design(self, data: Columns) -> Floats:
        """(term, series, step): ones, then what it reads and last its own column, standardised."""
        terms = [data.standardised(name) for name in (*self.reads, self.name)]
        return np.stack([np.ones(terms[0].shape), *terms])

    def _pooled_line(self, data: Columns) -> tuple[Floats, Floats]:
        """(term, series) coefficients over all the steps, and (series, step) residuals."""
        design, seen = self._design(data), data.seen(self.name)
        everything = Split(np.ones((len(seen), 1, 1, seen.shape[1])), seen)
        coefficients = _least_squares(everything, design)[0][..., 0, 0]
        return coefficients, design[-1] - (coefficients[..., None] * design[:-1]).sum(0)


def _least_squares(split: Split, design: Floats) -> tuple[Floats, Floats, Floats]:
    """In each regime of a split: the coefficients, the sd, and each term's sum of squares."""
    products = np.moveaxis(split.total(design[:, None] * design), (0, 1), (-2, -1))
    among_terms, with_column = products[..., :-1, :-1], products[..., :-1, -1:]
    ridge = 1e-6 * np.eye(len(design) - 1)
    coefficients: Numbers = np.linalg.solve(among_terms + ridge, with_column)
    left = products[..., -1, -1] - (coefficients * with_column).sum((-2, -1))
    sd = np.sqrt(np.maximum(left / split.count, 1e-8))
    return np.moveaxis(coefficients[..., 0], -1, 0), sd, np.einsum("...ii->i...", among_terms)


@dataclass(frozen=True)
class Regression(_AboutALine):
    """One normal column, about a line in its covariates and its own past values.

    Its estimates are the `intercept`, a slope named after each covariate, the slopes `lag1`, `lag2`
    and so on, and the errors' `sd`. Each is (regime,) and in the data's units. A step counts only
    if all that it reads is there, so the first `lags` steps are only conditioned on.

    Args:
        covariates: The name of a column, or several names.
        lags: How many of the column's own past values are predictors, up to 100.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> sst, noise = np.random.default_rng(0).normal(size=(2, 200))
        >>> line = hmjax.observations.Regression("sst")
        >>> model = hmjax.Regimes(line, regimes=1, observed="growth")
        >>> fit = model.fit({"sst": sst, "growth": 5 + 2 * sst + noise})
        >>> print(fit.estimates["intercept"].round(1), fit.estimates["sst"].round(1))
        [4.9] [1.9]
    """

    covariates: str | Iterable[str] = ()
    lags: int = 0

    is_centred: bool = field(default=True, init=False, repr=False)
    """Whether the working intercept is the level at the covariates' means."""

    def __post_init__(self) -> None:
        given = self.covariates
        vars(self)["covariates"] = (given,) if isinstance(given, str) else tuple(given)
        whole_number("lags", self.lags, 0, MOST_LAGS)
        if len({"intercept", "sd", *self._slopes}) < len(self._slopes) + 2:
            raise InputError(
                "Each covariate needs a name of its own, other than intercept, sd and those of the "
                f"lags; got {self.covariates!r}."
            )

    def sharing(self, shared: frozenset[str]) -> Self:
        """Lines that share their intercept but not their slopes meet at 0, and nowhere else."""
        return self.knowing(is_centred="intercept" not in shared or shared >= {*self._slopes})

    @property
    def reads(self) -> tuple[str, ...]:
        return (*self.covariates, *(lag_name(self.name, k + 1) for k in range(self.lags)))

    @property
    def reach(self) -> int:
        return self.lags

    @property
    def _slopes(self) -> tuple[str, ...]:
        return (*self.covariates, *(f"lag{k + 1}" for k in range(self.lags)))

    def parameters(self) -> dict[str, Parameter]:
        return {name: free(0.0) for name in ("intercept", *self._slopes)} | {"sd": positive(0.3)}

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        scale, slopes = data.scale(self.name), {}
        intercept = scale.mean + scale.sd * p["intercept"]
        for slope, name in zip(self._slopes, self.reads, strict=True):
            slopes[slope] = p[slope] * scale.sd / data.scale(name).sd
            intercept = intercept - self.is_centred * slopes[slope] * data.scale(name).mean
        return {"intercept": intercept, **slopes, "sd": scale.floor(FLOOR) + scale.sd * p["sd"]}

    def _centre(self, q: Named, data: Columns) -> tuple[Numbers, Numbers]:
        pairs = zip(self._slopes, self.reads, strict=True)
        return q["intercept"] + sum(q[slope] * data[name] for slope, name in pairs), q["sd"]

    def guess(self, split: Split, data: Columns) -> Guess:
        coefficients, sd, squares = _least_squares(split, self._design(data))
        if not self.is_centred:
            for slope, name in zip(coefficients[1:], self.reads, strict=True):
                coefficients[0] -= slope * (data.scale(name).mean / data.scale(name).sd)[..., None]
        names = ("intercept", *self._slopes, "sd")
        values, information = [*coefficients, sd], [*squares, 2 * split.count] / sd**2
        return Guess(*(dict(zip(names, each, strict=True)) for each in (values, information)))

    def signals(self, data: Columns) -> list[Floats]:
        """The residuals of one line for all the steps, their size, and their pull on each slope."""
        _, residuals = self._pooled_line(data)
        _, *terms, own = self._design(data)
        return [residuals, np.abs(residuals), own, *(residuals * term for term in terms)]


@dataclass(frozen=True)
class Autoregression(_AboutALine):
    """Hamilton's model, in which a column's distance from its regime's mean is autoregressive.

    Each lag is measured from the mean of its own step's regime, so the level changes at once with
    the regime, where under `Regression(lags=1)` it would move there gradually::

        y[t] - mean[t] = sum over k of phi[k] * (y[t - 1 - k] - mean[t - 1 - k]) + error[t]

    Its estimates are the `mean` and the normal errors' `sd`, which are (regime,) and in the
    column's units, and `phi`, which is (regime, order). The first `order` steps are only
    conditioned on.

    Args:
        order: The number of lags. The chain must remember that many regimes, so the work grows as
            the number of regimes to the power of `order + 1`.

    Example:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> import hmjax
        >>> values = 5 + lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=200))
        >>> fit = hmjax.Regimes(hmjax.observations.Autoregression(1), regimes=1).fit(values)
        >>> print(fit.estimates["mean"].round(1), fit.estimates["phi"].round(1))
        [5.] [[0.7]]
    """

    order: int = 1

    def __post_init__(self) -> None:
        whole_number("order", self.order, 1, MOST_LAGS)

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(lag_name(self.name, k + 1) for k in range(self.order))

    @property
    def reach(self) -> int:
        return self.order

    @property
    def regimes_before(self) -> int:
        return self.order

    def parameters(self) -> dict[str, Parameter]:
        return {"mean": free(0.0), "phi": free(np.zeros(self.order)), "sd": positive(0.3)}

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        scale = data.scale(self.name)
        sd = scale.floor(FLOOR) + scale.sd * p["sd"]
        return {"mean": scale.mean + scale.sd * p["mean"], "phi": p["phi"], "sd": sd}

    def _centre(self, q: Named, data: Columns) -> tuple[Numbers, Numbers]:
        mean, phi = q["mean"], q["phi"][0]
        level = mean[0] - (phi * mean[1:]).sum(0)
        return level + sum(phi[k] * data[name] for k, name in enumerate(self.reads)), q["sd"][0]

    def guess(self, split: Split, data: Columns) -> Guess:
        """The regimes explain all of the autocorrelation in even starts, and none in odd ones."""
        mean, sd = split.moments(data.standardised(self.name))
        coefficients, residuals = self._pooled_line(data)
        is_odd = np.arange(mean.shape[1])[:, None] % 2
        phi = coefficients[1:, :, None, None] * is_odd + 0 * mean
        sd = np.where(is_odd, split.moments(residuals)[1], sd)
        information = split.count / sd**2
        values = {"mean": mean, "phi": phi, "sd": sd}
        of_phi = split.count + 0 * phi
        return Guess(values, {"mean": information, "phi": of_phi, "sd": 2 * information})

    def signals(self, data: Columns) -> list[Floats]:
        own, residuals = data.standardised(self.name), self._pooled_line(data)[1]
        return [own, residuals, np.abs(residuals)]
