"""Profile-likelihood limits of any smooth function of the parameters, for a batch of fits.

Whatever minimises nll + w (g − c)²/2 lies exactly on the profile of g. So each limit is found by
moving c outward from the estimate until the nll has risen enough, and then closing in, with all
limits of all fits in one batch. Warm starts keep to the optimum that was fitted.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from hmjax.core.arrays import Bools, Floats, Ints, Named, Numbers, Tree
from hmjax.core.fitting import descend_batch
from hmjax.core.likelihood.forms import Likelihood, each_lane, like
from hmjax.core.results.delta import Delta
from hmjax.core.results.fit import BatchFit
from hmjax.core.results.origin import Derivation, Origin
from hmjax.errors import InputError, checked_level

_ROUNDS = 48
_TOLERANCE = 2e-3
_STIFFNESS = 16.0
_FAR_ON_A_LOG_SCALE = 16.0
_FAR_IN_ERRORS = 1e4


class Limits(NamedTuple):
    """(fit, element, side) with the lower side first."""

    value: Floats
    """NaN where the fit is no maximum, or the profile could not be followed."""
    open: Bools
    """The data do not bound this side: `value` is the end of the quantity's range."""
    points: Floats
    """With two more axes: each point of the profile that was visited, and its value and nll."""


def _unbounded(value: Numbers, lower: Numbers, upper: Numbers, xp: Any) -> Numbers:
    """The identity, a log or a logit, by which bounds are finite."""
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    over, under = xp.where(below, value - lower, 1.0), xp.where(above, upper - value, 1.0)
    return xp.where(below | above, xp.log(over) - xp.log(under), value)


def _bounded(t: Floats, lower: Floats, upper: Floats) -> Floats:
    below, above = np.isfinite(lower), np.isfinite(upper)
    one_sided = np.where(below, lower + np.exp(t), np.where(above, upper - np.exp(-t), t))
    return np.where(below & above, lower + (upper - lower) / (1 + np.exp(-t)), one_sided)


@dataclass(frozen=True)
class _Pulled:
    nll: Likelihood
    quantities: Derivation
    names: tuple[str, ...]
    """The parameters in their order, which JAX does not keep."""

    def __call__(self, p: Named, data: Named) -> Array:
        def flat(one: Named, row: Tree) -> Array:
            quantities = self.quantities({name: one[name] for name in self.names}, row)
            return jnp.concatenate([value.ravel() for value in quantities.values()])

        values = each_lane(self.nll, flat)(p, data["constants"])
        places = lax.broadcasted_iota(int, values.shape, 0)
        value = jnp.where(places == data["element"], values, 0.0).sum(0)
        miss = _unbounded(value, data["lower"], data["upper"], jnp) - data["target"]
        return self.nll(p, data["rows"]) + 0.5 * data["weight"] * miss**2


