"""A regime model: an emission density, a chain, and the search that fits them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, Self

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Named, Progress
from hmjax.core.fitting import fit_batch
from hmjax.core.likelihood.forms import lanewise
from hmjax.core.parameters.declaring import Parameter, bounded, fixed
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit
from hmjax.core.search.starts import Guess, Starts, StartsFrom
from hmjax.errors import InputError
from hmjax.markov import starts as splits
from hmjax.markov.chain import Chain
from hmjax.markov.emission import Emission
from hmjax.markov.likelihood import RegimeLikelihood, Report, years_held
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import Rows, constants

MOST_START_CELLS = 50_000_000
"""Starts × regimes × padded years: one series' starts are made in one piece."""


class RegimeModel(ABC):
    """Regimes for any `Emission`. Parameters named in `shared` are the same in every regime."""

    fit_type: type[RegimeFit] = RegimeFit

    def __init__(
        self,
        emission: Emission,
        chain: Chain,
        *,
        shared: Iterable[str] = (),
        min_years: float = 4.5,
    ) -> None:
        if not (isinstance(min_years, int | float) and 0 <= min_years < np.inf):
            raise InputError(f"min_years must be a number from 0 up; got {min_years!r}.")
        self.emission = emission
        self.chain = chain
        self.shared = frozenset(shared)
        self.min_years = min_years

    @property
    def regimes(self) -> int:
        return self.chain.regimes

    def with_regimes(self, regimes: int) -> Self:
        """The same model with another number of regimes."""
        other = copy.copy(self)
        other.chain = self.chain.with_regimes(regimes)
        return other

    def with_emission(self, emission: Emission) -> Self:
        other = copy.copy(self)
        other.emission = emission
        return other

    @property
    def likelihood(self) -> RegimeLikelihood:
        return RegimeLikelihood(self.emission, self.chain)

    def parameters(self) -> dict[str, Parameter]:
        """Everything that is estimated, on the optimiser's scale, with a value for each regime."""
        declared, common = {}, self.emission.held_in_common(self.shared)
        for name, one in self.emission.parameters().items():
            start = np.full(self.regimes, one.start)
            groups = [0] * self.regimes if name in common else None
            moves = one.index >= 0
            declared[name] = (
                bounded(start, one.lower, one.upper, groups=groups) if moves else fixed(start)
            )
        return declared | self.chain.parameters()

    @property
    def n_parameters(self) -> int:
        return Layout(self.parameters()).size

    @property
    def default_starts(self) -> int:
        return 4 if self.regimes == 1 else self.emission.starts

    @property
    def bootstrap_starts(self) -> int:
        """The lighter search that every series of a bootstrap gets."""
        return min(self.default_starts, 16 * self.regimes)

    @abstractmethod
    def rows_of(self, data: Any, like: Named | None = None) -> Rows:
        """The data as the engine takes them: from the first year and in the units of `like`."""

    def fit_rows(self, rows: Rows, **options: Any) -> RegimeBatch:
        """`search`, with the results in the user's terms."""
        working = self.search(rows, **options)
        bounds = {**self.emission.report_bounds(), **self.chain.report_bounds()}
        reported = working.derive(Report(self.likelihood), constants(rows), bounds=bounds)
        own = {field.name: getattr(reported, field.name) for field in fields(BatchFit)}
        return RegimeBatch(model=self, rows=rows, working=working, **own)

    def search(
        self, rows: Rows, *, starts: Starts | None = None, seed: int = 0, progress: Progress = None
    ) -> BatchFit:
        """Each series' best optimum that is not degenerate, in standard order."""
        starts = self.default_starts if starts is None else starts
        if isinstance(starts, int | np.integer) and not isinstance(starts, bool):
            if starts * self.regimes * rows["observed"].shape[1] > MOST_START_CELLS:
                most = MOST_START_CELLS // (self.regimes * rows["observed"].shape[1])
                raise InputError(
                    f"With {self.regimes} regimes and series this long, the limit is {most:,} "
                    f"starts; got {starts:,}."
                )
            starts = self.starts(int(starts), seed)
        return fit_batch(
            lanewise(self.likelihood),
            self.parameters(),
            rows,
            starts=starts,
            seed=seed,
            progress=progress,
            degenerate=self._degenerate,
            relabel=self._relabel if self.regimes > 1 and self.chain.symmetric else None,
        )

    def starts(self, count: int, seed: int) -> StartsFrom:
        regimes = self.regimes

        def make(rows: Rows) -> Guess:
            weights = splits.weights_of(self._labels(rows, count, seed), rows["observed"], regimes)
            guess = self.emission.guess(weights, rows, self.shared)
            values, information = guess or Guess(self._fitted_apart(weights, rows, seed))
            if regimes > 1:
                values = values | {"transition": splits.transitions_of(weights)}
                if information is not None:
                    information = information | {"transition": weights.sum(3)[..., None]}
            return Guess(values, information)

        return StartsFrom(count, make)

    def _labels(self, rows: Rows, count: int, seed: int) -> Ints:
        """A regime for each (series, start, year)."""
        observed = rows["observed"]
        if self.chain.one_way or self.regimes == 1:
            return splits.spells(observed, self.regimes, count, seed)
        labels = splits.partitions(self.emission.signals(rows), observed, self.regimes, count, seed)
        return labels if self.chain.symmetric else splits.by_first_year(labels, self.regimes)

    def _fitted_apart(self, weights: Floats, rows: Rows, seed: int) -> Named:
        """Each regime's estimates from its own years, by the one-regime likelihood."""
        single = self.with_regimes(1)
        nll, declared = lanewise(single.likelihood), single.parameters()
        pooled = fit_batch(nll, declared, rows, starts=16, seed=seed).estimates
        if self.regimes == 1:
            return {name: value[:, None] for name, value in pooled.items()}
        size, count, regimes, length = weights.shape
        parts = {name: np.repeat(leaf, count * regimes, axis=0) for name, leaf in rows.items()}
        # A little weight on the other years keeps a small regime's estimates finite.
        parts["observed"] = 0.02 * parts["observed"] + weights.reshape(-1, length)
        begin = {name: np.repeat(v, count * regimes, axis=0) for name, v in pooled.items()}
        parts |= {f"start {name}": value[:, 0] for name, value in begin.items()}
        from_pooled = StartsFrom(1, lambda r: {n: r[f"start {n}"][:, None, None] for n in pooled})
        apart = fit_batch(nll, declared, parts, starts=from_pooled, max_steps=60).estimates
        return {
            name: pooled[name][:, None]
            if name in self.emission.held_in_common(self.shared)
            else value.reshape(size, count, regimes)
            for name, value in apart.items()
        }

    def _degenerate(self, p: Named, rows: Rows) -> Bools:
        held = years_held(self.likelihood, p, rows)
        return np.asarray((self.emission.collapsed(p) | (held < self.min_years)).any(1))

    def _relabel(self, p: Named, rows: Rows) -> Named:
        order = np.lexsort(self.emission.order(p, rows)[::-1], axis=1)
        return self.in_order(p, order)

    def in_order(self, p: Named, order: Ints) -> Named:
        """The parameters, a row a point, with regime `order[k]` renamed k."""
        own = {name: np.take_along_axis(p[name], order, 1) for name in self.emission.parameters()}
        return own | self.chain.relabelled(p, order)
