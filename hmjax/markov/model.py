"""A regime model: an emission density, a chain, and the search that fits them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Floats, Ints, Named, Progress
from hmjax.core.fitting import fit_batch
from hmjax.core.likelihood.forms import lanewise
from hmjax.core.parameters.declaring import Parameter, bounded, fixed
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.core.search.starts import MOST_STARTS, Guess, Starts, StartsFrom
from hmjax.errors import InputError, checked_seed, whole_number
from hmjax.finding.series import YearlySeries
from hmjax.markov import starts as splits
from hmjax.markov.chain import Chain
from hmjax.markov.emission import Emission
from hmjax.markov.likelihood import RegimeLikelihood, Report
from hmjax.markov.rows import Rows, constants, width_of
from hmjax.markov.searching import Searching

MOST_START_CELLS = 50_000_000
"""Starts × regimes × padded years: one series' starts are made in one piece."""

_ONE_REGIME_STARTS = 4
_BOOTSTRAP_STARTS_A_REGIME = 16


class RegimeModel(ABC):
    """Regimes for any `Emission`: what is estimated, and how it is searched for.

    Parameters named in `shared` are the same in every regime. An optimum is degenerate if a regime
    is expected to hold fewer than `min_years` of the observed years.
    """

    fit_type: ClassVar[type[Fit]]
    """The kind of `RegimeFit` that one series gets."""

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
        """The data as the engine takes them: from the first year and in the units of `like`."""

    def yearly_series(self, rows: Rows) -> YearlySeries | None:
        """One series as a finding takes it, if the model has a level that could shift."""
        return None

    def search(
        self,
        rows: Rows,
        *,
        starts: Starts | None = None,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> BatchFit:
        """Each series' best optimum that is not degenerate, in the working parameters."""
        labels_are_arbitrary = self.regimes > 1 and self.chain.symmetric
        searching = self._searching
        relabel = searching.for_engine(searching.in_standard_order)
        return fit_batch(
            lanewise(self.likelihood),
            self.parameters(),
            rows,
            starts=self._starts_for(rows, starts, checked_seed(seed)),
            seed=seed,
            progress=progress,
            degenerate=searching.for_engine(
                searching.is_degenerate, np.array(self.min_years, float)
            ),
            relabel=relabel if labels_are_arbitrary else None,
        )

    def reported(self, working: BatchFit, rows: Rows) -> BatchFit:
        """The result of `search` in the quantities and units that users see."""
        bounds = {**self.emission.report_bounds(), **self.chain.report_bounds()}
        return working.derive(Report(self.likelihood), constants(rows), bounds=bounds)

    @property
    def regimes(self) -> int:
        """How many there are."""
        return self.chain.regimes

    def with_regimes(self, regimes: int) -> Self:
        """The same model with another number of regimes."""
        other = copy.copy(self)
        other.chain = self.chain.with_regimes(regimes)
        return other

    def with_emission(self, emission: Emission) -> Self:
        """The same chain over another density."""
        other = copy.copy(self)
        other.emission = emission
        return other

    @property
    def likelihood(self) -> RegimeLikelihood:
        """The lanewise nll of the working parameters."""
        return RegimeLikelihood(self.emission, self.chain)

    def parameters(self) -> dict[str, Parameter]:
        """The working parameters: the emission's, with a value for each regime, and the chain's."""
        declared = {}
        in_common = self.emission.held_in_common(self.shared)
        for name, scalar in self.emission.parameters().items():
            start = np.full(self.regimes, scalar.start)
            if scalar.index < 0:
                declared[name] = fixed(start)
            else:
                groups = [0] * self.regimes if name in in_common else None
                declared[name] = bounded(start, scalar.lower, scalar.upper, groups=groups)
        return declared | self.chain.parameters()

    @property
    def n_parameters(self) -> int:
        """How many values are free to move."""
        return Layout(self.parameters()).size

    @property
    def default_starts(self) -> int:
        """How many a reported fit gets."""
        return _ONE_REGIME_STARTS if self.regimes == 1 else self.emission.starts

    @property
    def bootstrap_starts(self) -> int:
        """The lighter search that every series of a bootstrap gets."""
        return min(self.default_starts, _BOOTSTRAP_STARTS_A_REGIME * self.regimes)

    def starts(self, count: int, seed: int) -> StartsFrom:
        """`count` starts a series, each from another split of its years among the regimes."""
        searching = self._searching
        uniforms = splits.uniforms_for(self.regimes, count, seed, in_spells=self.chain.one_way)
        if self.emission.takes_jax:
            return StartsFrom(count, searching.for_engine(searching.guess, uniforms))
        return StartsFrom(count, partial(self._guess, uniforms, seed))

    def in_order(self, p: Named, order: Ints) -> Named:
        """The parameters, a row a point, with regime `order[point, k]` renamed k."""
        return self._searching.in_order(p, order)

    @property
    def _searching(self) -> Searching:
        return Searching(self.likelihood, self.shared, repr(self.emission))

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
        """Each regime's estimates from its own years, for an emission that has no `guess`."""
        one_regime = self.with_regimes(1)
        nll, declared = lanewise(one_regime.likelihood), one_regime.parameters()
        pooled = fit_batch(nll, declared, rows, starts=16, seed=seed).estimates
        if self.regimes == 1:
            return {name: value[:, None] for name, value in pooled.items()}

        # One fit for each series, start and regime, which begins at its series' pooled estimates.
        series, count, regimes, width = weights.shape
        with_starts = rows | {f"start {name}": value[:, 0] for name, value in pooled.items()}
        copies = {name: np.repeat(a, count * regimes, axis=0) for name, a in with_starts.items()}
        # A little weight on the other years keeps a small regime's estimates finite.
        copies["observed"] = 0.02 * copies["observed"] + weights.reshape(-1, width)

        def pooled_starts(rows: Rows) -> Named:
            return {name: rows[f"start {name}"][:, None, None] for name in pooled}

        starts = StartsFrom(1, pooled_starts)
        apart = fit_batch(nll, declared, copies, starts=starts, max_steps=60).estimates
        in_common = self.emission.held_in_common(self.shared)
        by_regime = {name: value.reshape(series, count, regimes) for name, value in apart.items()}
        return by_regime | {name: pooled[name][:, None] for name in apart if name in in_common}