@np.errstate(all="ignore")
def profile_limits(
    reported: BatchFit,
    source: Origin,
    elements: Ints,
    logarithms: Iterable[str],
    level: float,
    stride: float,
) -> Limits:
    """Limits for some `elements` of `reported`, which came from `source`.

    `logarithms` names unbounded quantities that should be stepped like logs. A `stride`, in
    standard errors, keeps the points close enough to draw.
    """
    for k in elements[(reported.scatter[:, elements] > 0).any(0)][:1]:
        raise InputError(
            f"{reported.elements.labels[k]} depends on random effects, so it has no profile."
        )
    layout, rows, constants = source.problem.layout, source.problem.data, source.data
    nll = source.problem.objective.nll
    pulled = like(nll, _Pulled(nll, source.derivation, tuple(layout.elements.shapes)))
    goal = ndtri(0.5 + checked_level(level) / 2)
    shape = (len(reported), len(elements), 2)
    series, place, side = (axis.ravel() for axis in np.indices(shape))
    element, sign = elements[place], 2.0 * side - 1
    lower, upper = reported.elements.lower[element], reported.elements.upper[element]
    estimate, end = reported.values[series, element], np.where(side, upper, lower)
    delta = Delta(source.derivation, layout.elements, 0, constants, {})

    def position(points: Floats, tasks: Ints) -> Floats:
        value = delta.values(points, series[tasks])[np.arange(len(tasks)), element[tasks]]
        return _unbounded(value, lower[tasks], upper[tasks], np)

    # An estimate on a bound is infinitely far out on its log scale, so set off from just inside.
    points = layout.decode(layout.encode(source.values, 1e-4))[series]
    origin = _unbounded(estimate, lower, upper, np)
    origin = np.where(np.isfinite(origin), origin, position(points, np.arange(len(series))))
    se = reported.elements.join(reported.se, (len(reported),))[series, element]
    named = {name: name in set(logarithms) for name in reported.elements.shapes}
    on_log = (reported.elements.join(named)[element] > 0) | np.isfinite(lower) | np.isfinite(upper)
    scale = (_unbounded(estimate + 1e-6 * se, lower, upper, np) - origin) * 1e6
    scale = np.where(scale > 0, scale, np.where(on_log, 1.0, np.maximum(1.0, np.abs(origin))))
    scale = np.where(on_log, np.minimum(scale, 0.5), scale)
    far = np.where(on_log, _FAR_ON_A_LOG_SCALE, _FAR_IN_ERRORS * scale)

    limit, held = np.where(se == 0, estimate, np.nan), se == 0
    is_open = reported.is_maximum[series] & (estimate == end) & ~held
    going = reported.is_maximum[series] & ~is_open & ~held & np.isfinite(origin)
    # Distances of c from the origin, and roots of the deviance, on each side of the goal.
    inner, outer = np.zeros((2, len(series))), np.full((2, len(series)), np.nan)
    distance, visited = scale * min(1.0, stride), np.full((len(series), _ROUNDS, 2), np.nan)
    for tried in range(1, _ROUNDS + 1):
        if not len(tasks := np.flatnonzero(going)):
            break
        data = jax.tree.map(
            lambda leaf, at=series[tasks]: leaf[at], {"rows": rows, "constants": constants}
        )
        target, weight = (origin + sign * distance)[tasks], _STIFFNESS / scale[tasks] ** 2
        data |= {"element": element[tasks], "lower": lower[tasks], "upper": upper[tasks]}
        data |= {"target": target, "weight": weight}
        found, total = descend_batch(pulled, layout.parameters, data, points[tasks])
        reached = position(found, tasks)
        rise = total - 0.5 * weight * (reached - target) ** 2 - reported.nll[series[tasks]]
        root = np.sqrt(2 * np.maximum(rise, 0))

        value = _bounded(reached, lower[tasks], upper[tasks])
        visited[tasks, tried - 1] = np.stack([value, rise + reported.nll[series[tasks]]], 1)

        inside = root < goal
        points[tasks[inside]] = found[inside]
        now = np.stack([distance[tasks], root])
        inner[:, tasks[inside]], outer[:, tasks[~inside]] = now[:, inside], now[:, ~inside]
        # A profile that jumps across the goal ends where its bracket closes.
        arrived = (np.abs(root - goal) < _TOLERANCE) | (
            (outer[0] - inner[0] < 1e-3 * scale)[tasks] & inside
        )
        limit[tasks[arrived]] = value[arrived]
        is_open[tasks] = inside & ~arrived & (distance >= far)[tasks]
        going[tasks] = ~arrived & ~is_open[tasks] & np.isfinite(root)

        share = np.clip((goal - inner[1]) / (outer[1] - inner[1]), 0.1, 0.9)
        # Strides lengthen, or a profile that levels off just under the goal would never end.
        ratio = goal / inner[1] + 0.02 * tried**2
        onward = np.minimum(far, inner[0] * np.fmin(np.fmin(ratio, 1 + stride / inner[1]), 2))
        distance = np.where(np.isnan(outer[0]), onward, inner[0] + share * (outer[0] - inner[0]))
    limit = np.where(is_open, end, limit).reshape(shape)
    return Limits(limit, is_open.reshape(shape), visited.reshape(*shape, _ROUNDS, 2))
