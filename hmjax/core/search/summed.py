"""The search for a likelihood so long that each evaluation is spread over lanes and cores.

Its gradient is a sum over parts of the data. The parts' own gradients give a first curvature, as
in the method of Berndt, Hall, Hall and Hausman, and differences of their sum give the Hessian.
"""

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Numbers, Tree
from hmjax.core.compute.batches import select_rows
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.threads import run_one_per_worker, worker_devices
from hmjax.core.likelihood.forms import lanewise
from hmjax.core.likelihood.objective import Derivatives, Evaluation, OnHost
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.search import bfgs
from hmjax.core.search.on_host import Stepper, trial_point

_NOISE_IN_VALUE = 1e-7
"""More than the rounding in a sum of a million terms. The last Newton step makes up for it."""
_NUDGE = 1e-6
"""In standard errors. Rounding and the third derivative then cost about equally little."""
_NOISE_IN_HESSIAN = 3e-6
_FEWEST_FOR_THREADS = 6
_LEAST_CURVATURE = 9.0
"""On a fold the parts have no gradient, and this keeps the first step within it."""


class Sum(NamedTuple):
    """The nll at one point."""

    value: float
    scores: Floats
    """(coordinate, part): they add up to the gradient."""

    @property
    def gradient(self) -> Floats:
        """(coordinate,)."""
        return self.scores.sum(1)


class Summer(Protocol):
    """Evaluates the likelihood of one series."""

    def __call__(self, x: Floats) -> Sum: ...


@dataclass(frozen=True)
class InParts(lanewise):
    """A lanewise likelihood that has a quicker way to evaluate one long series."""

    @property
    def is_in_parts(self) -> bool:
        return True

    @abstractmethod
    def summer(self, blocks: Blocks, constants: Floats, row: Tree) -> Summer:
        """For one series' data, which have no axis for the series."""


class Summed(OnHost):
    """The surface of a likelihood `InParts`."""

    def summer(self, constants: Floats, row: Tree) -> Summer:
        """The function that evaluates the likelihood on one series' data."""
        assert isinstance(self.nll, InParts)
        return self.nll.summer(self.blocks, constants, row)

    @np.errstate(all="ignore")
    def derivatives(self, points: Floats, constants: Floats, rows: Tree) -> Derivatives:
        """As in `Surface`. The Hessian is by forward differences of the exact gradient."""
        found = []
        for k, x in enumerate(points):
            summer = self.summer(constants, select_rows(rows, k))
            here = summer(x)
            nudges = _NUDGE / np.sqrt(np.diag(information(here)))
            nudged = x + np.diag(nudges)
            gradients = np.array([one.gradient for one in at_each(summer, nudged)])
            hessian = (gradients - here.gradient) / (np.diag(nudged) - x)[:, None]
            kernel = _jacobian_kernel(self.blocks)
            jacobian = kernel.compiled(worker_devices()[0], x, constants)(x, constants)
            found.append((here.value, here.gradient, hessian, jacobian))
        noise = np.full(len(points), _NOISE_IN_HESSIAN)
        return Derivatives(*map(np.array, zip(*found, strict=True)))._replace(noise=noise)


def at_each(summer: Summer, points: Floats) -> list[Sum]:
    """The nll at each point. Several at once keep the cores busier than the parts of one."""
    if len(points) < _FEWEST_FOR_THREADS:
        return [summer(x) for x in points]

    def at(x: Floats, stop: threading.Event) -> Sum:
        return summer(x)

    return run_one_per_worker([partial(at, x) for x in points])


def minimise(
    problem: Problem, starts: bfgs.Start, series: Ints, finished: Callable[[int], None]
) -> bfgs.Ends:
    """As `pool.minimise`, one search after another. Equal starts are searched once."""
    assert isinstance(problem.objective, Summed)
    layout = problem.layout
    ends = bfgs.Ends(starts.x.copy(), np.full(len(series), np.inf), starts.budget.copy())
    for row in np.unique(series):
        summer = problem.objective.summer(layout.constants, problem.rows(row))
        waiting = (series == row) & np.isfinite(starts.x).all(1)
        while waiting.any():
            start = select_rows(starts, int(waiting.argmax()))
            alike = waiting & (starts.x == start.x).all(1)
            for field, value in zip(ends, _search(summer, start, layout.kinds), strict=True):
                field[alike] = value
            waiting &= ~alike
        finished(int((series == row).sum()))
    return ends


def _search(summer: Summer, start: bfgs.Start, kinds: Ints) -> bfgs.Ends:
    *_, (end, _) = steps_from(summer, start, kinds)
    return bfgs.Ends(end.x[:, 0], end.value[0], end.budget[0])


def steps_from(summer: Summer, start: bfgs.Start, kinds: Ints) -> Iterator[tuple[bfgs.State, Sum]]:
    """Each state of one search, with the evaluation that led to it."""
    stepper = Stepper(kinds)
    now = stepper.begin(start)
    while not now.done[0]:
        found = summer(trial_point(now))
        if now.length[0] == 0 and now.unscaled[0] and np.isfinite(found.scores).all():
            inverse: Numbers = np.linalg.inv(information(found))[..., None]
            now = now._replace(inverse_hessian=inverse, unscaled=~now.unscaled)
        value_and_gradient: tuple[Numbers, Numbers] = found.value, found.gradient
        now = stepper.step(now, Evaluation(*value_and_gradient, None, _NOISE_IN_VALUE, False))
        yield now, found


def information(found: Sum) -> Floats:
    """The scatter of the parts' scores, shrunk toward its diagonal where the parts are few."""
    size, parts = found.scores.shape
    centred = found.scores - found.scores.mean(1, keepdims=True)
    scatter, shrinkage = centred @ centred.T, 2 * size / parts
    shrunk = (scatter + shrinkage * np.diag(np.diag(scatter))) / (1 + shrinkage)
    return shrunk + _LEAST_CURVATURE * np.eye(size)


@lru_cache(maxsize=32)
def _jacobian_kernel(blocks: Blocks) -> Kernel:
    def elements(x: Array, constants: Array) -> Array:
        return blocks.decode_flat(x[:, None], constants, jnp)[:, 0]

    return Kernel(jax.jacfwd(elements), fuse=False, seldom=True)
