"""The models of a user's columns as one emission. They are independent given the regimes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Named, Numbers, module_of
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError
from hmjax.markov.combined.predictive import OfColumn
from hmjax.markov.emission import Emission, Predictive
from hmjax.markov.observations.base import REGIME, Observation, by_case
from hmjax.markov.observations.columns import Columns, Split, derived_key, examples_key
from hmjax.markov.observations.shapes import SDS, SLOPES
from hmjax.markov.rows import (
    TRANSITION,
    Rows,
    column,
    constants,
    covariate,
    elapsed_in,
    for_engine,
    given,
    take,
    width_of,
)
from hmjax.markov.sequences.table import COLUMNS
from hmjax.terms.links import RangeLink

_MOST_EXAMPLES = 4096


class Lag(NamedTuple):
    """The column `name` holds the value of `source` so many `steps` before."""

    name: str
    source: str
    steps: int


class Part(NamedTuple):
    """An observation model, and what goes before the names of its parameters."""

    model: Observation
    prefix: str = ""

    def prefixed(self, named: Named) -> dict[str, Numbers]:
        """The entries of `named` under the names that users see, less any that are not reported."""
        return {
            self.prefix + name: value
            for name, value in named.items()
            if name not in self.model.unreported
        }


@dataclass(frozen=True)
class Combined(Emission):
    """The observation models of all the columns, as one emission.

    If a part reads earlier regimes, `log_density` has a *case* for each history of regimes.
    Otherwise the cases are the regimes. A part's `q` is its parameters on their natural scale.

    Attributes:
        parts: In the order in which they are simulated.
        form: How the data came: as columns, or as a bare array.
        lags: The columns, of the parts or of the chain, that are lags of others.
        has_sequences: Whether the rows are to have a `RESTART`.
        has_own_gaps: Whether the rows say for each column where it is seen.
    """

    autocorrelated = is_built_in = False

    parts: tuple[Part, ...]
    form: str = COLUMNS
    lags: tuple[Lag, ...] = ()
    has_sequences: bool = False
    has_own_gaps: bool = False

    @property
    def observed(self) -> tuple[str, ...]:
        """The columns that are modelled."""
        return tuple(name for part in self.parts for name in part.model.columns)

    @property
    def columns(self) -> tuple[str, ...]:
        """All the columns that are read: the `observed`, and then the covariates."""
        reads = (name for part in self.parts for name in part.model.reads)
        return tuple(dict.fromkeys([*self.observed, *reads]))

    @property
    def earlier(self) -> int:
        return max(part.model.regimes_before for part in self.parts)

    @property
    def own_lags(self) -> list[Lag]:
        """The lags of observed columns, which must follow a simulation."""
        return [lag for lag in self.lags if lag.source in self.observed]

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return ", ".join(self.observed) if self.form == COLUMNS else "Observation"

    @property
    def starts(self) -> int:  # type: ignore[override]
        return Emission.starts // 2 if self.earlier else Emission.starts

    @property
    def angles(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset(prefix + name for model, prefix in self.parts for name in model.angles)

    @property
    def by_regime(self) -> dict[str, Parameter]:
        own = (part.prefixed(dict(getattr(part.model, "by_regime", ()))) for part in self.parts)
        return {name: one for declared in own for name, one in declared.items()}

    @property
    def fixed(self) -> dict[str, Floats]:
        return {
            prefix + name: np.frombuffer(values).reshape(shape)
            for model, prefix in self.parts
            for name, shape, values in model.fixed
        }

    @property
    def links(self) -> dict[str, RangeLink]:
        bounds = self.report_bounds()
        return {
            name: RangeLink(*bounds.get(name, (-np.inf, np.inf)), one.sums_to_one)
            for name, one in self._declared.items()
            if reported_as(name) == name and one.start.ndim <= 1
        }

    def owner_of(self, parameter: str) -> Part:
        """The part that has this parameter."""
        return self.parts[[parameter in own for own in self._declared_by_part].index(True)]

    def with_formulas(self, names: Iterable[str]) -> Self:
        """The emission in which these parameters follow their predictors."""
        parts = []
        for part in self.parts:
            own = [name for name in names if name != TRANSITION and self.owner_of(name) == part]
            if own and self.earlier:
                raise InputError(
                    f"{own[0]} takes no formula, since the model reads earlier regimes. Use "
                    "Regression(lags=), or write the covariate into a density of your own."
                )
            varying = tuple(
                (name.removeprefix(part.prefix), name, self.links[name]) for name in own
            )
            parts.append(part._replace(model=part.model.knowing(varying=varying)))
        return replace(self, parts=tuple(parts))

    def part_of(self, name: str) -> Part:
        """The part that models this column."""
        return next(part for part in self.parts if name in part.model.columns)

    def parameters(self) -> dict[str, Parameter]:
        return dict(self._declared)

    @cached_property
    def _declared(self) -> dict[str, Parameter]:
        return {name: one for own in self._declared_by_part for name, one in own.items()}

    @cached_property
    def _declared_by_part(self) -> list[dict[str, Parameter]]:
        return [part.prefixed(part.model.parameters()) for part in self.parts]

    def held_in_common(self, shared: frozenset[str]) -> frozenset[str]:
        return frozenset(name for name in self.parameters() if reported_as(name) in shared)

    def natural(self, p: Named, data: Columns, axis: int = 0) -> Iterator[tuple[Part, Named]]:
        """Each part with its `q`, from working parameters that are (..., regime, *shape, ...).

        `axis` is the regime's. In `q` it follows the shape, with the axes before it or after it.
        """
        regimes = max(p[name].shape[axis] for name in self.parameters())
        for part, declared in zip(self.parts, self._declared_by_part, strict=True):
            own = {}
            for key, parameter in declared.items():
                name, value, axes = key.removeprefix(part.prefix), p[key], parameter.start.ndim
                xp, shape = module_of(value), value.shape
                each = xp.broadcast_to(value, (*shape[:axis], regimes, *shape[axis + 1 :]))
                own[name] = xp.moveaxis(
                    each, tuple(range(axis + 1, axis + 1 + axes)), tuple(range(axes))
                )
            q = part.model.natural(own, data)
            for name, shape, values in part.model.fixed:
                if shape[0] in (1, regimes):  # a pilot run of one regime has no such values
                    held = np.moveaxis(np.frombuffer(values).reshape(shape), 0, -1)
                    after = q[name].ndim - held.ndim - axis
                    held = held.reshape(*shape[1:], *[1] * axis, shape[0], *[1] * after)
                    q[name] = module_of(q[name]).where(np.isnan(held), q[name], held)
            yield part, q

    def by_case(self, p: Named, data: Columns) -> Iterator[tuple[Observation, Named]]:
        """Each model with its (*shape, case, lane) `q`, from (regime, *shape, lane) parameters."""
        for (model, _), q in self.natural(p, data):
            regimes = next(iter(q.values())).shape[-2]
            numbers = {REGIME: np.arange(regimes)[:, None]} if model.varying else {}
            yield (
                model,
                by_case({**q, **numbers}, model.regimes_before, regimes ** (self.earlier + 1)),
            )

    def for_one_series(self, p: Named, rows: Rows) -> list[tuple[Observation, Named]]:
        """Each model with its (*shape, case) NumPy parameters for one series, as in `by_case`."""
        one_lane = {name: np.asarray(value)[..., None] for name, value in p.items()}
        return [
            (model, {name: np.asarray(value)[..., 0] for name, value in q.items()})
            for model, q in self.by_case(one_lane, Columns(constants(rows)))
        ]

    def log_density(self, p: Named, data: Named) -> Array:
        columns = Columns(data)
        first, *others = (
            jnp.where(columns.seen(name) > 0, term, 0.0)
            for model, q in self.by_case(p, columns)
            for name, term in model.log_density(model.varied(q, columns), columns).items()
        )
        return sum(others, first)

    def signals(self, rows: Rows) -> Floats:
        """The (series, signal, step) values by which starts tell regimes apart.

        Each part's best signal comes first, and then the others. In a gap a signal is at its mean.
        """
        data, by_part = _by_series(rows), []
        for model, _ in self.parts:
            signals, seen = np.stack(model.signals(data), 1), data.seen(model.name)[:, None] > 0
            np.copyto(signals, 0.0, where=~seen)
            mean = signals.sum(2, keepdims=True) / np.maximum(seen.sum(2, keepdims=True), 1)
            np.copyto(signals, mean, where=~seen)
            by_part.append(signals)
        if len(by_part) == 1:
            return by_part[0]
        return np.concatenate([one[:, :1] for one in by_part] + [one[:, 1:] for one in by_part], 1)

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Guess | None:
        data, declared, in_common = _by_series(rows), self.parameters(), self.held_in_common(shared)
        values, information = {}, {}
        for part in self.parts:
            split = Split(weights, data.seen(part.model.name))
            if (guess := part.model.guess(split, data)) is None:
                return None
            for name, value in part.prefixed(guess.values).items():
                if name in in_common:
                    value = (value * split.count).sum(-1, keepdims=True) / split.count.sum(
                        -1, keepdims=True
                    )
                values[name] = _shape_last(value)
            for name, value in part.prefixed(guess.information or {}).items():
                is_one_row = name in in_common and declared[name].sums_to_one
                information[name] = _shape_last(
                    value.sum(-1, keepdims=True) if is_one_row else value
                )
        return Guess(values, information)

    def order(self, p: Named, rows: Rows) -> list[Floats]:
        return [
            key
            for part, q in self.natural(p, _by_series(constants(rows)), axis=1)
            for value in part.model.sort_keys(q)
            for key in value.reshape(-1, *value.shape[-2:])
        ]

    def collapsed_on(self, p: Named, data: Named, smoothed: Array) -> Array:
        columns = Columns(data)
        each = []
        for (model, _), q in self.natural(p, columns):
            q = model.varied({**q, REGIME: np.arange(smoothed.shape[1])[:, None]}, columns)
            found = model.collapsed(q, columns, smoothed)
            # A spread that varies has collapsed if it has at a step which its regime likely holds.
            each.append((found & (smoothed.sum(2) > 0.5)).any(0) if found.ndim > 2 else found)
        return jnp.stack(each).any(0)

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        return {
            name: module_of(value).moveaxis(value, -1, 0)
            for part, q in self.natural(p, Columns(row))
            for name, value in part.prefixed(q).items()
        }

    def report_bounds(self) -> Bounds:
        return {k: v for part in self.parts for k, v in part.prefixed(part.model.bounds).items()}

    def with_derived(self, rows: Rows) -> Rows:
        """The rows with what the parts derive from their columns. Call it after those change."""
        return rows | {
            derived_key(name, what): values
            for model, _ in self.parts
            for name in model.columns
            for what, values in model.derived(rows[column(name)]).items()
        }

    def host_columns(self, rows: Rows) -> Columns:
        """One series' constants as numbers, its other arrays as (1, step), and its examples."""
        arrays = {k: a[0] if a.ndim == 1 else a for k, a in for_engine(rows).items()}
        for name in self.observed:
            seen = rows[column(name)][Columns(rows).seen(name) > 0]
            spaced = np.sort(seen)[
                np.linspace(0, len(seen) - 1, min(len(seen), _MOST_EXAMPLES), dtype=int)
            ]
            arrays[examples_key(name)] = spaced if len(seen) else rows[column(name)][0, :1]
        return Columns(arrays)

    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        """For observations that follow no lags. Those that do need `LaggedSimulation`."""
        steps, elapsed = np.arange(rows["length"][0]), elapsed_in(rows)
        cases, regimes = 0 * paths[:, steps], max(len(p[name]) for name in self.parameters())
        for back in range(self.earlier + 1):
            cases = cases * regimes + paths[:, steps - np.minimum(back, elapsed[steps])]
        arrays, models = self.copies(rows, len(paths)), self.for_one_series(p, rows)
        observe(models, self.host_columns(rows), arrays, slice(len(steps)), cases, random)
        return self.with_derived(arrays)

    def copies(self, rows: Rows, count: int) -> Rows:
        """One series' rows, with `count` copies of those that a simulation changes."""
        changing = [*self.observed, *(lag.name for lag in self.lags)]
        keys = {key(name) for name in changing for key in (column, given, covariate)}
        return {k: np.repeat(a, count, 0) if k in keys else a for k, a in rows.items()}

    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        each = self.of_each_column(p, rows)
        return {name if len(each) > 1 else None: own for name, own in each.items()}

    def of_each_column(self, p: Named, rows: Rows) -> dict[str, OfColumn]:
        """`predictive`, by the column's name even if there is just one."""
        data, width = self.host_columns(rows), width_of(rows)
        models = [
            (model, name, q) for model, q in self.for_one_series(p, rows) for name in model.columns
        ]
        return {
            name: OfColumn(model, name, q, data, np.random.default_rng(k).random(width))
            for k, (model, name, q) in enumerate(models)
        }


