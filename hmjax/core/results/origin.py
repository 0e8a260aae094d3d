"""What a result was fitted to, for the questions that need the likelihood again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.compute.kernel import hashable
from hmjax.core.likelihood.problem import Problem
from hmjax.core.results.delta import quantities_of


@dataclass(frozen=True)
class Derivation:
    """From the parameters to a result's quantities. Equal ones share compiled code."""

    steps: tuple[Callable[..., Any], ...] = ()

    def __call__(self, p: Named, data: tuple[Tree, ...]) -> Named:
        for function, row in zip(self.steps, data, strict=True):
            p = quantities_of(function, p, row)
        return p


@dataclass(frozen=True, eq=False)
class Origin:
    """Arrays have a row a fit."""

    problem: Problem
    points: Floats
    variance: Floats
    """Of each random effect, given the other parameters."""
    derivation: Derivation = Derivation()
    data: tuple[Tree, ...] = ()
    """For each step of the derivation."""

    @property
    def values(self) -> Floats:
        """The parameters' elements."""
        return self.problem.layout.decode(self.points)

    def then(self, function: Callable[..., Any], data: Tree) -> Self:
        derivation = Derivation((*self.derivation.steps, hashable(function)))
        return replace(self, derivation=derivation, data=(*self.data, data))

    def only(self, k: int) -> Self:
        whole = self.problem.data, self.points, self.variance, self.data
        rows, points, variance, data = jax.tree.map(lambda leaf: leaf[k : k + 1], whole)
        problem = replace(self.problem, data=rows, count=1)
        return replace(self, problem=problem, points=points, variance=variance, data=data)
