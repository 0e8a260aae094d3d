"""`fit` and `fit_batch`: maximum likelihood for any function written in JAX."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hmjax.core import search
from hmjax.core.arrays import Bools, Floats, Named, Tree
from hmjax.core.layout import Layout
from hmjax.core.objective import Likelihood
from hmjax.core.parameters import Parameters
from hmjax.core.problem import Problem, as_arrays, batch_size
from hmjax.core.results import BatchFit, Fit
from hmjax.core.starts import Starts, resolve
from hmjax.errors import whole_number


def fit(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree = None,
    *,
    starts: Starts = 1,
    seed: int = 0,
    max_steps: int | None = None,
    optimiser: Any = None,
) -> Fit:
    """Minimise `nll(p, data)`, where `p` is a dict of arrays on their natural scale.

    `starts` is a number (the declared start, then random ones drawn from `seed`) or a list of
    dicts. `max_steps` caps each start's evaluations. `optimiser` replaces BFGS by optax's.

    `nll` is compiled once for each shape of its arguments, and values that it reads from outside
    them are frozen then. Pass whatever changes in `data`, or as a `fixed` parameter.
    """
    rows = jax.tree.map(lambda leaf: leaf[None], as_arrays(data))
    problem, plan = _prepare(nll, parameters, rows, 1, starts, seed, max_steps, optimiser=optimiser)
    return search.run(problem, plan)[0]


def fit_batch(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    *,
    starts: Starts = 1,
    seed: int = 0,
    max_steps: int | None = None,
    optimiser: Any = None,
    progress: Callable[[float], None] | None = None,
    degenerate: Callable[[Named, Tree], Bools] | None = None,
    relabel: Callable[[Named, Tree], Named] | None = None,
) -> BatchFit:
    """`fit` for each row of `data`, on every core and device. A fit that fails stops no other.

    `progress` is told the share done. Two more functions serve mixtures. Both take `(p, data)` as
    NumPy arrays with one row an optimum: `degenerate` marks those to choose only as a last resort,
    and `relabel` gives an equivalent `p` with its components in a standard order.
    """
    rows = as_arrays(data)
    options = {"progress": progress, "degenerate": degenerate, "relabel": relabel}
    problem, plan = _prepare(
        nll,
        parameters,
        rows,
        batch_size(rows),
        starts,
        seed,
        max_steps,
        optimiser=optimiser,
        **options,
    )
    return search.run(problem, plan)


def descend_batch(
    nll: Likelihood, parameters: Parameters, data: Tree, starts: Floats
) -> tuple[Floats, Floats]:
    """The end and nll of a search from each (fit, element) start, with no Hessian or status."""
    problem, plan = _prepare(nll, parameters, data, len(starts), 1, 0, None, optimiser=None)
    ends = search.descend(problem, replace(plan, starts=lambda *_: starts), np.arange(len(starts)))
    return problem.layout.decode(ends.x), ends.value


def _prepare(
    nll: Likelihood,
    parameters: Parameters,
    rows: Tree,
    size: int,
    starts: Starts,
    seed: int,
    max_steps: int | None,
    **options: Any,
) -> tuple[Problem, search.Search]:
    layout = Layout(parameters)
    count, make = resolve(starts, layout, seed)
    if max_steps is None:
        max_steps = 1000 + 20 * layout.size if options["optimiser"] is None else 20_000
    steps = whole_number("max_steps", max_steps, 1, 10**9)
    return Problem.of(nll, layout, rows, size, count), search.Search(count, make, steps, **options)
