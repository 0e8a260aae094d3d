"""The Markov chain of regimes: its parameters, and what follows from them.

`transition[i, j]` is the probability of regime j one time step after regime i, and `initial` holds
the probabilities of the first regime.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax import defaults
from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers
from hmjax.core.parameters.declaring import Parameter, bounded, fixed, probabilities
from hmjax.core.results.delta import Bounds
from hmjax.errors import InputError, whole_number
from hmjax.markov.rows import TRANSITION, covariate, predictor, spread
from hmjax.markov.sojourns import Stays
from hmjax.terms.links import odds_ratio

MOST_REGIMES = 10

STRONGEST_EFFECT = 10.0
"""In log odds for each standard deviation. A covariate that splits the shifts exactly ends here."""


@dataclass(frozen=True)
class Chain:
    """The form of a chain: which steps it can take, and where it starts.

    `initial` is "free", "stationary", or the probabilities of the first regime. `forbidden` lists
    (from, to) transitions, counted from 1. A `one_way` chain starts in regime 1 and can only move
    to the next. Each of `covariates` multiplies the odds of each shift against staying by
    exp(effect x), where x belongs to the time step that the transition leads into. `stays` gives
    the sojourn times of a semi-Markov chain. It is `labelled` if the user's fixed values or bounds
    tell the regimes apart, or the column `known` does.
    """

    regimes: int
    initial: str | tuple[float, ...] = defaults.INITIAL
    forbidden: tuple[tuple[int, int], ...] = ()
    one_way: bool = False
    covariates: tuple[str, ...] = ()
    stays: Stays | None = None
    labelled: bool = False
    known: str | None = None

    @staticmethod
    def of(
        regimes: int,
        initial: str | Sequence[float] = defaults.INITIAL,
        forbidden: Iterable[tuple[int, int]] = (),
        one_way: bool = False,
        covariates: Iterable[str] = (),
        stays: Stays | None = None,
    ) -> "Chain":
        """A chain from a user's settings, which are checked."""
        regimes = whole_number("regimes", regimes, 1, MOST_REGIMES)
        initial = _checked_initial(initial, regimes)
        if one_way and initial != "free":
            raise InputError("A one-way chain starts in regime 1, so leave initial out.")
        steps = sorted({_checked_step(step, regimes) for step in forbidden})
        covariates = tuple(covariates)
        if covariates and stays and not stays.is_geometric:
            raise InputError(
                "transition_covariates act on a chain with geometric durations. Leave out one or "
                "the other; min_duration works with both."
            )
        return Chain(regimes, initial, tuple(steps), bool(one_way), covariates, stays)

    def with_regimes(self, regimes: int) -> "Chain":
        """The same with another number of regimes. Steps that name one beyond it are dropped."""
        if whole_number("regimes", regimes, 1, MOST_REGIMES) == 1:
            return Chain(1)
        kept = [step for step in self.forbidden if max(step) <= regimes]
        return Chain.of(regimes, self.initial, kept, self.one_way, self.covariates, self.stays)

    @property
    def allowed(self) -> Bools:
        """(from, to): the steps that can happen."""
        size = self.regimes
        if self.one_way:
            allowed = np.eye(size, dtype=bool) | np.eye(size, k=1, dtype=bool)
        else:
            allowed = np.ones((size, size), bool)
        for start, end in self.forbidden:
            allowed[start - 1, end - 1] = False
        return allowed

    @property
    def mixes(self) -> bool:
        """Whether any regime is possible at any time step."""
        any_can_be_first = isinstance(self.initial, str) or min(self.initial) > 0
        return any_can_be_first and bool(self.allowed.all()) and self.stays is None

    @property
    def symmetric(self) -> bool:
        """Whether labels are arbitrary. If not, they keep the meaning that the user gave them."""
        starts_evenly = isinstance(self.initial, str) or len(set(self.initial)) == 1
        return starts_evenly and bool(self.allowed.all()) and not self.labelled

    def parameters(self) -> dict[str, Parameter]:
        """What is estimated or held, by name. One regime has nothing."""
        if self.regimes == 1:
            return {}
        allowed, can_leave = self.allowed, np.asarray(self.shifts.any(1))
        if self.stays and not self.stays.is_geometric:  # then it says only what comes next
            allowed = np.where(can_leave[:, None], self.shifts, allowed)
        declared = {"transition": probabilities(allowed / allowed.sum(1, keepdims=True))}
        if self.stays:
            declared |= self.stays.parameters(can_leave)

        # A covariate has an effect on each shift, and none on staying or on a forbidden step.
        each_shift = np.arange(self.regimes**2, dtype=object).reshape(allowed.shape)
        each_shift[~self.shifts] = None
        for name in self.covariates:
            declared[_effect(name)] = bounded(
                np.zeros(allowed.shape), -STRONGEST_EFFECT, STRONGEST_EFFECT, groups=each_shift
            )

        if self.one_way:
            declared["initial"] = fixed(np.eye(self.regimes)[0])
        elif self.initial == "free":
            declared["initial"] = probabilities(np.full(self.regimes, 1 / self.regimes))
        elif self.initial != "stationary":
            declared["initial"] = fixed(np.array(self.initial))
        return declared

    def guess(self, transition: Numbers) -> dict[str, Numbers]:
        """Starts, from (..., from, to) shares of each kind of step."""
        return {"transition": transition} | (self.stays.guess(transition) if self.stays else {})

    def first_year(self, p: Named) -> Array:
        """(regime, ...): the probability of each at the first time step."""
        if self.initial != "stationary":
            return p["initial"]
        shares = stationary(p["transition"])
        if self.stays is None:
            return shares
        entries = shares * self.leaving(p)
        time_spent = entries * self.stays.time_by_age(p, self.leaving(p)).sum(1)
        return time_spent / time_spent.sum(0)

    def leaving(self, p: Named) -> Array:
        """(regime, ...): the probability that `transition` leads to another, kept above 0."""
        transition = p["transition"]
        shifts = self.shifts.reshape(self.shifts.shape + (1,) * (transition.ndim - 2))
        return (transition * shifts).sum(1) + (1e-60 if self.stays else 0.0)

    def transitions(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        """(from, to, lane) probabilities, or with `drivers` (step − 1, from, to, lane)."""
        return self.into_each_year(p, {key: data[key][1:] for key in self.drivers(data)}, xp)

    def drivers(self, data: Named) -> list[str]:
        """The keys of the covariates, and of any predictors in `data` that act on the chain."""
        keys = (predictor(TRANSITION, i, j) for i, j in np.argwhere(self.shifts))
        return [*map(covariate, self.covariates), *(key for key in keys if key in data)]

    def into_each_year(self, p: Named, data: Named, xp: ArrayModule = jnp) -> Numbers:
        """As `transitions`, with a matrix that leads into the first time step too."""
        if not self.drivers(data):
            return p["transition"]
        effects = {covariate(name): p[_effect(name)] for name in self.covariates}
        each = np.eye(self.regimes)[..., None]
        for i, j in np.argwhere(self.shifts):
            effects[predictor(TRANSITION, i, j)] = each[i][:, None] * each[j]
        log_odds_ratio = sum(effects[key] * data[key][:, None, None] for key in self.drivers(data))
        odds = p["transition"] * odds_ratio(xp.asarray(log_odds_ratio))
        return odds / odds.sum(2, keepdims=True)

    def report(self, p: Named, row: Named) -> dict[str, Array]:
        """What users see of one series' chain. `duration` is the mean sojourn time."""
        if self.regimes == 1:
            return {}
        per_unit = {_effect(name): p[_effect(name)] / row[spread(name)] for name in self.covariates}
        leaving = self.leaving(p)
        return {
            "transition": p["transition"],
            **per_unit,
            "initial": self.first_year(p),
            **(self.stays.report(p, leaving) if self.stays else {"duration": 1 / leaving}),
        }

    def report_bounds(self) -> Bounds:
        """The range of each reported quantity that has one."""
        if self.regimes == 1:
            return {}
        of_sojourns = self.stays.report_bounds() if self.stays else {"duration": (1.0, np.inf)}
        return {"transition": (0.0, 1.0), "initial": (0.0, 1.0), **of_sojourns}

    @property
    def quantities(self) -> set[str]:
        """The names of what the chain reports."""
        return {*self.parameters(), *self.report_bounds()}

    def relabelled(self, p: Named, order: Ints) -> dict[str, Floats]:
        """The chain's parameters, a row a fit, with regime `order[fit, k]` renamed k."""
        fits = np.arange(len(order))[:, None]
        in_vector = fits, order
        in_matrix = fits[..., None], order[..., None], order[:, None]
        return {
            name: p[name][in_vector if p[name].ndim == 2 else in_matrix]
            for name in self.parameters()
        }

    @property
    def shifts(self) -> Bools:
        """(from, to): the allowed steps that change the regime."""
        return self.allowed & ~np.eye(self.regimes, dtype=bool)


def _effect(name: str) -> str:
    """The name of the parameter for a covariate's effect on the log odds of each shift."""
    return f"transition_{name}"


def _checked_initial(initial: str | Sequence[float], regimes: int) -> str | tuple[float, ...]:
    if isinstance(initial, str) and initial in ("free", "stationary"):
        return initial
    try:
        shares = probabilities(initial).start
    except InputError:
        shares = np.empty(0)
    if shares.shape != (regimes,):
        raise InputError(
            f"initial must be 'free', 'stationary' or {regimes} probabilities that sum to "
            f"1; got {initial!r}."
        )
    return tuple(shares.tolist())


def _checked_step(step: tuple[int, int], regimes: int) -> tuple[int, int]:
    if np.shape(step) != (2,) or step[0] == step[1]:
        raise InputError(f"A forbidden step is two different regimes; got {step!r}.")
    start, end = (whole_number("A forbidden step's regime", k, 1, regimes) for k in step)
    return start, end


def stationary(transition: Numbers) -> Array:
    """(regime, ...): the long-run share of each, from (from, to, ...) probabilities.

    It is the elimination of Grassmann, Taksar and Heyman, which never subtracts, and so stays
    accurate for regimes that are almost never left. The trace added defines it when they never are.
    """
    size = len(transition)
    flow = [[transition[i, j] + 1e-60 for j in range(size)] for i in range(size)]
    # Take out the regimes from the last down, and send what entered each on to where it would go.
    exits = {}
    for n in range(size - 1, 0, -1):
        exits[n] = sum(flow[n][:n])
        for i in range(n):
            for j in range(n):
                flow[i][j] += flow[i][n] * (flow[n][j] / exits[n])
    # Put them back from the first up, each with the share that balances its inflow and its exits.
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
    """(path, step) regimes, from (step − 1, from, to) matrices and (path, step) uniform numbers."""
    paths = np.empty(uniform.shape, np.int64)
    for step, draws in enumerate(uniform.T):
        shares = transitions[step - 1, paths[:, step - 1]] if step else initial
        thresholds = np.cumsum(shares, -1)[..., :-1]
        paths[:, step] = (draws[:, None] >= thresholds).sum(1)
    return paths
