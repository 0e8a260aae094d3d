"""Sizes at age as year effects, for the change-point test and the averaged forecast."""

from collections.abc import Sequence

import numpy as np

from hmjax.changepoint.pooling import year_effects
from hmjax.changepoint.series import Subject, YearlySeries
from hmjax.core.arrays import Floats, Ints
from hmjax.errors import InputError
from hmjax.markov.rows import Rows

_EXACT_SD = 1e-6


def growth_series(rows: Rows, size: str) -> YearlySeries:
    """One stock's log mean `size` by year. Each age has its own level, and no curve is used."""
    places = np.flatnonzero(rows["observed"][0])
    seen = rows["cell_observed"][0, places] > 0
    effects = year_effects(rows["log_size"][0, places] + rows["log_unit"][0], seen)
    measurement_sd = effects.sd / np.sqrt(seen.sum(1))
    return level_series(rows["first_year"][0] + places, effects.of_year, size, measurement_sd)


def age_series(rows: Rows, ages: Sequence[int], age: int, size: str) -> YearlySeries:
    """One series' log size at one of its `ages`, by year."""
    if age not in ages:
        raise InputError(f"The age to forecast must be one of {tuple(ages)}; got {age!r}.")
    places = np.flatnonzero(rows["cell_observed"][0, :, ages.index(age)])
    logs = rows["log_size"][0, places, ages.index(age)] + rows["log_unit"][0]
    return level_series(rows["first_year"][0] + places, logs, size)


def level_series(
    years: Ints, values: Floats, size: str, measurement_sd: Floats | None = None
) -> YearlySeries:
    """A series with no curve and no covariate."""
    return YearlySeries(
        years=years,
        values=values,
        curves=np.zeros((1, len(years))),
        design=np.ones((len(years), 1)),
        subject=Subject("growth", f"mean {size} at age"),
        measurement_sd=measurement_sd,
        is_exact=bool(len(values) > 1 and values.std() < _EXACT_SD),
    )