def observe(
    models: list[tuple[Observation, Named]],
    data: Columns,
    arrays: Rows,
    steps: slice,
    cases: Ints,
    randoms: Sequence[np.random.Generator],
) -> None:
    """Draw into `arrays` the observations of these steps, for their (path, step) cases."""
    here = {k: a[:, steps] if np.ndim(a) == 2 else a for k, a in data.arrays.items()}
    for model, q in models:
        read = {column(name): arrays[column(name)][:, steps] for name in model.reads}
        columns, own = Columns(here | read), cases
        if model.varying:  # each path and step becomes a case of its own
            by_step = model.varied(take(q, (..., cases)), columns)
            q = {name: value.reshape(*value.shape[:-2], -1) for name, value in by_step.items()}
            own = np.arange(cases.size).reshape(cases.shape)
        for name, values in model.draw(q, own, columns, randoms).items():
            is_seen = data.seen(name)[:, steps] > 0
            for key in arrays.keys() & {column(name), given(name)}:
                arrays[key][:, steps] = np.where(is_seen, values, arrays[key][:, steps])


def reported_as(working: str) -> str:
    """The name that users know a working parameter by."""
    return working.removesuffix(SDS).removesuffix(SLOPES)


def _by_series(rows: Named) -> Columns:
    """The rows as columns, with constants as (series, 1) to broadcast against (series, step)."""
    return Columns({k: a[:, None] if a.ndim == 1 else a for k, a in for_engine(rows).items()})


def _shape_last(value: Floats) -> Floats:
    """(*shape, series, start, regime) to (series, start, regime, *shape)."""
    return np.moveaxis(value, (-3, -2, -1), (0, 1, 2))
