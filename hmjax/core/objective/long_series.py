"""The objective of a series so long that each evaluation is spread over lanes and cores.

Its gradient is a sum of scores over parts of the data. Their outer product gives a first curvature,
as in the method of Berndt, Hall, Hall and Hausman, and differences of their sum give the Hessian.
"""

import threading
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Floats, Numbers, Tree
from hmjax.core.backend.parallel import run_one_per_worker
from hmjax.core.objective.differences import finite_differences
from hmjax.core.objective.likelihood import lanewise
from hmjax.core.objective.plain import (
    Derivatives,
    Evaluation,
    HostEvaluator,
    HostObjective,
    PlainObjective,
)
from hmjax.core.parameters.chain_rule import ChainRule
from hmjax.core.parameters.layout import Blocks

_NOISE_IN_VALUE = 1e-7
"""More than the rounding in a sum of a million terms. The last Newton step makes up for it."""
_STEP = 1e-6
"""In standard errors. Rounding and the third derivative then cost about equally little."""
_NOISE_IN_HESSIAN = 3e-6
_FEWEST_FOR_THREADS = 6
_LEAST_CURVATURE = 9.0
"""On a bound the parts have no gradient, and this keeps the first step within the range."""


class Scores(NamedTuple):
    """The nll at one point, with its gradient in parts."""

    value: float
    scores: Floats
    """(coordinate, part): they add up to the gradient."""

    @property
    def information(self) -> Floats:
        """The scores' sum of squares, shrunk toward its diagonal where the parts are few."""
        size, parts = self.scores.shape
        centred = self.scores - self.scores.mean(1, keepdims=True)
        squares, shrinkage = centred @ centred.T, 2 * size / parts
        shrunk = (squares + shrinkage * np.diag(np.diag(squares))) / (1 + shrinkage)
        return shrunk + _LEAST_CURVATURE * np.eye(size)


class ScoreAccumulator(HostEvaluator):
    """The objective of one long series. A subclass gives its `scores`."""

    last: Scores
    """Those of the last point that it was called on."""

    def __init__(self, blocks: Blocks, constants: Floats) -> None:
        self.blocks, self.constants = blocks, constants

    @abstractmethod
    def scores(self, x: Floats) -> Scores:
        """The nll and its parts' scores at (coordinate,) `x`."""

    def at_each(self, points: Floats) -> list[Scores]:
        """`scores` at each point. Several at once keep the cores busier than the parts of one."""
        if len(points) < _FEWEST_FOR_THREADS:
            return [*map(self.scores, points)]

        def at(x: Floats, stop: threading.Event) -> Scores:
            return self.scores(x)

        return run_one_per_worker([partial(at, x) for x in points])

    def __call__(self, x: Floats, u: None, wanted: Bools, waited: None = None) -> Evaluation:
        self.last = self.scores(x[:, 0])
        both: tuple[Numbers, Numbers] = (
            np.array([self.last.value]),
            self.last.scores.sum(1)[:, None],
        )
        return Evaluation(*both, noise=_NOISE_IN_VALUE)

    def first_curvature(self, guess: Floats) -> tuple[Numbers, bool]:
        return np.linalg.inv(self.last.information)[..., None], True

    @np.errstate(all="ignore")
    def derivatives(self, point: Floats) -> Derivatives:
        here = self.scores(point)

        def gradients(points: Floats) -> Floats:
            return np.array([one.scores.sum(1) for one in [here, *self.at_each(points[1:])]])

        steps = (point + _STEP / np.sqrt(np.diag(here.information))) - point  # as rounded
        gradient, hessian = finite_differences(
            gradients, point, np.eye(len(point)), steps, np, central=False
        )
        jacobian = ChainRule(self.blocks, self.constants).jacobian(point)
        return Derivatives(here.value, gradient, hessian, jacobian, noise=_NOISE_IN_HESSIAN)


@dataclass(frozen=True)
class InParts(lanewise):
    """A lanewise likelihood that has a quicker way to evaluate one long series."""

    @abstractmethod
    def accumulator(self, blocks: Blocks, constants: Floats, row: Tree) -> ScoreAccumulator:
        """For one series' data, which have no axis for the series."""


@dataclass(frozen=True)
class LongSeriesObjective(HostObjective):
    """The objective of a likelihood `InParts`."""

    joint: PlainObjective

    def evaluator(self, constants: Floats, row: Tree) -> ScoreAccumulator:
        assert isinstance(self.joint.nll, InParts)
        return self.joint.nll.accumulator(self.joint.blocks, constants, row)
