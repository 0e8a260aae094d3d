"""A regime model: an emission density, a chain, and the search that fits them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from hmjax import defaults
from hmjax.changepoint.series import YearlySeries
from hmjax.core.arrays import Floats, Ints, Named, Progress
from hmjax.core.backend.options import Options
from hmjax.core.fitting import fit_rows, pilot_runs
from hmjax.core.objective.data import as_arrays
from hmjax.core.objective.likelihood import BatchedLikelihood, lanewise
from hmjax.core.optimise.optima import Callbacks
from hmjax.core.optimise.starts import MOST_STARTS, Guess, Starts, StartsFrom
from hmjax.core.parameters.declaring import FIXED, Parameter, bounded, fixed, probabilities
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.errors import InputError, checked_seed, listed, whole_number
from hmjax.markov import staged
from hmjax.markov import starts as splits
from hmjax.markov.chain import STRONGEST_EFFECT, Chain
from hmjax.markov.emission import Emission, of_regime
from hmjax.markov.formulas import Varying
from hmjax.markov.likelihood import RegimeLikelihood, Report
from hmjax.markov.rows import TRANSITION, Rows, constants, for_engine, side_by_side, width_of
from hmjax.markov.searching import Searching, options_for_one
from hmjax.terms.centred import FORMULA, CentredTerms
from hmjax.terms.links import PROBABILITIES

MOST_START_CELLS = 50_000_000
"""Starts × regimes × padded steps: one series' starts are made in one piece."""

LONGEST_SHORT = 1000
_ONE_REGIME_STARTS = _STARTS_IF_LONG = 4
_BOOTSTRAP_STARTS_A_REGIME = 16


