"""What a result was fitted to, for the questions that need the likelihood again."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.backend.kernel import hashable
from hmjax.core.backend.parallel import select_rows
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.optima import Optima
from hmjax.core.optimise.optimiser import Ends
from hmjax.core.optimise.search import examine
from hmjax.core.optimise.status import Status
from hmjax.core.results.delta import Quantities, quantities_of


@dataclass(frozen=True)
class Derivation:
    """The calls of `derive` that lead from the parameters to a result's quantities. Hashable."""

    steps: tuple[Quantities, ...] = ()

    def __call__(self, p: Named, data: tuple[Tree, ...]) -> Named:
        """`data` has one fit's data for each step."""
        for function, row in zip(self.steps, data, strict=True):
            p = quantities_of(function, p, row)
        return p


@dataclass(frozen=True, eq=False)
class Origin:
    """The problem behind a result, the optimum that was found, and what was derived from it."""

    problem: Problem
    points: Floats
    """(fit, coordinate and effect): the estimates as the optimiser sees them."""
    variance: Floats
    """(fit, effect): of each random effect, given the other parameters."""
    derivation: Derivation = Derivation()
    data: tuple[Tree, ...] = ()
    """For each step of the derivation, with a row a fit."""
    users_data: Tree = None
    """As a user's likelihood got them, with a row a fit. None for a built-in model."""

    @property
    def values(self) -> Floats:
        """(fit, element): the parameters on their natural scale."""
        return self.problem.layout.decode(self.points)

    def statuses_at(self, found: Optima) -> list[Status]:
        """The status of each optimum in `found`, by the tests that a fit gets."""
        ends = Ends(found.points, found.nll, np.ones(len(found.nll), int))
        problem = replace(
            self.problem, options=replace(self.problem.options, compile_diagnostics=False)
        )
        codes = examine(problem, ends, found.degenerate, found.series).status
        return [[*Status][code] for code in codes]

    def then(self, function: Quantities, data: Tree) -> Self:
        """The origin of the quantities that `function` derives from this one's."""
        derivation = Derivation((*self.derivation.steps, hashable(function)))
        return replace(self, derivation=derivation, data=(*self.data, data))

    def only(self, k: int) -> Self:
        """The origin of the k-th fit, as a batch of one."""
        row = slice(k, k + 1)
        return replace(
            self,
            problem=replace(self.problem, data=select_rows(self.problem.data, row), count=1),
            points=self.points[row],
            variance=self.variance[row],
            data=select_rows(self.data, row),
            users_data=select_rows(self.users_data, row),
        )
