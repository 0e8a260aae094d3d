"""One-step-ahead residuals of Gaussian observations.

To predict an observation from those before it, it and all later ones are made random effects. Being
normal, the later ones integrate to 1 and so drop out, and the user's likelihood needs no switch.
The prediction is the mode and variance of the first: exact for a linear Gaussian model.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Named, Tree
from hmjax.core.laplace import probing
from hmjax.core.laplace.integration import conditional_of
from hmjax.core.likelihood.forms import Likelihood, each_lane, like
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.declaring import random
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.origin import Origin
from hmjax.errors import InputError, choice

_UNSEEN = " unseen"
_DIFFUSE = 1e8
"""A forecast with so many times the variance of the data says nothing."""


@dataclass(frozen=True)
class _PartlySeen:
    nll: Likelihood
    name: Any

    def __call__(self, p: Named, data: Tree) -> Array:
        def merged(seen: Array, unseen: Array, used: Array, step: Array) -> tuple[Array, Array]:
            hidden = used & (jnp.arange(seen.size).reshape(seen.shape) >= step)
            return jnp.where(hidden, unseen, seen), jnp.where(hidden, 0.0, unseen**2 / 2).sum()

        given, used, step = data
        seen = given if self.name is None else given[self.name]
        values, idle = each_lane(self.nll, merged)(seen, p[_UNSEEN], used, step)
        own = {name: value for name, value in p.items() if name != _UNSEEN}
        return self.nll(own, values if self.name is None else {**given, self.name: values}) + idle


def one_step_residuals(origin: Origin, name: Any) -> Floats:
    """For one fit's data, or their entry `name`, taken row by row."""
    source, data = origin.problem.layout, origin.problem.data
    if isinstance(data, Mapping):
        seen = np.asarray(choice("entry of the data", name, data)[0], float)
    elif name is None and isinstance(data, np.ndarray):
        seen = data[0].astype(float)
    else:
        raise InputError("Residuals need data that are one array, or a dict and a name in it.")
    layout = Layout({**source.parameters, _UNSEEN: random(np.zeros(seen.shape))})
    nll = like(origin.problem.objective.nll, _PartlySeen(origin.problem.objective.nll, name))

    def problem_of(used: Bools, steps: Any) -> Problem:
        rows = jax.tree.map(
            lambda a: np.broadcast_to(a, (len(steps), *a.shape[1:])), (data, used[None])
        )
        return Problem.of(nll, layout, (*rows, steps), len(steps), False)

    point = np.concatenate([origin.points[0], np.nan_to_num(seen).ravel()])
    precision = _precision(problem_of(np.isfinite(seen), np.zeros(2, int)), point, seen.size)
    used = np.isfinite(seen) & (precision > 0).reshape(seen.shape)
    if not used.any():
        raise InputError("The likelihood does not depend on those data as on normal observations.")
    residuals, steps = np.full(seen.size, np.nan), np.flatnonzero(used)
    for part in probing.chunks(len(steps), len(point)):
        own, rows = steps[part], np.arange(len(part))
        found = conditional_of(problem_of(used, own), np.tile(point, (len(own), 1)))
        mean, variance = found.x[rows, own - seen.size], found.variance[rows, own - seen.size]
        known = np.isfinite(found.value) & (
            variance < _DIFFUSE * (1 / precision[own] + seen[used].var())
        )
        residuals[own] = (seen.ravel()[own] - mean) / np.sqrt(np.where(known, variance, np.nan))
    return residuals.reshape(seen.shape)


def _precision(problem: Problem, point: Floats, size: int) -> Floats:
    """Each observation's, once it is clear that neither they nor the effects change it."""
    layout, series = problem.layout, np.arange(2)
    noise = np.random.default_rng(0).normal(size=(2, len(point))) * [[0], [1]]
    noise[:, : layout.size] = 0
    noise[:, -size:] *= 0.1 * np.abs(point[-size:]) + 1e-3
    points = probing.nearby(problem, np.tile(point, (2, 1)), series, noise)
    precision = np.empty(size)
    for own in probing.chunks(size, 2 * layout.n_random):
        units = (own[:, None] + layout.n_random - size == np.arange(layout.n_random)) * 1.0
        here, there = probing.products(problem, points, series, units)[..., -size:]
        same = np.allclose(here, there, rtol=1e-10, atol=1e-12 * np.abs(here).max())
        if not same or (points[0] == points[1]).all():  # counts cannot be moved a little
            raise InputError(
                "One-step-ahead residuals need normal observations whose variance does not depend "
                "on the random effects. For lognormal ones, pass their logarithms as the data."
            )
        precision[own] = here[np.arange(len(own)), own]
    return precision
