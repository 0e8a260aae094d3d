"""What an observation model reads of the data: its columns, their scales, and splits of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Floats, Named, Numbers, module_of
from hmjax.markov.rows import column

FINEST = 1e-7
"""The finest detail that is told from none, as a share of a column's standard deviation."""

_MOST_UNITS_IN_LEAST_GAP = 10
_FEWEST_TO_SHOW_A_UNIT = 8
"""Distinct whole numbers. Fewer may all be even by chance."""
_SPREAD_EVENLY = 0.05
"""The observations' worth of weight that every regime of a split gets, so that none is empty."""


class Scale(NamedTuple):
    """A column's scale. Values were rounded to `origin` plus a multiple of `unit`, unless 0."""

    mean: Numbers
    sd: Numbers
    unit: Numbers
    origin: Numbers

    @staticmethod
    def of(values: Floats) -> "Scale":
        """The scale of one series' (step,) values, with NaN in the gaps."""
        seen = values[~np.isnan(values)]
        if not len(seen):
            return Scale(0.0, 1.0, 0.0, 0.0)
        mean, sd = seen.mean(), seen.std()
        varies = sd > 1e-14 * abs(mean)
        return Scale(mean, sd if varies else abs(mean) or 1.0, _unit_of(seen), seen[0])

    def floor(self, share_of_unit: float) -> Numbers:
        """The least standard deviation that a regime may have."""
        return share_of_unit * self.unit + FINEST * self.sd

    def rounded(self, values: Floats) -> Floats:
        """The `values`, rounded as the data were."""
        if not self.unit:
            return values
        on_grid = self.origin + self.unit * np.round((values - self.origin) / self.unit)
        return np.round(on_grid, 8 - int(np.log10(self.unit)))


def _unit_of(seen: Floats) -> float:
    """The step of the grid that all values lie on; 0 if none, or if too fine to cause ties."""
    sample = seen[:: 1 + len(seen) // 20_000]
    gaps = np.diff(np.sort(sample))
    gaps = gaps[gaps > 1e-11 * np.abs(sample).max()]
    if len(gaps) in (0, len(sample) - 1):
        return 0.0
    if len(gaps) < _FEWEST_TO_SHOW_A_UNIT and (sample % 1 == 0).all():
        return 1.0
    for units in range(1, _MOST_UNITS_IN_LEAST_GAP + 1):
        multiples = gaps / gaps.min() * units
        if (np.abs(multiples - np.round(multiples)) < 0.02).all():  # as float32 leaves them
            return float(f"{gaps.sum() / np.round(multiples).sum():.12g}")
    return 0.0


def scale_keys(name: str) -> list[str]:
    """The keys in `Rows` of a column's `Scale`."""
    return [f"{field} of {name}" for field in Scale._fields]


def seen_key(name: str) -> str:
    """The key of a column's own `observed`, where columns have gaps of their own."""
    return f"{name}/observed"


def examples_key(name: str) -> str:
    """The key of `Columns.examples`."""
    return f"examples of {name}"


def derived_key(name: str, what: str) -> str:
    """The key of something that is worked out from a column once, such as its logarithm."""
    return f"{what} of column {name}"


@dataclass(frozen=True)
class Columns:
    """`Rows` by the user's names, in whatever shapes broadcast with the parameters at hand."""

    arrays: Named

    def __getitem__(self, name: str) -> Numbers:
        return self.arrays[column(name)]

    def derived(self, name: str, what: str) -> Numbers:
        """See `Observation.derived`."""
        return self.arrays[derived_key(name, what)]

    def seen(self, name: str) -> Numbers:
        """Above 0 at the steps where this column counts."""
        return self.arrays.get(seen_key(name), self.arrays["observed"])

    def scale(self, name: str) -> Scale:
        """Results that the first release stored have none, and get a neutral one."""
        neutral = Scale(0.0, 1.0, 0.0, 0.0)
        return Scale(*map(self.arrays.get, scale_keys(name), neutral))

    def examples(self, name: str) -> Floats:
        """On the host: values that the column was seen to take, whichever steps are at hand."""
        return np.asarray(self.arrays[examples_key(name)])

    def standardised(self, name: str) -> Numbers:
        """Less its mean, over its standard deviation."""
        scale = self.scale(name)
        return (self[name] - scale.mean) / scale.sd


class Split:
    """Each start's division of the steps among the regimes, over those where a column is seen.

    It takes (series, start, regime, step) `weights`, and (series, step) values.
    """

    def __init__(self, weights: Floats, seen: Floats) -> None:
        self._weights = weights.reshape(len(weights), -1, weights.shape[-1])
        self._shape, self._seen = weights.shape[:3], (seen > 0) * 1.0
        self.count = self.total(np.ones(seen.shape))
        """(series, start, regime)."""

    def total(self, values: Floats) -> Floats:
        """(..., series, step) to (..., series, start, regime)."""
        leading = values.shape[:-2]
        own = np.moveaxis((values * self._seen).reshape(-1, *self._seen.shape), 0, -1)
        overall = own.sum(1, keepdims=True) / np.maximum(self._seen.sum(1), 1)[:, None, None]
        totals = np.moveaxis(self._weights @ own + _SPREAD_EVENLY * overall, -1, 0)
        return totals.reshape(*leading, *self._shape) + 1e-12

    def mean(self, values: Floats) -> Floats:
        """The weighted mean of `values`, in the shape of `total`."""
        return self.total(values) / self.count

    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean, and a standard deviation that is not 0."""
        mean, square = self.mean(np.stack([values, values**2]))
        return mean, np.sqrt(np.maximum(square - mean**2, 1e-8))


def is_on_floor(sd: Numbers, scale: Scale, share_of_unit: float) -> Numbers:
    """Whether a regime's standard deviation has come down to `Scale.floor`, or as good as."""
    return module_of(sd).asarray(sd < 1.02 * scale.floor(share_of_unit) + 10 * FINEST * scale.sd)
