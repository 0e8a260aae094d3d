"""Profile-likelihood limits of any smooth function of the parameters, for a batch of fits.

Whatever minimises nll + w (g − c)²/2 lies exactly on the profile of g. So each limit is found by
moving the target c outward from the estimate until the nll has risen enough, and then closing in,
with all limits of all fits in one batch. Warm starts keep to the optimum that was fitted.

g is taken on an unbounded scale: a bounded quantity as its log or logit.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers, Tree
from hmjax.core.backend.parallel import select_rows
from hmjax.core.objective.laplace.integration import on_marginal
from hmjax.core.objective.likelihood import BatchedLikelihood
from hmjax.core.objective.plain import Evaluation, HostEvaluator, HostObjective
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.bfgs import Bfgs
from hmjax.core.optimise.host import steps_from
from hmjax.core.optimise.marginal_search import descend_marginal
from hmjax.core.optimise.optimiser import Ends, Start
from hmjax.core.optimise.search import Plan
from hmjax.core.optimise.starts import StartMaker, StartPoints
from hmjax.core.parameters.chain_rule import ChainRule
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.delta import Delta
from hmjax.core.results.estimates import Result
from hmjax.core.results.origin import Derivation, Origin
from hmjax.errors import InputError, checked_level

_ROUNDS = 48
_TOLERANCE = 2e-3
"""In the root of the deviance."""
_STIFFNESS = 16.0
"""w, over the nll's own curvature at the estimate."""
_FAR_ON_A_LOG_SCALE = 16.0
_FAR_IN_ERRORS = 1e4
"""A side that is still within the goal this far out is open."""


class Limits(NamedTuple):
    """Profile-likelihood limits of a batch, as `BatchFit.profile_intervals` returns them.

    Attributes:
        value: (fit, element, side) limits, with the lower side first. One is NaN if its fit is no
            maximum, or its profile could not be followed.
        open: (fit, element, side), whether the data set no limit on that side. `value` is then the
            end of the element's range.
        points: (fit, element, side, point, 2), the value and the nll at each point of the profile
            that was visited. Places for points that were not needed are NaN.
    """

    value: Floats
    open: Bools
    points: Floats


@np.errstate(all="ignore")
def profile_limits(
    fits: Result,
    origin: Origin,
    elements: Ints,
    logarithms: frozenset[str],
    level: float,
    stride: float = np.inf,
) -> Limits:
    """Limits for some `elements` of a batch of `fits`, which came from `origin`.

    `logarithms` names unbounded quantities that should be stepped like logs. A `stride`, in
    standard errors, keeps the points close enough to draw.
    """
    for element in elements[(fits.scatter[:, elements] > 0).any(0)][:1]:
        label = fits.elements.labels[element]
        raise InputError(f"{label} depends on random effects, so it has no profile.")
    goal = ndtri(0.5 + checked_level(level) / 2)
    sides = _Sides(fits, origin, elements, logarithms)
    bracket = _Bracket(sides.count)

    is_fixed = sides.se == 0
    limit = np.where(is_fixed, sides.estimate, np.nan)
    is_open = sides.is_maximum & ~is_fixed & (sides.estimate == sides.end)
    going = sides.is_maximum & ~is_fixed & ~is_open & np.isfinite(sides.centre)
    distance = sides.scale * min(1.0, stride)
    visited = np.full((sides.count, _ROUNDS, 2), np.nan)

    for tried in range(1, _ROUNDS + 1):
        if not len(active := np.flatnonzero(going)):
            break
        parameters, value, rise = sides.pull(active, distance[active])
        visited[active, tried - 1] = np.stack([value, rise + sides.nll[active]], 1)

        root_deviance = np.sqrt(2 * np.maximum(rise, 0))
        inside = root_deviance < goal
        sides.warm_start[active[inside]] = parameters[inside]
        bracket.narrow(active, distance[active], root_deviance, inside)

        # A profile that jumps across the goal ends where its bracket closes.
        has_closed = (bracket.width < 1e-3 * sides.scale)[active] & inside
        arrived = (np.abs(root_deviance - goal) < _TOLERANCE) | has_closed
        limit[active[arrived]] = value[arrived]
        is_open[active] = inside & ~arrived & (distance >= sides.far)[active]
        going[active] = ~arrived & ~is_open[active] & np.isfinite(root_deviance)
        distance = bracket.next_distance(goal, tried, stride, sides.far)

    return Limits(
        value=np.where(is_open, sides.end, limit).reshape(sides.shape),
        open=is_open.reshape(sides.shape),
        points=visited.reshape(*sides.shape, _ROUNDS, 2),
    )


