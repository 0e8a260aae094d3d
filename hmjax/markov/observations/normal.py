"""The normal distribution and Student's t."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from hmjax import densities
from hmjax.core.arrays import Named, Numbers
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, bounded, free, positive
from hmjax.core.results.delta import Bounds
from hmjax.errors import real_number
from hmjax.markov.observations.base import Observation
from hmjax.markov.observations.columns import Columns, Split, is_on_floor
from hmjax.markov.observations.distribution import ColumnDistribution, OfScipy, from_scipy

FLOOR = 0.4
"""In units of rounding. Any narrower, and one rounded value gets a probability above 1."""

_FEWEST_DF, _MOST_DF = 1.0, 500.0


@dataclass(frozen=True)
class Normal(Observation):
    """One column of normal values.

    Its estimates are `mean` and `sd`, each (regime,) and in the column's units. The `sd` has a
    floor, which is 0.4 of the unit of rounding if the data were rounded. An optimum with a regime
    on the floor is degenerate.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> values = np.random.default_rng(0).normal(10, 2, 200)
        >>> fit = hmjax.Regimes(hmjax.observations.Normal(), regimes=1).fit(values)
        >>> print(fit.estimates["mean"].round(1), fit.estimates["sd"].round(1))
        [10.] [1.9]
    """

    def parameters(self) -> dict[str, Parameter]:
        return {"mean": free(0.0), "sd": positive(0.3)}

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        scale = data.scale(self.name)
        mean = scale.mean + scale.sd * p["mean"]
        return {"mean": mean, "sd": scale.floor(FLOOR) + scale.sd * p["sd"]}

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        return {self.name: densities.Normal(q["mean"], q["sd"]).logpdf(data[self.name])}

    def guess(self, split: Split, data: Columns) -> Guess:
        mean, sd = split.moments(data.standardised(self.name))
        information = split.count / sd**2
        return Guess({"mean": mean, "sd": sd}, {"mean": information, "sd": 2 * information})

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        return is_on_floor(q["sd"], data.scale(self.name), FLOOR)

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        return {self.name: random.normal(q["mean"], q["sd"])}

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        return OfScipy(from_scipy("norm", q["mean"], q["sd"]))

    @property
    def bounds(self) -> Bounds:
        return {"sd": (0.0, np.inf)}


@dataclass(frozen=True)
class StudentT(Observation):
    """One column with heavy tails, from Student's t distribution.

    Its estimates are `mean` and `scale`, in the column's units, and the degrees of freedom `df`.
    Each is (regime,). The `scale` has the floor that the `sd` of `Normal` has.

    Args:
        df: The degrees of freedom of all regimes, from 1 up. By default each regime's are
            estimated, from 1 to 500.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> values = 10 + 2 * np.random.default_rng(0).standard_t(4, 200)
        >>> fit = hmjax.Regimes(hmjax.observations.StudentT(df=4), regimes=1).fit(values)
        >>> print(fit.estimates["mean"].round(1), fit.estimates["scale"].round(1))
        [9.9] [1.9]
    """

    df: float | None = None

    def __post_init__(self) -> None:
        if self.df is not None:
            real_number("df", self.df, _FEWEST_DF, 1e6)

    def parameters(self) -> dict[str, Parameter]:
        tail = {"df": bounded(0.2, 1 / _MOST_DF, 1 / _FEWEST_DF)}  # its inverse
        return {"mean": free(0.0), "scale": positive(0.3)} | (tail if self.df is None else {})

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        scale = data.scale(self.name)
        return {
            "mean": scale.mean + scale.sd * p["mean"],
            "scale": scale.floor(FLOOR) + scale.sd * p["scale"],
            "df": 1 / p["df"] if self.df is None else self.df + 0 * p["mean"],
        }

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        return {
            self.name: densities.StudentT(q["df"], q["mean"], q["scale"])._log_density(
                data[self.name]
            )
        }

    def guess(self, split: Split, data: Columns) -> Guess:
        mean, sd = split.moments(data.standardised(self.name))
        information = split.count / sd**2
        tail = {"df": 2 * split.count} if self.df is None else {}
        values = {"mean": mean, "scale": 0.8 * sd}
        return Guess(values, {"mean": information, "scale": 2 * information, **tail})

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        return is_on_floor(q["scale"], data.scale(self.name), FLOOR)

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        return {self.name: densities.StudentT(q["df"], q["mean"], q["scale"]).sample(random)}

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        return OfScipy(from_scipy("t", q["df"], q["mean"], q["scale"]))

    @property
    def bounds(self) -> Bounds:
        return {"scale": (0.0, np.inf), "df": (_FEWEST_DF, max(_MOST_DF, self.df or 0))}
