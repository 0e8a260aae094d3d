"""One-step-ahead residuals of Gaussian observations.

To predict an observation from those before it, it and all later ones are made random effects. Being
normal, the later ones integrate to 1 and so drop out, and the user's likelihood needs no switch.
The prediction is the mode and variance of the first: exact for a linear Gaussian model.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named, Tree
from hmjax.core.objective.laplace import probing
from hmjax.core.objective.laplace.integration import conditional_of, on_marginal
from hmjax.core.objective.likelihood import BatchedLikelihood
from hmjax.core.objective.problem import Problem
from hmjax.core.parameters.declaring import random
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.origin import Origin
from hmjax.errors import InputError, choice

_UNSEEN = " unseen"
"""The effects that stand in for observations. The space keeps them apart from the user's."""
_DIFFUSE = 1e8
"""A forecast with so many times the variance of the data says nothing."""


@dataclass(frozen=True)
class _PartlySeen:
    """The user's nll, with the observations from some step on replaced by random effects."""

    nll: BatchedLikelihood
    name: str | None
    """The observations' entry in the data, or None if they are all of it."""

    def __call__(self, p: Named, data: tuple[Tree, Array, Array]) -> Array:
        users_data, used, step = data
        observed = users_data if self.name is None else users_data[self.name]
        merged, spare_nll = self.nll.adapt(_merged)(observed, p[_UNSEEN], used, step)
        users_p = {name: value for name, value in p.items() if name != _UNSEEN}
        merged_data = merged if self.name is None else {**users_data, self.name: merged}
        return self.nll(users_p, merged_data) + spare_nll


def _merged(observed: Array, unseen: Array, used: Array, step: Array) -> tuple[Array, Array]:
    """The observations with some hidden, and a standard normal nll for the effects left spare."""
    hidden = used & (jnp.arange(observed.size).reshape(observed.shape) >= step)
    return jnp.where(hidden, unseen, observed), jnp.where(hidden, 0.0, unseen**2 / 2).sum()


def one_step_residuals(origin: Origin, name: str | None) -> Floats:
    """The residuals of one fit's data, or of their entry `name`, taken row by row."""
    data, users_nll = origin.problem.data, origin.problem.likelihood
    observed = _observations(data, name)
    size = observed.size
    layout = Layout({**origin.problem.layout.parameters, _UNSEEN: random(np.zeros(observed.shape))})
    nll = users_nll.with_function(_PartlySeen(users_nll, name))

    def hiding_from(steps: Ints, used: Bools) -> Problem:
        """A series for each step."""
        repeated = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (len(steps), *leaf.shape[1:])), (data, used[None])
        )
        return origin.problem.related(nll, layout, (*repeated, steps * 1.0), len(steps))

    # The stand-ins come last in a point.
    point = np.concatenate([origin.points[0], np.nan_to_num(observed).ravel()])
    precision = _precision(hiding_from(np.zeros(2, int), np.isfinite(observed)), point, size)
    used = np.isfinite(observed) & (precision > 0).reshape(observed.shape)
    if not used.any():
        raise InputError("The likelihood does not depend on those data as on normal observations.")

    residuals, every_step = np.full(size, np.nan), np.flatnonzero(used)
    # The host takes one step at a time anyway. From the last back, each mode is near the next.
    in_turn = hiding_from(every_step, used).options.on_host
    parts = (
        np.arange(len(every_step))[::-1, None]
        if in_turn
        else probing.chunks(len(every_step), len(point))
    )
    if in_turn:  # with all hidden, the Hessian has every entry that any step needs
        on_marginal(hiding_from(every_step[:1], used), point[None], id, lambda _: point[None])
    for part in parts:
        steps = every_step[part]
        found = conditional_of(
            hiding_from(steps, used), np.tile(point, (len(steps), 1)), with_gradient=False
        )
        stand_in = np.arange(len(steps)), steps - size
        mean, variance = found.x[stand_in], found.variance[stand_in]
        usual_variance = 1 / precision[steps] + observed[used].var()
        has_forecast = np.isfinite(found.value) & (variance < _DIFFUSE * usual_variance)
        sd = np.sqrt(np.where(has_forecast, variance, np.nan))
        if in_turn and has_forecast[0]:
            is_seen = np.r_[np.zeros(len(point) - size, bool), np.arange(size) < steps[0]]
            point = np.where(is_seen, point, found.x[0])
        residuals[steps] = (observed.ravel()[steps] - mean) / sd
    return residuals.reshape(observed.shape)


def _observations(data: Tree, name: str | None) -> Floats:
    if isinstance(data, Mapping):
        return np.asarray(choice("entry of the data", name, data)[0], float)
    if name is None and isinstance(data, np.ndarray):
        return data[0].astype(float)
    raise InputError("Residuals need data that are one array, or a dict and a name in it.")


def _precision(problem: Problem, point: Floats, size: int) -> Floats:
    """The precision of each of `size` observations, once it is clear that it is constant.

    `problem` has two series with all hidden. It is probed at `point`, and with the observations and
    the effects moved.
    """
    layout, series = problem.layout, np.arange(2)
    moves = np.random.default_rng(0).normal(size=(2, len(point)))
    moves[0] = moves[:, : layout.size] = 0
    moves[:, -size:] *= 0.1 * np.abs(point[-size:]) + 1e-3
    points = probing.nearby(problem, np.tile(point, (2, 1)), series, moves)
    has_moved = (points[0] != points[1]).any()  # counts cannot be moved a little

    precision = np.empty(size)
    for part in probing.chunks(size, 2 * layout.n_random):
        effects = part + layout.n_random - size
        unit_vectors = (effects[:, None] == np.arange(layout.n_random)) * 1.0
        here, there = probing.products(problem, points, series, unit_vectors)[..., -size:]
        same = np.allclose(here, there, rtol=1e-10, atol=1e-12 * np.abs(here).max())
        if not (same and has_moved):
            raise InputError(
                "One-step-ahead residuals need normal observations whose variance does not depend "
                "on the random effects. For lognormal ones, pass their logarithms as the data. "
                "For others, give keep and support."
            )
        precision[part] = here[np.arange(len(part)), part]
    return precision