class RegimeModel(ABC):
    """Regimes for any `Emission`: what is estimated, and how it is searched for.

    Parameters named in `shared` are the same in every regime. An optimum is degenerate if a regime
    is expected to hold fewer than `min_years` of the observed time steps.
    """

    fit_type: ClassVar[type[Fit]]
    """The kind of `RegimeFit` that one series gets."""

    terms: tuple[CentredTerms, ...] = ()
    """Its formulas, once it has seen the data."""

    def __init__(
        self,
        emission: Emission,
        chain: Chain,
        *,
        shared: Iterable[str] = (),
        min_years: float = defaults.MIN_YEARS,
    ) -> None:
        if not (isinstance(min_years, int | float) and 0 <= min_years < np.inf):
            raise InputError(f"min_years must be a number from 0 up; got {min_years!r}.")
        self.emission = emission
        self.chain = chain
        self.shared = frozenset(shared)
        self.min_years = min_years

    @abstractmethod
    def rows_of(self, data: Any, like: Named | None = None) -> Rows:
        """The data as padded arrays, with the time origin and the units of `like`."""

    def yearly_series(self, rows: Rows) -> YearlySeries | None:
        """One series for the change-point test, if the model has a level that could shift."""
        return None

    def search(
        self,
        rows: Rows,
        *,
        starts: Starts | None = None,
        seed: int = defaults.SEED,
        progress: Progress = None,
        options: Options | None = None,
    ) -> BatchFit:
        """Each series' best optimum that is not degenerate, in the working parameters."""
        labels_are_arbitrary = self.regimes > 1 and self.chain.symmetric
        searching = self._searching
        relabel = searching.for_engine(searching.in_standard_order)
        nll, own_starts = self._approach(rows, starts, checked_seed(seed))
        if self.has_effects and options:
            options = replace(options, stay_on_host=True)
        degenerate = searching.for_engine(searching.is_degenerate, np.array(self.min_years, float))
        callbacks = Callbacks(relabel if labels_are_arbitrary else None, degenerate)
        given = nll, self.parameters(), as_arrays(for_engine(rows)), options or Options()
        fits = fit_rows(*given, own_starts, seed, callbacks=callbacks, progress=progress)
        if self.has_effects and len(fits) == 1 and not fits.is_maximum[0]:
            # Where the effects' mode splits in two, the approximation falls without limit.
            ends = fits.found.values[~fits.found.degenerate & (fits.found.nll > fits.nll + 0.01)]
            for end in ends:
                again = fit_rows(*given, [fits.elements.split(end)], seed, callbacks=callbacks)
                if again.is_maximum[0]:
                    return again
        return fits

    def reported(self, working: BatchFit, rows: Rows) -> BatchFit:
        """The result of `search` in the quantities and units that users see."""
        bounds = {**self.emission.report_bounds(), **self.chain.report_bounds()}
        report, axes = Report(self.likelihood), dict[str, Any]()
        if not (formulas := self.likelihood.formulas):
            return working.derive(report, constants(rows), bounds=bounds)
        for one in formulas:
            for label in one.labels:
                bounds |= one.terms.bounds(label)
                axes |= one.terms.axes(label)
        # The report now holds the scales of these data. As a `partial` it is traced afresh.
        fits = working.derive(partial(report), constants(rows), bounds=bounds)
        return replace(fits, elements=replace(fits.elements, axes=axes))

    @property
    def has_effects(self) -> bool:
        """Whether a formula has random effects or smooths."""
        return any(one.function.blocks for one in self.likelihood.formulas)

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return self.chain.regimes

    def with_regimes(self, regimes: int) -> Self:
        """A copy of the model with this number of `regimes`."""
        names = [name for name, values in self.fixed_values.items() if len(values) > 1]
        names += [*self.emission.by_regime, *filter(None, [self.chain.known])]
        if names and regimes != self.regimes:
            raise InputError(
                f"The values of {listed(names)} are for {self.regimes} regimes, and not for "
                f"{regimes}. Declare and fit a model for each number, or give one value for all."
            )
        chain = self.chain.with_regimes(regimes)
        return self.with_chain(replace(chain, labelled=self.chain.labelled, known=self.chain.known))

    def with_emission(self, emission: Emission) -> Self:
        """The same chain over another density."""
        other = copy.copy(self)
        other.emission = emission
        return other

    def with_chain(self, chain: Chain) -> Self:
        """The same density under another chain."""
        other = copy.copy(self)
        other.chain = chain
        return other

    def suited_to(self, data: Any) -> Self:
        """The model, set up for the form of these data."""
        return self

    def for_new_data(self, data: Any) -> Self:
        """The same, with the levels and knots of its formulas kept."""
        return self

    @property
    def likelihood(self) -> RegimeLikelihood:
        """The lanewise nll of the working parameters."""
        formulas, declared = [], self.emission.parameters()
        for one in self.terms:
            acts = self.chain.shifts
            if one.name in declared:
                size = 1 if one.name in self.shared else self.regimes, declared[one.name].start.size
                acts = np.ones(size, bool)
                acts[:, 0] = not declared[one.name].sums_to_one
            elif one.name != TRANSITION:  # a level, which all the regimes share
                acts = np.ones((1, 1), bool)
            formulas += [Varying.of(one, acts, self.regimes)] * bool(acts.any())
        return RegimeLikelihood(self.emission, self.chain, tuple(formulas))

    @property
    def fixed_values(self) -> Mapping[str, Floats]:
        """What the user holds, as in `Emission.fixed`."""
        return self.emission.fixed

    def parameters(self) -> dict[str, Parameter]:
        """The working parameters: the emission's, with a value for each regime, and the chain's."""
        in_common = self.emission.held_in_common(self.shared)
        declared = {
            name: _for_each_regime(parameter, self.regimes, name in in_common)
            for name, parameter in self.emission.parameters().items()
        }
        declared |= {**self.emission.by_regime, **self.chain.parameters()}
        for name, values in self.fixed_values.items():
            if name in declared and len(values) in (1, self.regimes):
                declared[name] = _held(declared[name], values, as_given=name == TRANSITION)
        for one in self.likelihood.formulas:
            link = self.emission.links.get(one.name, PROBABILITIES)
            steepest = STRONGEST_EFFECT if np.isfinite(link.upper - link.lower) else np.inf
            declared |= one.terms.parameters(one.copies, steepest)
        return declared

    @property
    def n_parameters(self) -> int:
        """The number of values that are estimated. It can depend on the form of the data."""
        return Layout(self.parameters()).size

    @property
    def default_starts(self) -> int:
        """The number of starts that a fit gets unless `starts` is given."""
        return _ONE_REGIME_STARTS if self.regimes == 1 else self.emission.starts

    @property
    def bootstrap_starts(self) -> int:
        """The smaller number of starts that each series of a bootstrap gets."""
        return min(self.default_starts, _BOOTSTRAP_STARTS_A_REGIME * self.regimes)

    def starts(self, count: int, seed: int) -> StartsFrom:
        """`count` starts a series, each from another split of its steps among the regimes."""
        searching = self._searching
        uniforms = splits.uniforms_for(self.regimes, count, seed, in_spells=self.chain.one_way)
        if self.emission.takes_jax:
            return StartsFrom(count, searching.for_engine(searching.guess, uniforms))
        return StartsFrom(count, partial(self._guess, uniforms, seed))

    def in_order(self, p: Named, order: Ints) -> Named:
        """The parameters, a row a point, with regime `order[point, k]` renamed k."""
        return self._searching.in_order(p, order)

    def in_standard_order(self, p: Named, rows: Rows) -> Named:
        """The parameters `p`, a row a point, with the regimes sorted as a fit's are."""
        return self._searching.in_standard_order(p, rows)

    @property
    def _searching(self) -> Searching:
        return Searching(self.likelihood, self.shared, repr(self.emission))

    def _approach(
        self, rows: Rows, starts: Starts | None, seed: int
    ) -> tuple[BatchedLikelihood, Starts]:
        """The likelihood in the form that suits these data, and where to start."""
        likelihood, is_counted = self.likelihood, isinstance(starts, int | np.integer | None)
        if not self.has_effects and not (likelihood.formulas and is_counted):
            return lanewise(likelihood), self._starts_for(rows, starts, seed)
        simpler, plain, others = copy.copy(self), copy.copy(self), None
        simpler.terms = plain.terms = ()
        if self.has_effects:
            simpler.terms = tuple(one.without_effects() for one in self.terms if one.function.width)
            likelihood = replace(likelihood, side_by_side=side_by_side(rows))
        else:
            is_long = width_of(rows) > LONGEST_SHORT
            count: Any = starts or (_STARTS_IF_LONG if is_long else self.default_starts)
            others = plain.starts(whole_number("starts", count, 1, MOST_STARTS), seed)

        def optima(own: Rows) -> BatchFit:
            own = {k: a for k, a in own.items() if simpler.terms or not k.startswith(FORMULA)}
            options = options_for_one(own) if len(own["observed"]) == 1 else None
            return simpler.search(own, starts=starts, seed=seed, options=options)

        return lanewise(likelihood), staged.after(optima, self.parameters(), others)

    def _starts_for(self, rows: Rows, starts: Starts | None, seed: int) -> Starts:
        """A number stands for so many of the model's own starts. Any others pass as they are."""
        starts = self.default_starts if starts is None else starts
        if isinstance(starts, bool) or not isinstance(starts, int | np.integer):
            return starts
        if starts > (most := MOST_START_CELLS // (self.regimes * width_of(rows))):
            raise InputError(
                f"With {self.regimes} regimes and series this long, the limit is {most:,} "
                f"starts; got {starts:,}."
            )
        return self.starts(whole_number("starts", starts, 1, MOST_STARTS), seed)

    def _guess(self, uniforms: Floats, seed: int, rows: Rows) -> Guess:
        """As `Searching.guess`, for an emission that may have none."""
        weights = self._searching.weights(uniforms, rows)
        guess = self.emission.guess(weights, rows, self.shared)
        guess = guess or Guess(self._fitted_apart(weights, rows, seed))
        return self._searching.with_transitions(guess, weights)

    def _fitted_apart(self, weights: Floats, rows: Rows, seed: int) -> Named:
        """Each regime's estimates from its own steps, for an emission that has no `guess`."""
        declared, own = self.with_chain(Chain(1)).parameters(), self.emission.by_regime
        if not own:
            return self._pilots(declared, weights, rows, seed)
        each = []
        for k in range(self.regimes):
            declared |= {n: _for_each_regime(of_regime(p, k), 1, False) for n, p in own.items()}
            each.append(self._pilots(declared, weights[:, :, k : k + 1], rows, seed))
        apart = each[0].keys() - self.emission.held_in_common(self.shared)
        return {**each[0], **{n: np.concatenate([one[n] for one in each], 2) for n in apart}}

    def _pilots(
        self, declared: dict[str, Parameter], weights: Floats, rows: Rows, seed: int
    ) -> Named:
        """Fits of one regime, as `declared`, to the steps of each (series, start, regime)."""
        if all((one.index == FIXED).all() for one in declared.values()):
            shape = (*weights.shape[:2], 1)
            return {
                n: np.tile(p.start, shape + (1,) * (p.start.ndim - 1)) for n, p in declared.items()
            }
        nll = lanewise(self.with_chain(Chain(1)).likelihood)
        pilots = pilot_runs(nll, declared, rows, starts=16, max_steps=300, seed=seed)
        best = np.arange(len(pilots.nll)), pilots.nll.argmin(1)
        pooled = {name: value[best][:, None] for name, value in pilots.values.items()}
        if self.regimes == 1:
            return pooled

        # One fit for each series, start and regime, which begins at its series' pooled estimates.
        series, count, regimes, width = weights.shape
        with_starts = rows | {f"start {name}": value for name, value in pooled.items()}
        copies = {name: np.repeat(a, count * regimes, axis=0) for name, a in with_starts.items()}
        # A little weight on the other steps keeps a small regime's estimates finite.
        copies["observed"] = 0.02 * copies["observed"] + weights.reshape(-1, width)

        def pooled_starts(rows: Rows) -> Named:
            return {name: rows[f"start {name}"] for name in pooled}

        apart = pilot_runs(nll, declared, copies, starts=StartsFrom(1, pooled_starts), max_steps=60)
        in_common = self.emission.held_in_common(self.shared)
        return pooled | {
            name: value.reshape(series, count, regimes, *value.shape[3:])
            for name, value in apart.values.items()
            if name not in in_common
        }


def _held(parameter: Parameter, values: Floats, as_given: bool) -> Parameter:
    """With the elements fixed where `values` are not NaN: at those, or else at their starts."""
    is_held = np.broadcast_to(~np.isnan(values), parameter.start.shape)
    if is_held.all():
        return fixed(np.broadcast_to(values, is_held.shape) if as_given else parameter.start)
    groups = np.where(is_held | (parameter.index == FIXED), np.array(None), parameter.index)
    return bounded(parameter.start, parameter.lower, parameter.upper, groups=groups)


def _for_each_regime(parameter: Parameter, regimes: int, is_shared: bool) -> Parameter:
    """With a first axis for the regime. Shared probabilities have a single row on it."""
    shape = (regimes, *parameter.start.shape)
    start = np.broadcast_to(parameter.start, shape)
    if (parameter.index == FIXED).all():
        return fixed(start)
    if parameter.sums_to_one:
        return probabilities(start[:1] if is_shared else start)
    if not is_shared and parameter.index.max() + 1 == parameter.index.size:
        return bounded(start, parameter.lower, parameter.upper)
    offsets = np.arange(regimes) * (0 if is_shared else parameter.index.max() + 1)
    index = np.add.outer(offsets, parameter.index)
    groups = np.where(parameter.index == FIXED, np.array(None), index)
    return bounded(start, parameter.lower, parameter.upper, groups=groups)
