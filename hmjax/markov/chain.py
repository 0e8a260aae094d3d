"""The Markov chain of regimes: its parameters, and what follows from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named, Numbers
from hmjax.core.parameters.declaring import Parameter, bounded, fixed, probabilities
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError, whole_number
from hmjax.markov.rows import covariate, spread

MOST_REGIMES = 10

_STRONGEST_EFFECT = 10.0
"""In log odds for each standard deviation. A covariate that splits the shifts exactly ends here."""


@dataclass(frozen=True)
class Chain:
    """`initial` is "free", "stationary", or the probabilities of the first year's regime.

    `forbidden` lists (from, to) steps, counted from 1. A `one_way` chain starts in regime 1 and can
    only step to the next. Each of `covariates` multiplies the odds of each shift against staying
    by exp(effect x), where x belongs to the year that the step leads into.
    """

    regimes: int
    initial: str | tuple[float, ...] = "free"
    forbidden: tuple[tuple[int, int], ...] = ()
    one_way: bool = False
    covariates: tuple[str, ...] = ()

    @staticmethod
    def of(
        regimes: int,
        initial: Any = "free",
        forbidden: Iterable[tuple[int, int]] = (),
        one_way: bool = False,
        covariates: Iterable[str] = (),
    ) -> "Chain":
        regimes = whole_number("regimes", regimes, 1, MOST_REGIMES)
        if not (isinstance(initial, str) and initial in ("free", "stationary")):
            try:
                given = probabilities(initial).start
            except InputError:
                given = np.empty(0)
            if given.shape != (regimes,):
                raise InputError(
                    f"initial must be 'free', 'stationary' or {regimes} probabilities that sum to "
                    f"1; got {initial!r}."
                )
            initial = tuple(given.tolist())
        if one_way and initial != "free":
            raise InputError("A one-way chain starts in regime 1, so leave initial out.")
        steps = []
        for step in forbidden:
            if np.shape(step) != (2,) or step[0] == step[1]:
                raise InputError(f"A forbidden step is two different regimes; got {step!r}.")
            start, end = (whole_number("A forbidden step's regime", k, 1, regimes) for k in step)
            steps.append((start, end))
        return Chain(regimes, initial, tuple(sorted(set(steps))), bool(one_way), tuple(covariates))

    def with_regimes(self, regimes: int) -> "Chain":
        """Steps that name a regime beyond the new number are dropped."""
        if whole_number("regimes", regimes, 1, MOST_REGIMES) == 1:
            return Chain(1)
        kept = [step for step in self.forbidden if max(step) <= regimes]
        return Chain.of(regimes, self.initial, kept, self.one_way, self.covariates)

    @property
    def allowed(self) -> Bools:
        """(from, to)."""
        size = self.regimes
        allowed = (
            np.eye(size) + np.eye(size, k=1) > 0 if self.one_way else np.ones((size, size), bool)
        )
        for start, end in self.forbidden:
            allowed[start - 1, end - 1] = False
        return allowed

    @property
    def _shifts(self) -> Bools:
        return self.allowed & ~np.eye(self.regimes, dtype=bool)

    @property
    def mixes(self) -> bool:
        """Whether any regime is possible in any year."""
        return bool(self.allowed.all()) and (isinstance(self.initial, str) or min(self.initial) > 0)

    @property
    def symmetric(self) -> bool:
        """Whether labels are arbitrary. If not, they keep the meaning that the user gave them."""
        even = isinstance(self.initial, str) or len(set(self.initial)) == 1
        return even and bool(self.allowed.all())

    def parameters(self) -> dict[str, Parameter]:
        if self.regimes == 1:
            return {}
        declared = {"transition": probabilities(self.allowed / self.allowed.sum(1, keepdims=True))}
        groups = np.arange(self.regimes**2, dtype=object).reshape(-1, self.regimes)
        groups[~self._shifts] = None
        for name in self.covariates:
            limit = _STRONGEST_EFFECT
            declared[f"transition_{name}"] = bounded(
                0.0 * self.allowed, -limit, limit, groups=groups
            )
        if self.one_way:
            declared["initial"] = fixed(np.eye(self.regimes)[0])
        elif self.initial == "free":
            declared["initial"] = probabilities(np.full(self.regimes, 1 / self.regimes))
        elif self.initial != "stationary":
            declared["initial"] = fixed(np.array(self.initial))
        return declared

    def first_year(self, p: Named) -> Array:
        return stationary(p["transition"]) if self.initial == "stationary" else p["initial"]

    def transitions(self, p: Named, data: Named, xp: Any = jnp) -> Numbers:
        """(from, to, lane), or with covariates (year − 1, from, to, lane)."""
        if not self.covariates:
            return p["transition"]
        pull = sum(
            p[f"transition_{n}"] * data[covariate(n)][1:, None, None] for n in self.covariates
        )
        odds = p["transition"] * xp.exp(pull)
        return odds / odds.sum(2, keepdims=True)

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        if self.regimes == 1:
            return {}
        leaving = (p["transition"] * self._shifts).sum(1)
        effects = {
            f"transition_{n}": p[f"transition_{n}"] / row[spread(n)] for n in self.covariates
        }
        first = self.first_year(p)
        return {"transition": p["transition"], **effects, "initial": first, "duration": 1 / leaving}

    def report_bounds(self) -> Bounds:
        ranges = {"transition": (0.0, 1.0), "initial": (0.0, 1.0), "duration": (1.0, np.inf)}
        return ranges if self.regimes > 1 else {}

    @property
    def quantities(self) -> set[str]:
        """The names of what the chain reports."""
        return {*self.parameters(), *self.report_bounds()}

    def relabelled(self, p: Named, order: Ints) -> dict[str, Floats]:
        """The chain's parameters, a row a fit, with regime `order[k]` renamed k."""
        rows = np.arange(len(order))[:, None]
        square = rows[..., None], order[..., None], order[:, None]
        return {n: p[n][(rows, order) if n == "initial" else square] for n in self.parameters()}


def stationary(transition: Numbers) -> Array:
    """The long-run share of each regime, from (from, to, ...) probabilities.

    It is the elimination of Grassmann, Taksar and Heyman, which never subtracts, and so stays
    accurate for regimes that are almost never left. The trace added defines it when they never are.
    """
    size = len(transition)
    flow = [[transition[i, j] + 1e-60 for j in range(size)] for i in range(size)]
    exits = {}
    for n in range(size - 1, 0, -1):
        exits[n] = sum(flow[n][:n])
        for i in range(n):
            for j in range(n):
                flow[i][j] += flow[i][n] * (flow[n][j] / exits[n])
    shares: list[Numbers] = [jnp.ones_like(transition[0, 0])]
    for n in range(1, size):
        inflow = sum(shares[i] * flow[i][n] for i in range(n))
        total = exits[n] + inflow
        shares = [*(share * exits[n] / total for share in shares), inflow / total]
    return jnp.stack(shares)


def log_probability(probability: Array) -> Array:
    """A logarithm whose derivative at an impossible event is 0."""
    possible = probability != 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probability, 1.0)), -jnp.inf)


def walk(initial: Floats, transitions: Floats, uniform: Floats) -> Ints:
    """Paths of the chain, from (year − 1, from, to) matrices and (path, year) uniform numbers."""
    paths = np.empty(uniform.shape, np.int64)
    for year, draws in enumerate(uniform.T):
        chances = transitions[year - 1, paths[:, year - 1]] if year else initial
        paths[:, year] = (draws[:, None] >= np.cumsum(chances, -1)[..., :-1]).sum(1)
    return paths
