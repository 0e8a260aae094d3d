"""How a problem is to be searched: from which starts, by which optimiser, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from hmjax.core.arrays import Bools, Ints, Named, Progress, Tree
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.layout import Layout
from hmjax.core.search import pool
from hmjax.core.search.bfgs import Ends, Start
from hmjax.core.search.curvature import derivatives_at
from hmjax.core.search.starts import StartMaker
from hmjax.errors import whole_number

Minimiser: TypeAlias = Callable[[Problem, Start, Ints, Callable[[int], None]], Ends]
"""A function like `pool.minimise`."""

Degenerate: TypeAlias = Callable[[Named, Tree], Bools]
"""From parameters and data, with a row an optimum: which to choose only as a last resort."""

Relabel: TypeAlias = Callable[[Named, Tree], Named]
"""From the same: equivalent parameters, with a mixture's components in a standard order."""

_OPTAX_STEPS = 20_000


@dataclass(frozen=True)
class Plan:
    """The settings of a search. Its functions take NumPy arrays, unless marked `on_device`."""

    starts: StartMaker
    minimise: Minimiser
    max_steps: int
    """The evaluations that each start may take."""
    degenerate: Degenerate | None = None
    relabel: Relabel | None = None
    progress: Progress = None


def minimiser_for(layout: Layout, optimiser: object = None) -> Minimiser:
    """BFGS in the pool, or else the user's `optimiser` from optax."""
    if layout.size == 0:
        return _stay
    if optimiser is None:
        return pool.minimise
    from hmjax.core.search import optax_search  # optax is slow to import, and seldom wanted

    return partial(optax_search.minimise, optimiser)


def step_limit(layout: Layout, optimiser: object = None, max_steps: int | None = None) -> int:
    """The user's `max_steps`, checked, or else what suits the optimiser."""
    if max_steps is not None:
        return whole_number("max_steps", max_steps, 1, 10**9)
    return 1000 + 20 * layout.size if optimiser is None else _OPTAX_STEPS


def _stay(problem: Problem, starts: Start, series: Ints, finished: Callable[[int], None]) -> Ends:
    """The minimiser of a model whose every parameter is fixed."""
    return Ends(starts.x, derivatives_at(problem, starts.x, series).value, starts.budget)
