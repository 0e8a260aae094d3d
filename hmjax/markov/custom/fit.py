"""What can be done with a fit of a user's density: simulation and forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax.errors import whole_number
from hmjax.markov.custom.columns import YEAR
from hmjax.markov.custom.density import Density, column
from hmjax.markov.results.fit import MOST_REPLICATES, RegimeFit, simulation_frame
from hmjax.markov.results.forecast import Forecast, lengthened, per_year


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DensityFit(RegimeFit):
    def simulate(self, replicates: int = 1, *, seed: int = 0) -> pd.DataFrame:
        """New regimes and observations, with the data's covariates and gaps."""
        whole_number("replicates", replicates, 1, MOST_REPLICATES)
        drawn, paths = self.simulated_rows(range(replicates), seed)
        names = cast(Density, self.model.emission).columns
        return simulation_frame(drawn, paths, {n: drawn[column(n)] for n in names if n != YEAR})

    def forecast(
        self,
        years: int = 10,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        after: Any = None,
    ) -> Forecast:
        """Regimes in the years ahead, and the observation too once all its covariates are given.

        `covariates` has one value, or one a year, by name; those of the transitions otherwise stay
        at their means. `after` is newer data to start from, as for `decode`.
        """
        density, given = cast(Density, self.model.emission), dict(covariates or {})
        decoding = self.decoding if after is None else self.decode(after)
        own = density.columns[len(density.observed) :]
        ahead = lengthened(decoding, years, [*own, *self.model.chain.covariates], given)
        given[YEAR] = decoding.years[-1] + 1 + np.arange(years)
        for name in given.keys() & own:
            ahead[column(name)][0, -years:] = per_year(name, given[name], years)
        return Forecast.of(decoding, ahead, len(density.observed) == 1 and given.keys() >= set(own))
