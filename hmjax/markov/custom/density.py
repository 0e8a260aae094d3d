"""An observation model made from a user's function for one step and one regime."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Named, Numbers
from hmjax.core.backend.kernel import hashable, jit
from hmjax.core.backend.traced import Traced
from hmjax.core.objective.likelihood import explained
from hmjax.core.parameters.declaring import Parameter, declared
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError
from hmjax.markov.custom.collapse import has_collapsed
from hmjax.markov.custom.conditions import Conditions
from hmjax.markov.custom.tabulated import Tabulated
from hmjax.markov.custom.terms import WatchedStep, terms_of
from hmjax.markov.observations.base import Observation, by_case
from hmjax.markov.observations.columns import Columns
from hmjax.markov.observations.shapes import Angle, Covariance, natural_of
from hmjax.markov.rows import column
from hmjax.markov.sequences.table import COLUMNS, NUMBER
from hmjax.stored_functions import storable

LogDensity: TypeAlias = Callable[[Any, Any], Any]
"""A user's `density(p, data)`, of one step in one regime."""

Declared: TypeAlias = Parameter | Covariance | Angle

_STEPS_A_TABLE = 256


@dataclass(frozen=True)
class Density(Observation):
    """A user's log density. The fields from `form` on are set by `suited_to`, from the data."""

    takes_several = True

    function: LogDensity
    kinds: tuple[tuple[str, type, tuple[int, ...]], ...]
    """The name, kind and shape of each of its parameters."""
    declared: Mapping[str, Declared] = field(compare=False)
    sampler: Callable[..., Any] | None = field(compare=False)
    """The user's `draw`. Without it, draws come from a table of the density."""
    lags: int = 0
    earlier: int = 0
    form: str = COLUMNS
    """How the function takes a step's data: as a dict, a number or a vector."""
    covariates: tuple[str, ...] = ()
    owners: tuple[str | None, ...] = ()
    """The column of each of the `terms_of` it, if it is a sum of the columns' own densities."""
    by_regime: tuple[tuple[str, Parameter], ...] = field(default=(), compare=False)
    """The parameters that came with a value for each regime. `declared` has the first's."""

    @staticmethod
    def of(
        function: LogDensity,
        parameters: Any,
        sampler: Callable[..., Any] | None,
        lags: int,
        earlier: int,
    ) -> "Density":
        """A density from a user's arguments, which are checked."""
        if not isinstance(parameters, Mapping):
            raise InputError("parameters must be a dict from names to starts, such as {'mu': 0.0}.")
        checked: dict[str, Any] = {}
        for name, one in parameters.items():
            checked |= {name: one} if isinstance(one, Covariance | Angle) else declared({name: one})
            if not isinstance(checked[name], Declared) or getattr(one, "is_random", False):
                raise InputError(
                    f"Parameter {name!r} must be neither tied nor random. Each regime gets its own "
                    "copy."
                )
            if getattr(one, "labels", None):
                raise InputError(f"Parameter {name!r} has labels, which Regimes does not take.")
        kinds = tuple((name, type(one), one.start.shape) for name, one in checked.items())
        return Density(hashable(function), kinds, checked, sampler, lags, earlier)

    def __getstate__(self) -> dict[str, object]:
        sampler = None if self.sampler is None else storable(self.sampler)
        return vars(self) | {"function": storable(self.function), "sampler": sampler}

    @property
    def reads(self) -> tuple[str, ...]:
        return self.covariates

    @property
    def reach(self) -> int:
        return self.lags

    @property
    def regimes_before(self) -> int:
        return self.earlier

    @property
    def is_tabulated_by_step(self) -> bool:
        return bool(self.covariates or self.varying)

    @property
    def is_separable(self) -> bool:
        """Whether each column has a density of its own."""
        return len(self.columns) == 1 or bool(self.owners)

    def needs(self, name: str) -> tuple[str, ...]:
        return (name, *self.reads) if self.is_separable else super().needs(name)

    def parameters(self) -> dict[str, Parameter]:
        working: dict[str, Parameter] = {}
        for name, one in self.declared.items():
            working |= {name: one} if isinstance(one, Parameter) else one.working(name)
        return working

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        return {name: natural_of(name, kind, p) for name, kind, _ in self.kinds}

    @property
    def bounds(self) -> Bounds:
        boxed = {name: one for name, one in self.declared.items() if isinstance(one, Parameter)}
        boxed |= self.by_regime
        return {name: (float(p.lower.min()), float(p.upper.max())) for name, p in boxed.items()}

    @property
    def angles(self) -> frozenset[str]:
        return frozenset(name for name, kind, _ in self.kinds if kind is Angle)

    def columns_read(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that the function reads, found by tracing it once."""
        read: dict[str, None] = {}

        def one_step(p: Named, value: Array) -> Any:
            return self.function(
                {name: p[name] for name in self.declared}, WatchedStep(names, value, read)
            )

        with explained():
            jax.eval_shape(one_step, self.specimens()[0], 0.0)
        return list(read)

    def specimens(self) -> tuple[Named, Named]:
        """Zeros in the shapes of one regime's parameters and of one step's columns."""
        history = (self.earlier + 1,) * bool(self.earlier)
        p = {name: np.zeros(history + shape) for name, _, shape in self.kinds}
        return p, dict.fromkeys((*self.columns, *self.reads), np.zeros(()))

    def as_traced(self) -> "Density":
        """The same, with its function frozen as it is now. A fit's density stays as it was."""
        p, columns = self.specimens()
        step = self._as_given(columns, np)
        if isinstance(self.function, Traced) and self.function.takes(p, step):
            return self
        with explained():
            return self.knowing(function=Traced(self.function, p, step))

    def terms(self, p: Named, step: Named) -> Array:
        """(term,), for one step in one regime."""
        return terms_of(self._as_written, p, step)

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        by_step = {name: data[name][:, 0] for name in (*self.columns, *self.reads)}
        over_lanes = jax.vmap(self._by_column, in_axes=-1)
        over_cases = jax.vmap(over_lanes, in_axes=(-2, None))
        steps = {k: -3 if q[k].ndim > axes + 2 else None for k, axes in self._own_axes.items()}
        return jax.vmap(over_cases, in_axes=(steps, 0))(dict(q), by_step)

    @property
    def _own_axes(self) -> dict[str, int]:
        return {name: len(shape) + bool(self.earlier) for name, _, shape in self.kinds}

    def signals(self, data: Columns) -> list[Floats]:
        """In the data's own units, on which a seed's simulations have always depended."""
        distances = [np.abs(data[name] - data.scale(name).mean) for name in self.columns]
        return [*(data[name] for name in self.columns), *distances]

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        q = by_case(q, self.earlier, smoothed.shape[1] * smoothed.shape[2])

        def at(name: str, values: Array) -> Array:
            moved = Columns({**data.arrays, column(name): values})
            return self.log_density(q, moved)[name if self.is_separable else self.name]

        each = [
            has_collapsed(
                partial(at, name),
                data[name],
                data.scale(name),
                smoothed * (data.seen(name)[:, None] > 0),
                self.is_separable,
            )
            for name in self.columns
        ]
        return jnp.stack(each).any(0)

    def distribution(self, q: Named, data: Columns, name: str) -> Tabulated:
        if not self.is_separable:
            raise InputError(
                "Several observed columns in one density have no residuals or forecast "
                "distribution, and need draw for simulation and the bootstrap test. If they are "
                "independent, return a dict with each one's log density."
            )
        return self._table(name, q, {one: data[one] for one in self.reads}, data)

    def draw(
        self, q: Named, cases: Ints, data: Columns, randoms: Sequence[np.random.Generator]
    ) -> dict[str, Floats]:
        if self.sampler is not None:
            return self._by_sampler(self.sampler, q, cases, data, randoms)
        drawn = {}
        for name in self.columns:
            uniform = np.stack([random.random(cases.shape[1]) for random in randoms])
            drawn[name] = self._by_tables(name, q, cases, data, uniform)
        return drawn

    def _table(self, name: str, q: Named, covariates: Named, data: Columns) -> Tabulated:
        others = {one: data.examples(one)[0] for one in self.columns}
        conditions = Conditions(_on_grid(self, name), q, self._own_axes, {**others, **covariates})
        return conditions.table(data.examples(name))

    def _by_tables(
        self, name: str, q: Named, cases: Ints, data: Columns, uniform: Floats
    ) -> Floats:
        """(path, step) values, by inverting the distribution of each step and case."""
        parts, stride = [], _STEPS_A_TABLE if self.reads else cases.shape[1]
        stride = max(1, _STEPS_A_TABLE // len(cases)) if self.varying else stride
        for first in range(0, cases.shape[1], stride):
            steps = slice(first, first + stride)
            own = {one: data[one][:, steps] for one in self.reads}
            if self.varying or any(len(values) > 1 for values in own.values()):  # each its own
                of_cases = {key: value[..., cases[:, steps]] for key, value in q.items()}
                table = self._table(name, of_cases, own, data)
            else:
                by_step = {one: values.T for one, values in own.items()}
                table = self._table(name, q, by_step, data)
                by_step_and_case = np.broadcast_to(
                    table.rows, (cases[:, steps].shape[1], table.rows.shape[-1])
                )
                rows = by_step_and_case[np.arange(len(by_step_and_case)), cases[:, steps]]
                table = replace(table, rows=rows)
            values = table.quantile(uniform[:, steps])
            parts.append(values if table.is_whole else self.as_recorded(values, data, name))
        return np.hstack(parts)

    def as_recorded(self, values: Floats, data: Columns, name: str) -> Floats:
        """Where the data are all positive, rounding leaves the values so."""
        rounded = data.scale(name).rounded(values)
        is_positive = (data.examples(name) > 0).all()
        return np.where(is_positive & (values > 0) & (rounded <= 0), data.scale(name).unit, rounded)

    def _by_sampler(
        self,
        sampler: Callable[..., Any],
        q: Named,
        cases: Ints,
        data: Columns,
        randoms: Sequence[np.random.Generator],
    ) -> dict[str, Floats]:
        given = {
            name: np.broadcast_to(data[name], cases.shape) for name in (*self.columns, *self.reads)
        }
        series = [
            sampler(
                {name: np.moveaxis(value[..., cases[k]], -1, 0) for name, value in q.items()},
                self._as_given({name: values[k] for name, values in given.items()}, np),
                random,
            )
            for k, random in enumerate(randoms)
        ]
        try:
            if all(isinstance(one, Mapping) for one in series):
                series = [np.stack([one[name] for name in self.columns], -1) for one in series]
            drawn = np.array(series, float).reshape(*cases.shape, len(self.columns))
        except (KeyError, ValueError, TypeError):
            raise InputError(
                "draw must give a value for each step: an array, or a dict of them with the keys "
                f"{list(self.columns)}."
            ) from None
        return {
            name: self.as_recorded(drawn[..., k], data, name) for k, name in enumerate(self.columns)
        }

    def _as_given(self, step: Named, xp: Any = jnp) -> object:
        if self.form == COLUMNS:
            return {name: step[name] for name in (*self.columns, *self.reads)}
        values = [step[name] for name in self.columns]
        return values[0] if self.form == NUMBER else xp.stack(values, axis=-1)

    def _as_written(self, p: Named, step: Named) -> list[Array]:
        """The user's function: one number, or one for each entry of the dict that it returns."""
        result = self.function({name: p[name] for name in self.declared}, self._as_given(step))
        values = [
            jnp.asarray(one, float)
            for one in (result.values() if isinstance(result, Mapping) else [result])
        ]
        if shapes := [value.shape for value in values if value.shape]:
            raise InputError(
                f"The density must return one number a step, and returned shape {shapes[0]}. Sum "
                "its terms, or give a parameter one value, or one for each regime."
            )
        return values

    def _by_column(self, p: Named, step: Named) -> dict[str, Array]:
        if not self.owners:
            first, *others = self._as_written(p, step)
            return {self.name: sum(others, first)}
        owned = list(zip(self.owners, self.terms(p, step), strict=True))
        return {
            name: sum((term for owner, term in owned if owner == name), jnp.zeros(()))
            for name in self.columns
        }


@lru_cache(maxsize=64)
def _on_grid(density: Density, name: str) -> Callable[..., Array]:
    """For (row, *shape) parameters, (row,) columns and (row, point) values of the one named."""

    def one(p: Named, step: Named, value: Array) -> Array:
        return density._by_column(p, {**step, name: value})[name]

    return jit(jax.vmap(jax.vmap(one, in_axes=(None, None, 0))))
