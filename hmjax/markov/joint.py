"""Several series that share one path of regimes, each with parameters of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.core.parameters.declaring import Parameter
from hmjax.core.results.delta import Bounds
from hmjax.core.search.starts import Guess
from hmjax.markov.emission import Emission, Headline, Predictive, weighted
from hmjax.markov.rows import Rows


def _prefixed(parts: Sequence[Named]) -> Rows:
    return {f"{k}/{name}": value for k, part in enumerate(parts) for name, value in part.items()}


def joint_rows(members: Sequence[Rows]) -> Rows:
    """The rows of a `Joint`, from its members' rows over the same years."""
    observed = np.max([member["observed"] for member in members], axis=0)
    calendar = {name: members[0][name] for name in ("first_year", "length")}
    return _prefixed(members) | calendar | {"observed": observed}


@dataclass(frozen=True)
class Joint(Emission):
    """Members are independent given the path. Reported quantities are (member, regime)."""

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

    def members(self, *named: Named) -> list[tuple[Rows, ...]]:
        """For each member, its own part of each of `named`."""

        def own(whole: Named, mark: str) -> Rows:
            return {n.removeprefix(mark): v for n, v in whole.items() if n.startswith(mark)}

        return [tuple(own(whole, f"{k}/") for whole in named) for k in range(self.size)]

    def parameters(self) -> dict[str, Parameter]:
        return _prefixed([self.each.parameters()] * self.size)

    def held_in_common(self, shared: frozenset[str]) -> frozenset[str]:
        return frozenset(_prefixed([dict.fromkeys(self.each.held_in_common(shared))] * self.size))

    def with_autocorrelation(self) -> Self | None:
        each = self.each.with_autocorrelation()
        return None if each is None else replace(self, each=each)

    def log_density(self, p: Named, data: Named) -> Array:
        # One copy of the density for all members keeps compilation short.
        members = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.members(p, data))
        return jax.vmap(partial(weighted, self.each))(*members).sum(0)

    def signals(self, rows: Rows) -> Floats:
        """The members' leading common pattern, which allows opposite responses; then their own."""
        own = np.stack([self.each.signals(m)[:, 0] for (m,) in self.members(rows)], 1)
        seen = np.stack([m["observed"] > 0 for (m,) in self.members(rows)], 1)
        years = seen.sum(2, keepdims=True)
        own = (own - (own * seen).sum(2, keepdims=True) / years) * seen
        own /= np.sqrt((own**2).sum(2, keepdims=True) / years) + 1e-12
        loadings = np.linalg.eigh(own @ own.mT)[1][..., -1]
        loadings *= np.sign(loadings[:, :1])
        return np.concatenate([loadings[:, None] @ own, own], axis=1)

    def guess(self, weights: Floats, rows: Rows, shared: frozenset[str]) -> Guess | None:
        # A little weight on every year serves a member that has none in some regime.
        guesses = [
            self.each.guess((weights + 0.01) * m["observed"][:, None, None], m, shared)
            for (m,) in self.members(rows)
        ]
        made = [guess for guess in guesses if guess is not None]
        information = _prefixed([guess.information or {} for guess in made]) or None
        return Guess(_prefixed([guess.values for guess in made]), information) if made else None

    def order(self, p: Named, rows: Rows) -> list[Floats]:
        return list(np.sum([self.each.order(*member) for member in self.members(p, rows)], axis=0))

    def collapsed(self, p: Named) -> Bools:
        return np.asarray(np.any([self.each.collapsed(m) for (m,) in self.members(p)], axis=0))

    def draw(self, p: Named, rows: Rows, paths: Ints, random: list[np.random.Generator]) -> Rows:
        return _prefixed([self.each.draw(q, m, paths, random) for q, m in self.members(p, rows)])

    def predictive(self, p: Named, rows: Rows) -> dict[str | None, Predictive]:
        members = zip(self.names, self.members(p, rows), strict=True)
        return {name: self.each.predictive(*member)[None] for name, member in members}

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        reports = [self.each.report(*member) for member in self.members(p, row)]
        return {name: jnp.stack([report[name] for report in reports]) for name in reports[0]}

    def report_bounds(self) -> Bounds:
        return self.each.report_bounds()

    def observations(self, rows: Rows) -> Ints:
        return np.sum([self.each.observations(m) for (m,) in self.members(rows)], axis=0)
