"""`fit` and `fit_batch`: maximum likelihood for any function written in JAX."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hmjax.core.arrays import Bools, Floats, Named, Tree
from hmjax.core.laplace.integration import integrated
from hmjax.core.likelihood.data import as_arrays, batch_size
from hmjax.core.likelihood.forms import Likelihood
from hmjax.core.likelihood.priors import Priors, with_priors
from hmjax.core.likelihood.problem import Ends, Problem
from hmjax.core.parameters.declaring import Parameters, declared, restricted
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.core.search import optima as search
from hmjax.core.search.starts import Guess, Starts, resolve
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
    priors: Priors = None,
    reml: Iterable[str] = (),
) -> Fit:
    """Minimise `nll(p, data)`, where `p` is a dict of arrays on their natural scale.

    `starts` is a number (the declared start, then random ones drawn from `seed`) or a list of
    dicts. `max_steps` caps each start's evaluations. `optimiser` replaces BFGS by optax's.

    `priors` maps names to log densities, which are taken from the nll. `reml` names parameters to
    integrate out under a flat density, as the `random` ones are under their own.

    `nll` is compiled once for each shape of its arguments, and values that it reads from outside
    them are frozen then. Pass whatever changes in `data`, or as a `fixed` parameter.
    """
    rows = jax.tree.map(lambda leaf: leaf[None], as_arrays(data))
    model = with_priors(nll, priors, declared(parameters)), restricted(parameters, reml)
    return _run(*_prepare(*model, rows, None, starts, seed, max_steps, optimiser=optimiser))[0]


def fit_batch(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    *,
    starts: Starts = 1,
    seed: int = 0,
    max_steps: int | None = None,
    optimiser: Any = None,
    priors: Priors = None,
    reml: Iterable[str] = (),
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
    options: dict[str, Any] = {"progress": progress, "degenerate": degenerate, "relabel": relabel}
    model = with_priors(nll, priors, declared(parameters)), restricted(parameters, reml)
    size = batch_size(rows)
    return _run(
        *_prepare(*model, rows, size, starts, seed, max_steps, optimiser=optimiser, **options)
    )


def descend_batch(
    nll: Likelihood, parameters: Parameters, data: Tree, starts: Floats
) -> tuple[Floats, Floats]:
    """The end and nll of a search from each (fit, element) start, with no Hessian or status."""
    problem, plan = _prepare(nll, parameters, data, len(starts), 1, 0, None, optimiser=None)
    # A likelihood is so flat at a standard deviation of 0 that only a Hessian would see a way off.
    layout, lower = problem.layout, problem.layout.elements.lower
    stuck = layout.moves & np.isinf(layout.elements.upper) & (starts - lower < 1e-3 * layout.range)
    starts = np.where(stuck, lower + 0.03 * layout.range, starts)
    plan = replace(plan, starts=lambda *_: Guess(starts))

    def attempt(surface: Problem) -> tuple[Ends, Floats]:
        ends = search.descend(surface, plan, np.arange(len(starts)))
        return ends, ends.x

    ends = integrated(problem, lambda: layout.encode(starts, 1e-3), attempt)
    return problem.layout.decode(ends.x), ends.value


def _run(problem: Problem, plan: search.Search) -> BatchFit:
    def attempt(surface: Problem) -> tuple[BatchFit, Floats]:
        batch = search.run(surface, plan)
        assert batch.origin is not None
        return batch, batch.origin.points

    # The result keeps the data, which must not change if the caller's arrays do.
    problem = replace(problem, data=jax.tree.map(np.array, problem.data))
    layout = problem.layout

    def first_starts() -> Floats:
        return layout.encode(plan.starts(problem.data, problem.count).values[:, 0], 1e-3)

    return integrated(problem, first_starts, attempt)


def _prepare(
    nll: Likelihood,
    parameters: Parameters,
    rows: Tree,
    size: int | None,
    starts: Starts,
    seed: int,
    max_steps: int | None,
    **options: Any,
) -> tuple[Problem, search.Search]:
    """`size` is None for one fit that is no batch."""
    layout = Layout(parameters)
    count, make = resolve(starts, layout, seed)
    if max_steps is None:
        max_steps = 1000 + 20 * layout.size if options["optimiser"] is None else 20_000
    steps = whole_number("max_steps", max_steps, 1, 10**9)
    problem = Problem.of(nll, layout, rows, size or 1, size is None and count == 1)
    return problem, search.Search(count, make, steps, **options)
