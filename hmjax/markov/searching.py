"""What the search needs of a regime model: starts, a standard order, and which optima to shun.

These take NumPy arrays with a row a series, or on an accelerator JAX's if the emission
`takes_jax`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmjax.core.arrays import Floats, Ints, Named, Numbers, Tree, module_of
from hmjax.core.backend.on_device import on_device
from hmjax.core.backend.options import Options, is_for_accelerator
from hmjax.core.backend.parallel import in_blocks
from hmjax.core.optimise.starts import Guess
from hmjax.markov import starts as splits
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.rows import KNOWN, Rows, width_of

_LONGEST_IF_SHORT = 160


def options_for_one(rows: Rows) -> Options:
    """How to fit one series. The Hessians of a short one's bootstrap take no time, unoptimised."""
    is_long = width_of(rows) > _LONGEST_IF_SHORT
    return replace(Options.for_one_series(), on_host=True, optimise_hessian=is_long)


@dataclass(frozen=True)
class Searching:
    """Callbacks for starts and relabelling. Hashable, for use as a static argument."""

    likelihood: RegimeLikelihood
    shared: frozenset[str]
    spelling: str
    """The emission's `repr`. These functions read settings that its likelihood does not."""

    def weights(self, uniforms: Floats, rows: Rows) -> Floats:
        """(series, start, regime, step): 1 at the steps that a start gives to a regime."""
        emission, chain = self.likelihood.emission, self.likelihood.chain
        observed = rows["observed"]
        if chain.one_way or chain.regimes == 1:
            labels = splits.spells(observed, uniforms)
        else:
            labels = splits.partitions(emission.signals(rows), observed, uniforms)
            labels = labels if chain.symmetric else splits.by_first_step(labels, chain.regimes)
        if KNOWN in rows and chain.regimes > 1:
            labels = splits.agreeing_with(rows[KNOWN], labels, chain.regimes)
        return splits.weights_of(labels, observed, chain.regimes)

    def guess(self, uniforms: Floats, rows: Rows) -> Guess:
        """Quick (series, start, regime) estimates, as if each split of the steps were true."""
        emission = self.likelihood.emission

        def of_block(rows: Rows) -> Guess:
            weights = self.weights(uniforms, rows := emission.for_starts(rows))
            guess = emission.guess(weights, rows, self.shared)
            assert guess is not None, "an emission that takes JAX's arrays has a guess"
            return self.with_transitions(guess, weights)

        if module_of(rows["observed"]) is not np:
            return of_block(rows)
        return in_blocks(of_block, rows, max(len(uniforms), 8) * width_of(rows))

    def with_transitions(self, guess: Guess, weights: Floats) -> Guess:
        """The emission's guess, and the chain's from the same split."""
        if self.likelihood.chain.regimes == 1:
            return guess
        values, information = guess
        if information is not None:
            steps_in_regime = weights.sum(3)
            information = {**information, "transition": steps_in_regime[..., None]}
        of_chain = self.likelihood.chain.guess(splits.transitions_of(weights))
        return Guess({**values, **of_chain}, information)

    def is_degenerate(self, min_years: Floats, p: Named, rows: Rows) -> Numbers:
        """Whether a regime is expected to hold too few steps, or has collapsed."""
        return self.likelihood.is_degenerate(min_years, p, rows)

    def in_standard_order(self, p: Named, rows: Rows) -> Named:
        """The same parameters, with the regimes sorted by the emission's keys."""
        main_key_last = self.likelihood.emission.order(p, rows)[::-1]
        return self.in_order(p, module_of(*p.values()).lexsort(main_key_last, axis=1))

    def in_order(self, p: Named, order: Ints) -> Named:
        """The parameters, a row a point, with regime `order[point, k]` renamed k."""
        of_emission = {}
        for name in self.likelihood.emission.parameters():
            places = order.reshape(order.shape + (1,) * (p[name].ndim - 2))
            is_one_for_all = p[name].shape[1] == 1
            of_emission[name] = (
                p[name] if is_one_for_all else module_of(order).take_along_axis(p[name], places, 1)
            )
        for one in self.likelihood.formulas:
            of_emission |= one.relabelled(p, order)
        return of_emission | self.likelihood.chain.relabelled(p, order)

    def for_engine(self, method: Callable[..., Any], *arrays: Tree) -> Callable[..., Any]:
        """One of these methods, with its first arguments given."""
        # On a CPU, NumPy is about as quick as a program that would take seconds to compile.
        likelihood = self.likelihood
        if likelihood.emission.takes_jax and not likelihood.formulas and is_for_accelerator():
            return on_device(_Method(self, method.__name__), *arrays)
        return lambda *more: method(*arrays, *more)


@dataclass(frozen=True)
class _Method:
    """Python's own bound methods are equal only if they are of the very same object."""

    owner: Searching
    name: str

    def __call__(self, *arguments: Tree) -> Any:
        return getattr(self.owner, self.name)(*arguments)