class _Sides:
    """The limits to find. Each array has an entry for each fit, element and side, flattened."""

    def __init__(
        self, fits: Result, origin: Origin, elements: Ints, logarithms: frozenset[str]
    ) -> None:
        self._origin = origin
        layout, nll = origin.problem.layout, origin.problem.likelihood
        names = tuple(layout.elements.shapes)
        self._pulled = nll.with_function(_Pulled(nll, origin.derivation, names))
        self._on_host = isinstance(origin.problem.function, HostObjective)
        columns, self._delta = layout.size * self._on_host, None
        if origin.derivation.steps:
            is_one = len(fits.nll) == 1
            self._delta = Delta(
                origin.derivation, layout.elements, columns, origin.data, {}, is_one
            )

        self.shape = (len(fits.nll), len(elements), 2)
        self.series, place, is_upper = (axis.ravel() for axis in np.indices(self.shape))
        self.count = len(self.series)
        self.element = elements[place]
        self.sign = 2.0 * is_upper - 1
        self.lower = fits.elements.lower[self.element]
        self.upper = fits.elements.upper[self.element]
        self.end = np.where(is_upper, self.upper, self.lower)
        self.nll = fits.nll[self.series]
        self.is_maximum = np.array([status.is_maximum for status in fits.status])[self.series]
        self.estimate = fits.values[self.series, self.element]
        self.se = fits._errors[self.series, self.element]

        # An estimate on a bound is infinitely far out on its log scale, so start just inside.
        self.warm_start = layout.decode(layout.encode(origin.values, 1e-4))[self.series]
        centre = _unbounded(self.estimate, self.lower, self.upper, np)
        just_inside = self._position(self.warm_start, np.arange(self.count))
        self.centre = np.where(np.isfinite(centre), centre, just_inside)

        is_logarithm = fits.elements.join({n: n in logarithms for n in fits.elements.shapes}) > 0
        on_log = is_logarithm[self.element] | np.isfinite(self.lower) | np.isfinite(self.upper)
        self.scale = self._standard_step(on_log)
        self.far = np.where(on_log, _FAR_ON_A_LOG_SCALE, _FAR_IN_ERRORS * self.scale)
        # An estimate that has run off toward infinity must be followed all the way back.
        at_start = self._position(np.tile(layout.start, (self.count, 1)), np.arange(self.count))
        way_back = np.nan_to_num(self.sign * (at_start - self.centre), posinf=0.0)
        self.far += np.where(np.isnan(self.se), np.maximum(way_back, 0), 0.0)

    def pull(self, which: Ints, distance: Floats) -> tuple[Floats, Floats, Floats]:
        """Refit with each target so far from its centre.

        Gives the (side, element) parameters, the quantity's value there, and the rise in the nll.
        """
        series, lower, upper = self.series[which], self.lower[which], self.upper[which]
        target = self.centre[which] + self.sign[which] * distance
        weight = _STIFFNESS / self.scale[which] ** 2
        data = {
            "rows": self._origin.problem.rows(series),
            "constants": select_rows(self._origin.data, series),
            "element": self.element[which],
            "lower": lower,
            "upper": upper,
            "target": target,
            "weight": weight,
        }
        problem = self._origin.problem
        layout = problem.layout
        starts = StartPoints.at(_off_zero(layout, self.warm_start[which])[:, None], layout)
        if self._on_host:
            ends = self._descend_on_host(which, starts.x[:, 0], target, weight)
        else:
            problem = problem.related(self._pulled, layout, data, len(which))
            ends = descend_marginal(problem, Plan.of(problem, StartMaker.at(starts)))
        parameters, penalised_nll = layout.decode(ends.x), ends.value
        reached = self._position(parameters, which)
        rise = penalised_nll - 0.5 * weight * (reached - target) ** 2 - self.nll[which]
        return parameters, _bounded(reached, lower, upper), rise

    def _descend_on_host(self, which: Ints, points: Floats, target: Floats, weight: Floats) -> Ends:
        """The searches of `pull`, by the fit's own programs. NumPy adds the penalty."""
        problem, series = self._origin.problem, self.series[which]
        layout, budget = (
            problem.layout,
            np.full(len(which), Bfgs(False).max_steps(problem.layout.size)),
        )
        rule, unknown = ChainRule(layout.blocks, layout.constants), 0 * points[:, : layout.size]

        def pulled(evaluator: HostEvaluator, own: Ints, x: Floats, *more: Numbers) -> Evaluation:
            values = np.tile(layout.start, (len(own), 1))
            roots = np.zeros((*values.shape, layout.size))
            values[:, rule.places] = rule.values(x).T
            roots[:, rule.places] = [rule.jacobian(column) for column in x.T]
            if self._delta is not None:
                values, roots, _ = self._delta(values, series[own], roots, values != values)
            at = np.arange(len(own)), self.element[which[own]]
            lower, upper = self.lower[which[own]], self.upper[which[own]]
            miss = _unbounded(values[at], lower, upper, np) - target[own]
            slope = (
                1 / (values[at] - lower)
                + 1 / (upper - values[at])
                + (np.isinf(lower) & np.isinf(upper))
            )
            found, pull = evaluator(x, *more), weight[own] * miss
            return found._replace(
                value=found.value + pull * miss / 2,
                gradient=found.gradient + pull * slope * roots[at].T,
            )

        def search(marginal: Problem) -> Ends:
            assert isinstance(marginal.function, HostObjective)
            ends = Ends(points.copy(), np.empty(len(which)), budget.copy())
            for row in np.unique(series):
                evaluator = marginal.function.evaluator(layout.constants, problem.rows(row))
                sides = np.flatnonzero(series == row)
                for own in np.array_split(sides, -(-len(sides) // evaluator.searches)):
                    start = Start(points[own].T, unknown[own].T, unknown[own].T, budget[own])
                    *_, last = steps_from(partial(pulled, evaluator, own), start, layout.kinds)
                    ends.x[own], ends.value[own] = last.point.T, last.value
            return ends

        each_side = replace(problem, data=problem.rows(series), count=len(which))
        return on_marginal(each_side, points, search, lambda ends: ends.x)

    def _position(self, parameters: Floats, which: Ints) -> Floats:
        """Each side's quantity at its row of `parameters`, on the unbounded scale."""
        quantities = parameters
        if self._delta is not None:
            quantities = self._delta.values(parameters, self.series[which])
        value = quantities[np.arange(len(which)), self.element[which]]
        return _unbounded(value, self.lower[which], self.upper[which], np)

    def _standard_step(self, on_log: Bools) -> Floats:
        """One standard error on the unbounded scale, or a guess where there is none."""
        moved = _unbounded(self.estimate + 1e-6 * self.se, self.lower, self.upper, np)
        step = (moved - self.centre) * 1e6
        guess = np.where(on_log, 1.0, np.maximum(1.0, np.abs(self.centre)))
        step = np.where(step > 0, step, guess)
        return np.where(on_log, np.minimum(step, 0.5), step)


class _Bracket:
    """For each side, the targets tried last within the goal and beyond it.

    Each has its distance from the centre, and the root of the deviance that it gave.
    """

    def __init__(self, count: int) -> None:
        self._inner_distance, self._inner_root = np.zeros((2, count))
        self._outer_distance, self._outer_root = np.full((2, count), np.nan)

    @property
    def width(self) -> Floats:
        return self._outer_distance - self._inner_distance

    def narrow(self, which: Ints, distance: Floats, root: Floats, inside: Bools) -> None:
        """Record the targets just tried for the sides `which`, as their inner or outer end."""
        self._inner_distance[which[inside]] = distance[inside]
        self._inner_root[which[inside]] = root[inside]
        self._outer_distance[which[~inside]] = distance[~inside]
        self._outer_root[which[~inside]] = root[~inside]

    def next_distance(self, goal: float, tried: int, stride: float, far: Floats) -> Floats:
        """Interpolated within the bracket, or further out while it has no outer end."""
        inner, inner_root = self._inner_distance, self._inner_root
        share = np.clip((goal - inner_root) / (self._outer_root - inner_root), 0.1, 0.9)
        # Strides lengthen, or a profile that levels off just under the goal would never end.
        to_goal = goal / inner_root + 0.02 * tried**2
        growth = np.fmin(np.fmin(to_goal, 1 + stride / inner_root), 2)
        onward = np.minimum(far, inner * growth)
        return np.where(np.isnan(self._outer_distance), onward, inner + share * self.width)


@dataclass(frozen=True)
class _Pulled:
    """The nll plus w (g − c)²/2. The data say which element g is, so one program serves all."""

    nll: BatchedLikelihood
    quantities: Derivation
    names: tuple[str, ...]
    """The parameters in their order, which JAX does not keep."""

    def __call__(self, p: Named, data: Named) -> Array:
        values = self.nll.adapt(self._flat_quantities)(p, data["constants"])
        places = lax.broadcasted_iota(int, values.shape, 0)
        value = jnp.where(places == data["element"], values, 0.0).sum(0)
        miss = _unbounded(value, data["lower"], data["upper"], jnp) - data["target"]
        return self.nll(p, data["rows"]) + 0.5 * data["weight"] * miss**2

    def _flat_quantities(self, p: Named, row: Tree) -> Array:
        quantities = self.quantities({name: p[name] for name in self.names}, row)
        return jnp.concatenate([value.ravel() for value in quantities.values()])


def _off_zero(layout: Layout, starts: Floats) -> Floats:
    """A likelihood is so flat at a standard deviation of 0 that only a Hessian sees a way off."""
    lower = layout.elements.lower
    on_half_line = layout.moves & np.isinf(layout.elements.upper)
    stuck = on_half_line & (starts - lower < 1e-3 * layout.range)
    return np.where(stuck, lower + 0.03 * layout.range, starts)


def _unbounded(value: Numbers, lower: Numbers, upper: Numbers, xp: ArrayModule) -> Numbers:
    """The identity, a log or a logit, by which bounds are finite."""
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    over = xp.where(has_lower, value - lower, 1.0)
    under = xp.where(has_upper, upper - value, 1.0)
    return xp.where(has_lower | has_upper, xp.log(over) - xp.log(under), value)


def _bounded(t: Floats, lower: Floats, upper: Floats) -> Floats:
    """The inverse of `_unbounded`."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    return np.select(
        [has_lower & has_upper, has_lower, has_upper],
        [lower + (upper - lower) / (1 + np.exp(-t)), lower + np.exp(t), upper - np.exp(-t)],
        t,
    )
