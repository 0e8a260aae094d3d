"""Several series that share one path of regimes, each with parameters of its own.

The series are the *members*. In parameters and rows alike, member k's names begin with "k/".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter
from hmjax.core.results.delta import Bounds
from hmjax.markov.emission import Emission, Headline, Predictive, weighted
from hmjax.markov.rows import Rows


def joint_rows(members: Sequence[Rows]) -> Rows:
    """The rows of a `Joint`, from its members' rows over the same steps."""
    any_observed = np.max([member["observed"] for member in members], axis=0)
    calendar = {name: members[0][name] for name in ("first_year", "length")}
    return _joined(members) | calendar | {"observed": any_observed}


def _joined(members: Sequence[Named]) -> Rows:
    """The members' arrays in one dict, with "k/" before the names of member k's."""
    return {f"{k}/{name}": value for k, one in enumerate(members) for name, value in one.items()}


@dataclass(frozen=True)
class Joint(Emission):
    """`size` members with the density `each`, which are independent given the path.

    Reported quantities are (member, regime), in the order of the members' `names`.
    """

    each: Emission
    size: int
    names: tuple[str, ...] = field(compare=False)

    @property
    def autocorrelated(self) -> bool:  # type: ignore[override]
        return self.each.autocorrelated

    @property
    def logarithms(self) -> frozenset[str]:  # type: ignore[override]
        return self.each.logarithms

    @property
    def starts(self) -> int:  # type: ignore[override]
        return self.each.starts

    @property
    def headline(self) -> Headline:  # type: ignore[override]
        return self.each.headline

    def split(self, whole: Named) -> list[Rows]:
        """Each member's own part of the parameters or rows, under its plain names."""
        members: list[Rows] = [{} for _ in range(self.size)]
        for key, value in whole.items():
            number, _, name = key.partition("/")
            if number.isdecimal():
                members[int(number)][name] = value
        return members

    def members(self, p: Named, rows: Named) -> list[tuple[Rows, Rows]]:
        """Each member's parameters and rows."""
        return list(zip(self.split(p), self.split(rows), strict=True))

    def parameters(self) -> dict[str, Parameter]:
        return _joined([self.each.parameters()] * self.size)

    def held_in_common(self, shared: frozenset[str]) -> frozenset[str]:
        of_each = dict.fromkeys(self.each.held_in_common(shared))
        return frozenset(_joined([of_each] * self.size))

    def with_autocorrelation(self) -> Self | None:
        each = self.each.with_autocorrelation()
        return None if each is None else replace(self, each=each)

    def log_density(self, p: Named, data: Named) -> Array:
        # One copy of the density for all members keeps compilation short.
        by_member = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.members(p, data))
        return jax.vmap(partial(weighted, self.each))(*by_member).sum(0)

    def signals(self, rows: Rows) -> Floats:
        """The members' leading common pattern, which allows opposite responses; then their own."""
        members = self.split(rows)
        best_signals = np.stack([self.each.signals(member)[:, 0] for member in members], 1)
        seen = np.stack([member["observed"] > 0 for member in members], 1)
        n_seen = seen.sum(2, keepdims=True)
        centred = (best_signals - (best_signals * seen).sum(2, keepdims=True) / n_seen) * seen
        scores = centred / (np.sqrt((centred**2).sum(2, keepdims=True) / n_seen) + 1e-12)
        loadings = np.linalg.eigh(scores @ scores.mT).eigenvectors[..., -1]
        loadings *= np.sign(loadings[:, :1])
        return np.concatenate([loadings[:, None] @ scores, scores], axis=1)

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Guess | None:
        guesses = []
        for member in self.split(rows):
            # A little weight on every step serves a member that has none in some regime.
            its_weights = (weights + 0.01) * member["observed"][:, None, None]
            if (guess := self.each.guess(its_weights, member, shared)) is None:
                return None
            guesses.append(guess)
        information = _joined([guess.information or {} for guess in guesses])
        return Guess(_joined([guess.values for guess in guesses]), information or None)

    def order(self, p: Named, rows: Rows) -> list[Floats]:
        return list(np.sum([self.each.order(*member) for member in self.members(p, rows)], axis=0))

    def collapsed(self, p: Named) -> Bools:
        return np.asarray(np.any([self.each.collapsed(member) for member in self.split(p)], axis=0))

    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        members = self.members(p, rows)
        return _joined([self.each.draw(*member, paths, random) for member in members])

    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        members = zip(self.names, self.members(p, rows), strict=True)
        return {name: self.each.predictive(*member)[None] for name, member in members}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        reports = [self.each.report(*member) for member in self.members(p, row)]
        return {name: jnp.stack([report[name] for report in reports]) for name in reports[0]}

    def report_bounds(self) -> Bounds:
        return self.each.report_bounds()

    def observations(self, rows: Rows) -> Ints:
        return np.sum([self.each.observations(member) for member in self.split(rows)], axis=0)
