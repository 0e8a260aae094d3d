"""What can be done with a fit of a user's density: simulation and forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.markov.custom.columns import YEAR, Columns
from hmjax.markov.custom.density import Density, column
from hmjax.markov.results.fit import RegimeFit
from hmjax.markov.results.forecast import Forecast, lengthened, per_year
from hmjax.markov.results.simulation import numbered, simulation_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DensityFit(RegimeFit):
    """A fit of `Regimes`. Each of the user's parameters is estimated as a (regime,) array."""

    def simulate(self, replicates: int = 1, *, seed: int = defaults.SEED) -> pd.DataFrame:
        """New regimes and observations, with the data's covariates and gaps.

        It has a row for each `replicate` and `year`, with the density's columns and the `regime`.
        """
        drawn, paths = self.simulated_rows(numbered(replicates), seed)
        columns = {name: drawn[column(name)] for name in self._density.columns if name != YEAR}
        return simulation_frame(drawn, paths, columns)

    def forecast(
        self,
        years: int = 10,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        after: Columns | ArrayLike | None = None,
    ) -> Forecast:
        """Regimes in the years ahead, and the observation too once all its covariates are given.

        `covariates` has one value, or one a year, by name; those of the transitions otherwise stay
        at their means. `after` is newer data to start from, as for `decode`.
        """
        density, given = self._density, dict(covariates or {})
        decoding = self.decoding if after is None else self.decode(after)
        of_density = density.columns[len(density.observed) :]
        ahead = lengthened(decoding.rows, years, [*of_density, *self.model.chain.covariates], given)
        given[YEAR] = decoding.years[-1] + 1 + np.arange(years)
        for name in given.keys() & of_density:
            ahead[column(name)][0, -years:] = per_year(name, given[name], years)
        observable = len(density.observed) == 1 and given.keys() >= set(of_density)
        return Forecast.of(decoding, ahead, observable)

    @property
    def _density(self) -> Density:
        assert isinstance(self.model.emission, Density)
        return self.model.emission
