"""What a model of one or more columns must say, to be a part of a regime model.

Its *working* parameters, `p`, are free of units. `natural` turns them into `q`, which users see and
every other method takes. Here a parameter's own axes come first, as (*shape, ...), so that what
follows them broadcasts with the data.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Named, Numbers, module_of
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError, listed
from hmjax.markov.chain import MOST_REGIMES
from hmjax.markov.observations.columns import Columns, Split
from hmjax.markov.observations.distribution import ColumnDistribution
from hmjax.markov.rows import predictor
from hmjax.markov.states import repeated
from hmjax.terms.links import RangeLink

REGIME = "_regime"
"""Beside the parameters of a model with formulas: the number of each case's regime."""


def lag_name(name: str, steps: int) -> str:
    """The column that holds another's value so many steps before."""
    return f"{name}_lag{steps}"


@dataclass(frozen=True)
class Observation(ABC):
    """The density of its `columns` at one time step, in one regime. Hashable, for jit."""

    takes_several: ClassVar[bool] = False
    """Whether it can have more than one column."""

    unreported: ClassVar[tuple[str, ...]] = ()
    """What `natural` gives for its own use."""

    columns: tuple[str, ...] = field(default=(), init=False, repr=False)
    """The columns that it models, which `suited_to` sets from the data."""

    varying: tuple[tuple[str, str, RangeLink], ...] = field(default=(), init=False, repr=False)
    """Each parameter that has a formula: its name here, its name in the model, and its link."""

    fixed: tuple[tuple[str, tuple[int, ...], bytes], ...] = field(
        default=(), init=False, repr=False
    )
    """Each that is held: its name, and the shape and bytes of (regime or 1, ...) values or NaN."""

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """The working parameters of one regime."""

    @abstractmethod
    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        """Map the working parameters `p` to the data's scale, in NumPy or JAX.

        Each has its own axes first, as (*shape, ...). `data` gives each column's centre and scale.
        The result, by name, is the `q` of the other methods.
        """

    @abstractmethod
    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        """A (step, case, lane) term for each column, or one for all under the first's name."""

    @abstractmethod
    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        """The distribution of the column `name`, for parameters and covariates that broadcast."""

    def guess(self, split: Split, data: Columns) -> Guess | None:
        """Working parameters as (*shape, series, start, regime), or None to have them fitted."""
        return None

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        """New values of each column, for (*shape, step) parameters and (step,) covariates."""
        raise NotImplementedError

    def draw(
        self, q: Named, cases: Ints, data: Columns, randoms: Sequence[np.random.Generator]
    ) -> dict[str, Floats]:
        """(path, step) values for (*shape, case) parameters, each path by its own generator."""
        drawn = [
            self.sample({name: value[..., own] for name, value in q.items()}, data, random)
            for own, random in zip(cases, randoms, strict=True)
        ]
        return {
            name: self.as_recorded(np.array([one[name] for one in drawn], float), data, name)
            for name in self.columns
        }

    def varied(self, q: Named, data: Columns) -> Named:
        """`q`, moved by any predictors in `data`. Its `REGIME` says which acts on each case."""
        moved = {name: value for name, value in q.items() if name != REGIME}
        for name, whole, link in self.varying:
            xp, is_vector = module_of(q[name], *data.arrays.values()), q[name].ndim > q[REGIME].ndim
            changes = []
            for element in range(len(q[name]) if is_vector else 1):
                keys = {k: predictor(whole, k, element) for k in range(MOST_REGIMES)}
                own = {k: data.arrays[key] for k, key in keys.items() if key in data.arrays}
                changes.append(sum((q[REGIME] == k) * change for k, change in own.items()))
            values = xp.broadcast_arrays(*(q[name] if is_vector else [q[name]]), *changes)
            both = xp.stack(values).reshape(2, -1, *values[0].shape)
            moved[name] = link.moved(*both) if is_vector else link.moved(*both)[0]
        return moved

    def as_recorded(self, values: Floats, data: Columns, name: str) -> Floats:
        """Simulated values, rounded as the data were."""
        return data.scale(name).rounded(values)

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        """(regime, lane): which have no spread left. Here `q` is by regime, and not by case.

        `smoothed` is (step, regime, case within it, lane), given all the data.
        """
        return jnp.zeros((smoothed.shape[1], smoothed.shape[3]), bool)

    def signals(self, data: Columns) -> list[Floats]:
        """(series, step) values in which steps of one regime lie close together, the best first."""
        values = [data.standardised(name) for name in self.columns]
        return [*values, *map(np.abs, values)]

    def sort_keys(self, q: Named) -> list[Floats]:
        """(*shape, series, regime) keys that sort the regimes, the main one first."""
        return [value for name, value in q.items() if name not in self.unreported]

    def derived(self, values: Floats) -> dict[str, Floats]:
        """What the density needs of a column at every evaluation, and is worth keeping."""
        return {}

    def suited_to(self, columns: tuple[str, ...], values: Mapping[str, Any]) -> Self:
        """For these columns. `values` has each one's cells as they came, from all the data."""
        if len(columns) > 1 and not self.takes_several:
            raise InputError(
                f"{type(self).__name__} models one column, and there are {listed(columns)}. Name "
                "it with observed=, or give a dict with a model for each column."
            )
        return self.knowing(columns=columns)

    def sharing(self, shared: frozenset[str]) -> Self:
        """For a model in which these of its parameters are the same in every regime."""
        return self

    def knowing(self, **learnt: object) -> Self:
        """A copy with these fields, which no user sets."""
        other = object.__new__(type(self))  # `copy` would store a user's function, as for a pickle
        vars(other).update(vars(self), **learnt)
        return other

    def check(self, values: Floats, name: str) -> None:
        """Refuse values outside the support. Gaps are NaN."""
        return

    def needs(self, name: str) -> tuple[str, ...]:
        """The columns that must have a value at a step, for this one to count there."""
        return (*self.columns, *self.reads)

    @property
    def name(self) -> str:
        """Its first column, or its only one."""
        return self.columns[0]

    @property
    def reads(self) -> tuple[str, ...]:
        """The other columns that it reads, lags among them."""
        return ()

    @property
    def reach(self) -> int:
        """How many lags of a column are made for it."""
        return 0

    @property
    def regimes_before(self) -> int:
        """How many earlier regimes it reads. `q` then has one more axis, first: steps back."""
        return 0

    @property
    def is_tabulated_by_step(self) -> bool:
        """Whether its `distribution` takes a table for each step, and so much memory."""
        return False

    @property
    def bounds(self) -> Bounds:
        """The range of each natural parameter that has one."""
        return {}

    @property
    def angles(self) -> frozenset[str]:
        """The natural parameters that wrap."""
        return frozenset()

    @property
    def labels(self) -> tuple[str, ...]:
        """For a column of text: what its codes, from 0, stand for."""
        return ()


def by_case(q: Named, regimes_before: int, cases: int) -> dict[str, Numbers]:
    """(*shape, regime, lane) parameters as (*shape, case, lane), for the cases of `Histories`.

    For a model that reads `regimes_before`, a first axis counts the steps back.
    """

    def of_steps_back(value: Numbers, steps: int) -> Numbers:
        *shape, regimes, lanes = value.shape
        cycles = (*shape, regimes**steps, regimes, lanes)
        cycling = module_of(value).broadcast_to(value[..., None, :, :], cycles)
        return repeated(cycling.reshape(*shape, -1, lanes), cases)

    if not regimes_before:
        return {name: repeated(value, cases) for name, value in q.items()}
    steps = range(regimes_before + 1)
    return {
        name: module_of(value).stack([of_steps_back(value, back) for back in steps])
        for name, value in q.items()
    }


def refuse(name: str, values: Floats, is_wrong: Numbers, expected: str) -> None:
    """Raise an error that shows the first of the `values` that is wrong, if any is."""
    if (wrong := values[is_wrong & ~np.isnan(values)]).size:
        raise InputError(
            f"{name} must be {expected}, and has {wrong[0]:g}. Correct it, or make it NaN."
        )
