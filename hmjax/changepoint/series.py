"""A yearly series on a log scale, with whatever else may explain it besides a shift."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hmjax.core.arrays import Floats, Ints

LASTING_YEARS = 5
"""A level must hold for this many years with data."""


class Subject(NamedTuple):
    """The words for a result: a shift in `name`, whose size is a ratio of `measure`."""

    name: str
    measure: str


@dataclass(frozen=True, eq=False)
class YearlySeries:
    """values = one of the `curves` + `design` × coefficients + any steps + AR(1) errors.

    Only the years with data are here. A gap shows as a jump in `years`.
    """

    years: Ints
    values: Floats
    """(year,)."""
    curves: Floats
    """(curve, year): the shapes that the curve may have, all equally likely at first."""
    design: Floats
    """(year, column): a column of ones, and then any covariates."""
    subject: Subject
    measurement_sd: Floats | None = None
    """(year,): the known part of each value's error that is independent from year to year."""
    notes: tuple[str, ...] = ()
    """Sentences on how the series was made, which the test's result passes on."""
    is_exact: bool = False
    """The values have no residual variance, so there is nothing to test."""

    def __len__(self) -> int:
        return len(self.years)

    @cached_property
    def gaps(self) -> Ints:
        """(year − 1,): the years from each value to the next."""
        return np.diff(self.years)

    @property
    def shows_sign_of_phi(self) -> bool:
        """Data of every second year show only φ², and then φ is taken to be positive."""
        return bool((self.gaps % 2).mean() > 0.3)

    @property
    def step_places(self) -> Ints:
        """The places at which a new level could begin, and last."""
        return np.arange(LASTING_YEARS, len(self) - LASTING_YEARS + 1)

    def steps(self, places: Ints) -> Floats:
        """(year, place): 0 before each place, and 1 from it on."""
        return (np.arange(len(self))[:, None] >= places).astype(float)

    def part(self, places: Ints) -> Self:
        """Only the years at these places."""
        measurement_sd = None if self.measurement_sd is None else self.measurement_sd[places]
        return replace(
            self,
            years=self.years[places],
            values=self.values[places],
            curves=self.curves[:, places],
            design=self.design[places],
            measurement_sd=measurement_sd,
        )

    def with_curve(self, curve: int) -> Self:
        """With that one curve alone."""
        return replace(self, curves=self.curves[curve : curve + 1])

    def generator(self, seed: int, stream: int) -> np.random.Generator:
        """Random numbers of this series' own, which a change of its units leaves alone.

        If all series of a batch shared theirs, so would the errors of their tests.
        """
        centred = np.round(self.values - self.values.mean(), 2) + 0.0  # adding 0 turns −0 into 0
        return np.random.default_rng([seed, stream, zlib.crc32(centred.tobytes())])
