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
from hmjax.fisheries.growth.emission import GrowthEmission
from hmjax.markov.results.fit import RegimeFit, by_regime
from hmjax.markov.results.forecast import Forecast, lengthened
from hmjax.markov.results.simulation import numbered, simulation_frame
from hmjax.markov.rows import constants, take


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GrowthFit(RegimeFit):
    """A fit in the data's own unit. Regimes go from small fish to large."""

    @property
    def emission(self) -> GrowthEmission:
        """The model's density of size at age."""
        assert isinstance(self.model.emission, GrowthEmission)
        return self.model.emission

    @property
    def ages(self) -> tuple[int, ...]:
        return self.emission.ages

    def curve(self, ages: ArrayLike | None = None) -> pd.DataFrame:
        """Each regime's median size at these ages, by default those fitted."""
        at = self._at(ages)
        data = take(constants(self.rows), 0) | {"at": at}
        return by_regime(_LogCurve(self.emission)(self.working.estimates, data, np), at, "age")

    def curve_limits(
        self, ages: ArrayLike | None = None, level: float = 0.95
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper Wald limits of `curve`, taken on a log scale."""
        return self._curve_limits(_LogCurve(self.emission), self._at(ages), "age", level)

    def fitted(self) -> pd.DataFrame:
        """A row for each year and age with data, beside the curve of its regime along `path`.

        `standardised` is the log of their ratio, over the sd of one age in one year.
        """
        p, rows = self.working.estimates, self.rows
        year, age = np.nonzero(rows["cell_observed"][0])
        regime = self.path.to_numpy()[year]
        logs = rows["log_size"][0, year, age]
        curve = self.emission.curves(p, rows["birth"][0])[regime - 1, age]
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
        """New regimes and sizes, with the data's gaps: a row for each replicate and year."""
        drawn, paths = self.simulated_rows(numbered(replicates), seed)
        sizes = np.exp(drawn["log_size"] + self.rows["log_unit"])
        sizes[drawn["cell_observed"] == 0] = np.nan
        return simulation_frame(
            drawn, paths, {str(a): sizes[..., k] for k, a in enumerate(self.ages)}
        )

    def forecast(self, years: int = 10, *, age: int | None = None, after: Any = None) -> Forecast:
        """Regimes in the years ahead, and the size at `age`, or its geometric mean over all ages.

        `after` is newer data to start from, as for `decode`.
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
class _LogCurve:
    """(age, regime) log size at the ages `at`. Equal ones share compiled code."""

    emission: GrowthEmission

    def __call__(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        return self.emission.curve_at(p, data["birth"], data["at"][:, None], xp) + data["log_unit"]
