"""The empirical dynamics of one stock: is its recruitment nonlinear, and what drives it?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.errors import InputError
from hmjax.fisheries.edm import neighbours
from hmjax.fisheries.edm.methods import (
    Nonlinearity,
    Projection,
    cross_map,
    nonlinearity,
    phase_randomised,
    simplex,
)
from hmjax.monte_carlo import MonteCarloTest

FEWEST_YEARS = 15


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What `hmjax edm` reports of one series.

    Attributes:
        projection: The simplex projection, which chooses the embedding's size.
        test: The test for nonlinearity.
        drivers: By `driver`, its best `lag`, the `rho` with which it is read back from the series,
            and the `p_value` of that against surrogates of the driver.
        convergence: By `driver` and `library`, the table of `cross_map` at that lag.
    """

    projection: Projection
    test: Nonlinearity
    drivers: pd.DataFrame
    convergence: pd.DataFrame


def dynamics(
    series: pd.Series, drivers: Mapping[str, Mapping[int, pd.Series]], surrogates: int, seed: int
) -> Dynamics:
    """`series` is by year, with no gaps. Each driver has its values in those years, at each lag."""
    if len(series) < FEWEST_YEARS:
        raise InputError(
            f"Empirical dynamics need {FEWEST_YEARS} values in a row, and there are {len(series)}."
        )
    projection = simplex(series)
    # One value cannot show what moved it, so a driver is read from two at least.
    size, random = max(int(projection.best), 2), np.random.default_rng([seed, 1])
    points = neighbours.delays(series.to_numpy(), size)
    apart = neighbours.distances(points, np.ones(len(series), bool))

    def read_back(cause: Floats) -> float:
        return float(
            neighbours.correlation(neighbours.simplex_forecast(apart, cause, size + 1), cause)
        )

    rows, curves = {}, {}
    for name, by_lag in drivers.items():
        causes = np.array([own.fillna(own.mean()).to_numpy() for own in by_lag.values()])
        rho = np.nan_to_num([*map(read_back, causes)])
        # The same phases for every lag keep their likeness, and each surrogate picks its own best.
        turns = random.integers(2**32, size=surrogates)
        under_null = [
            max(read_back(phase_randomised(own, np.random.default_rng(turn))) for own in causes)
            for turn in turns
        ]
        p_value = MonteCarloTest.of(rho.max(), under_null).p_value
        rows[name] = [*by_lag][rho.argmax()], rho.max(), p_value
        curves[name] = cross_map(causes[rho.argmax()], series.to_numpy(), size=size, seed=seed)
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="driver"), ["lag", "rho", "p_value"])
    test = nonlinearity(series, surrogates=surrogates, seed=seed)
    return Dynamics(projection, test, table, pd.concat(curves, names=["driver"]))
