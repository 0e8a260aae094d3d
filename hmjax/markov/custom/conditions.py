"""A user's density of one column, under many values of its parameters and covariates at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hmjax.core.arrays import Floats, Named, Numbers
from hmjax.markov.custom.tabulated import Tabulated, tabulate
from hmjax.markov.rows import take

_ROWS_A_CALL = 32
_VALUES_A_CALL = 4096


@dataclass(frozen=True, eq=False)
class Conditions:
    """Parameters and covariates that broadcast together.

    Attributes:
        on_grid: The log density, of (row, *shape) parameters, (row,) columns and (row, point)
            values.
        q: The parameters, as (*shape, ...).
        own_axes: The length of each one's `shape`.
        columns: The other columns that the density reads.
    """

    on_grid: Callable[..., Numbers]
    q: Named
    own_axes: Mapping[str, int]
    columns: Named

    def table(self, seen: Floats) -> Tabulated:
        """With a row for each condition. `seen` are some of the column's values."""
        rows = np.arange(np.prod(self._shape, dtype=int)).reshape(self._shape)
        return tabulate(partial(self._at, self._shape, _ROWS_A_CALL), seen, rows, self._exact)

    @property
    def _shape(self) -> tuple[int, ...]:
        of_q = (self.q[name].shape[axes:] for name, axes in self.own_axes.items())
        return np.broadcast_shapes(*of_q, *map(np.shape, self.columns.values()))

    def _exact(self, value: Floats) -> Floats:
        shape = np.broadcast_shapes(self._shape, np.shape(value))
        one_each = np.broadcast_to(value, shape).reshape(-1, 1) * 1.0
        return self._at(shape, _VALUES_A_CALL, one_each).reshape(shape)

    def _at(self, shape: tuple[int, ...], block: int, values: Floats) -> Floats:
        """At (row, point) values, with the conditions broadcast to `shape` and laid in rows."""

        def by_row(array: Floats, axes: int) -> Floats:
            own_last = np.moveaxis(array, range(axes), range(-axes, 0))
            own = array.shape[:axes]
            return np.broadcast_to(own_last, shape + own).reshape(-1, *own)

        p = {name: by_row(self.q[name], axes) for name, axes in self.own_axes.items()}
        step = {name: by_row(np.asarray(array), 0) for name, array in self.columns.items()}
        results = []
        for first in range(0, len(values), block):
            rows = np.minimum(np.arange(first, first + block), len(values) - 1)
            results.append(self.on_grid(take(p, rows), take(step, rows), values[rows]))
        return np.concatenate(results)[: len(values)]
