"""What a model must say about its observations to get regimes."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named, Numbers
from hmjax.core.delta import Bounds
from hmjax.core.parameters import Parameter

Rows: TypeAlias = dict[str, Numbers]
"""Series, a row each: arrays of (series, year), or of (series,) for a series' constants.

`observed` is 1 in a year with data, and 0 in a missing or padded one, where the rest must still be
harmless numbers. `first_year` and `length` say which calendar years the columns are.
"""


class Emission(ABC):
    """The density of a year's observation, given the regime. Equal ones share compiled code.

    Functions of `p` on the host take NumPy arrays of (series, regime).
    """

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """The scalar parameters of one regime."""

    @abstractmethod
    def log_density(self, p: Named, data: Named) -> Array:
        """Elementwise, in JAX: `p` is (regime, lane), and yearly data are (year, 1, lane)."""

    @abstractmethod
    def signals(self, rows: Rows) -> Floats:
        """(series, signal, year) values in which years of one regime lie close together.

        Starts are cut from them. The first signal should be the best.
        """

    @abstractmethod
    def order(self, p: Named, rows: Rows) -> list[Floats]:
        """Keys that sort the regimes, the main one first."""

    @abstractmethod
    def collapsed(self, p: Named) -> Bools:
        """Which regimes have no variance left."""

    @abstractmethod
    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        """New observations for one series' `p` and `rows`, along each path with its generator."""

    @abstractmethod
    def report(self, p: Named, row: Named) -> dict[str, Array]:
        """The quantities that users see, in JAX, from one series' (regime,) parameters."""

    @abstractmethod
    def report_bounds(self) -> Bounds:
        """The range of each reported quantity that has one."""

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Named | None:
        """Quick (series, start, regime) estimates from (series, start, regime, year) weights.

        With None, the optimiser fits each regime to its years instead.
        """
        return None
