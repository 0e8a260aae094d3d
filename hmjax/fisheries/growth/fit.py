"""What can be done with a fit of growth: curves, residuals at age, simulation and forecasts."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import ArrayModule, Floats, Named, Numbers
from hmjax.errors import InputError
from hmjax.fisheries.growth.emission import GrowthEmission, drift_of
from hmjax.markov.results.fit import RegimeFit, by_regime
from hmjax.markov.results.forecast import Forecast, lengthened
from hmjax.markov.results.simulation import numbered, simulation_frame
from hmjax.markov.rows import constants, take


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GrowthFit(RegimeFit):
    """The result of `Growth.fit`, in the data's own unit.

    It is a `RegimeFit`, and so has `shifts`, `probabilities` and the chain's estimates. Regimes go
    from the least `mean_size` to the greatest, unless a restricted chain gives their numbers a
    meaning. Each of these `estimates` is (regime,):

    - `w_inf`, or `l_inf` for lengths: the asymptotic size. It is infinite, with k = 0 and the
      status `boundary`, where growth does not slow.
    - `k`: the growth rate, per year.
    - `sigma`: the standard deviation of log size, or with "year" errors of its yearly mean.
    - `sigma_year`: with "year+age" errors, that of the deviation which a year's ages share.
    - `mean_size`: the curve's geometric mean over the fitted ages, which is always identified.

    `residuals` are of each year's mean log size, and `fitted` has those at each age.
    """

    @property
    def emission(self) -> GrowthEmission:
        """The model's density of size at age."""
        assert isinstance(self.model.emission, GrowthEmission)
        return self.model.emission

    @property
    def ages(self) -> tuple[int, ...]:
        """The ages that were fitted."""
        return self.emission.ages

    def curve(self, ages: ArrayLike | None = None) -> pd.DataFrame:
        """Each regime's median size at age.

        Args:
            ages: Positive ages, which need not be whole. By default they are those fitted.

        Returns:
            A row for each age, and a column for each regime.
        """
        at = self._at(ages)
        data = take(constants(self.rows), 0) | {"at": at}
        return by_regime(_LogSize(self.emission)(self.working.estimates, data, np), at, "age")

    def curve_limits(
        self, ages: ArrayLike | None = None, level: float = 0.95
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The Wald limits of `curve`, taken on a log scale. They hold for each age on its own.

        Args:
            ages: Positive ages. By default they are those fitted.
            level: The confidence level.

        Returns:
            The lower and the upper limits, each laid out as `curve` is.
        """
        return self._curve_limits(_LogSize(self.emission), self._at(ages), "age", level)

    def fitted(self) -> pd.DataFrame:
        """The data beside the curve of each year's regime.

        Returns:
            A row for each `year` and `age` with data, with its `cohort`, its `regime` along `path`,
            the observed `weight` or `length`, and the `fitted` size. `standardised` is the log of
            their ratio, over the standard deviation of one age in one year.
        """
        p, rows = self.working.estimates, self.rows
        year, age = np.nonzero(rows["cell_observed"][0])
        regime = self.path.to_numpy()[year]
        logs = rows["log_size"][0, year, age]
        curve = self.emission.curves(p, rows["birth"][0])[regime - 1, age]
        curve += drift_of(self.decoding.rows)[year, 0]
        years, ages = self.years[year], np.array(self.ages)[age]
        return pd.DataFrame(
            {
                "year": years,
                "age": ages,
                "cohort": years - ages,
                "regime": regime,
                self.emission.size: np.exp(logs + rows["log_unit"]),
                "fitted": np.exp(curve + rows["log_unit"]),
                "standardised": (logs - curve) / np.hypot(*self.emission.spreads(p))[regime - 1],
            }
        )

    def simulate(self, replicates: int = 1, *, seed: int = defaults.SEED) -> pd.DataFrame:
        """Draw new paths of regimes, and sizes along them, with the data's gaps.

        Args:
            replicates: The number of tables.
            seed: The seed of the random numbers.

        Returns:
            A row for each `replicate` and `year`, with the true `regime` and a column for each age,
            whose name is text such as "3".
        """
        drawn, paths = self.simulated_rows(numbered(replicates), seed)
        sizes = np.exp(drawn["log_size"] + self.rows["log_unit"])
        sizes[drawn["cell_observed"] == 0] = np.nan
        return simulation_frame(
            drawn, paths, {str(a): sizes[..., k] for k, a in enumerate(self.ages)}
        )

    def forecast(self, years: int = 10, *, age: int | None = None, after: Any = None) -> Forecast:
        """Forecast the regimes and the size, with the estimates taken as known.

        Args:
            years: How many years ahead, up to 1,000.
            age: One of the fitted ages, unless the errors are "year". By default the forecast is of
                the geometric mean over all of them.
            after: Newer data, as for `decode`. The forecast then starts from their end.

        Returns:
            The regimes' probabilities and the distribution of size, in each year ahead.
        """
        decoding = self.decoding if after is None else self.decode(after)
        ahead = lengthened(decoding.rows, years, (), {})
        if age is None:
            return Forecast.of(decoding, ahead, True)
        if age not in self.ages or self.emission.errors == "year":
            raise InputError(f"A forecast at one age needs errors at age, and one of {self.ages}.")
        found = Forecast.of(decoding, ahead | {"asked": np.equal(self.ages, age) * 1.0}, True)
        return replace(found, quantity=f"{self.emission.size.capitalize()} at age {age}")

    def _at(self, ages: ArrayLike | None) -> Floats:
        values = np.atleast_1d(np.asarray(self.ages if ages is None else ages, float))
        if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values > 0)).all():
            raise InputError("ages must be positive numbers.")
        return values


@dataclass(frozen=True)
class _LogSize:
    """Maps working parameters to (age, regime) log size at the ages `at`. Hashable, for jit."""

    emission: GrowthEmission

    def __call__(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        return self.emission.curve_at(p, data["birth"], data["at"][:, None], xp) + data["log_unit"]
