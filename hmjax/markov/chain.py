"""The Markov chain of regimes: its parameters, and what follows from them."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Named, Numbers
from hmjax.core.parameters import Parameter, fixed, probabilities
from hmjax.errors import InputError, whole_number

MOST_REGIMES = 10


@dataclass(frozen=True)
class Chain:
    """`initial` is "free", "stationary", or the probabilities of the first year's regime."""

    regimes: int
    initial: str | tuple[float, ...] = "free"

    @staticmethod
    def of(regimes: int, initial: Any) -> "Chain":
        regimes = whole_number("regimes", regimes, 1, MOST_REGIMES)
        if isinstance(initial, str) and initial in ("free", "stationary"):
            return Chain(regimes, initial)
        try:
            given = probabilities(initial).start
        except InputError:
            given = np.empty(0)
        if given.shape != (regimes,):
            raise InputError(
                f"initial must be 'free', 'stationary' or {regimes} probabilities that sum to 1; "
                f"got {initial!r}."
            )
        return Chain(regimes, tuple(given.tolist()))

    @property
    def mixes(self) -> bool:
        """Whether any regime is possible in any year."""
        return isinstance(self.initial, str) or min(self.initial) > 0

    @property
    def symmetric(self) -> bool:
        """Whether labels are arbitrary. If not, they keep the meaning that the user gave them."""
        return isinstance(self.initial, str) or len(set(self.initial)) == 1

    def parameters(self) -> dict[str, Parameter]:
        if self.regimes == 1:
            return {}
        even = np.full(self.regimes, 1 / self.regimes)
        declared = {"transition": probabilities(np.tile(even, (self.regimes, 1)))}
        if self.initial == "free":
            declared["initial"] = probabilities(even)
        elif self.initial != "stationary":
            declared["initial"] = fixed(np.array(self.initial))
        return declared

    def first_year(self, p: Named) -> Array:
        return stationary(p["transition"]) if self.initial == "stationary" else p["initial"]

    def report(self, p: Named) -> dict[str, Array]:
        if self.regimes == 1:
            return {}
        transition = p["transition"]
        leaving = (transition * (1 - jnp.eye(self.regimes))).sum(1)
        return {"transition": transition, "initial": self.first_year(p), "duration": 1 / leaving}

    def relabelled(self, p: Named, order: Ints) -> dict[str, Floats]:
        """The chain's parameters, a row a fit, with regime `order[k]` renamed k."""
        rows = np.arange(len(order))[:, None]
        moved = {"transition": p["transition"][rows[..., None], order[..., None], order[:, None]]}
        return moved | ({"initial": p["initial"][rows, order]} if "initial" in p else {})


REPORT_BOUNDS = {"transition": (0.0, 1.0), "initial": (0.0, 1.0), "duration": (1.0, np.inf)}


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


def walk(initial: Floats, transition: Floats, uniform: Floats) -> Ints:
    """Paths of the chain, from (path, year) uniform numbers."""
    paths = np.empty(uniform.shape, np.int64)
    chances = initial
    for year, draws in enumerate(uniform.T):
        paths[:, year] = (draws[:, None] >= np.cumsum(chances, -1)[..., :-1]).sum(1)
        chances = transition[paths[:, year]]
    return paths
