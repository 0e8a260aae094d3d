"""`fit` and `fit_batch`: maximum likelihood for any function written in JAX.

They are the one door to the engine. The built-in models come through it too.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Progress, Tree
from hmjax.core.compute.batches import as_one_row
from hmjax.core.compute.effort import Effort, at_most
from hmjax.core.laplace.searching import find_marginal_optima
from hmjax.core.likelihood.data import as_arrays, as_rows, batch_size
from hmjax.core.likelihood.forms import Likelihood
from hmjax.core.likelihood.priors import Priors
from hmjax.core.likelihood.problem import Problem
from hmjax.core.likelihood.written import check_indices_at_start, likelihood_of
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit, Fit, batch_of
from hmjax.core.search import summed
from hmjax.core.search.descent import descend
from hmjax.core.search.optima import find_optima
from hmjax.core.search.plan import Degenerate, Plan, Relabel, minimiser_for, step_limit
from hmjax.core.search.starts import Starts, start_maker

_FEW_STARTS = 4


def fit(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree = None,
    *,
    starts: Starts = 1,
    seed: int = defaults.SEED,
    max_steps: int | None = None,
    optimiser: object = None,
    priors: Priors = None,
    reml: Iterable[str] = (),
) -> Fit:
    """Minimise a negative log-likelihood, and give the estimates with their errors and a status.

    - `nll(p, data)` returns one number, by `jax.numpy`. `p` is shaped like `parameters`, with
      each array on its natural scale.
    - `parameters`: a dict, or any pytree, of starts and declarations such as `positive(1.0)`.
    - `data`: arrays in any pytree, a data frame, or SciPy's sparse matrices. `static` marks a
      Python value among them.
    - `starts`: a number (the declared start, then random ones from `seed`) or a list of dicts.
    - `max_steps` caps each start's evaluations. `optimiser` replaces BFGS by one of optax's.
    - `priors` maps names to log densities, which are taken from the nll.
    - `reml` names parameters to integrate out under a flat density, as the `random` ones are under
      their own.

    `nll` is compiled once for each shape of its arguments, and values that it reads from outside
    them are frozen then. Pass whatever changes in `data`, or as a `fixed` parameter.

        def nll(p, y):
            return -norm.logpdf(y, p["mu"], p["sd"]).sum()

        hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y).estimates["mu"]
    """
    rows = as_one_row(_own_copy(data))
    layout = Layout(parameters, reml)
    plan = Plan(
        starts=start_maker(starts, layout, seed),
        minimise=minimiser_for(layout, optimiser),
        max_steps=step_limit(layout, optimiser, max_steps),
    )
    likelihood = likelihood_of(nll, layout, rows, priors)
    problem = Problem.of(likelihood, layout, rows, 1, alone=plan.starts.count_each == 1)
    with at_most(Effort.ONE_SERIES):
        return _fit_problem(replace(problem, may_call_host=optimiser is None), plan)[0]


def fit_batch(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    *,
    starts: Starts = 1,
    seed: int = defaults.SEED,
    max_steps: int | None = None,
    optimiser: object = None,
    priors: Priors = None,
    reml: Iterable[str] = (),
    progress: Progress = None,
    degenerate: Degenerate | None = None,
    relabel: Relabel | None = None,
) -> BatchFit:
    """`fit` for each row of `data`, on every core and device. A fit that fails stops no other.

    Every array of `data` has one more axis, first, with a row for each fit. `nll` sees one row.

    `progress` is told the share done. Two more functions serve mixtures. Both take `(p, data)` as
    NumPy arrays with one row an optimum: `degenerate` marks those to choose only as a last resort,
    and `relabel` gives an equivalent `p` with its components in a standard order. Marked
    `on_device`, they are compiled.
    """
    rows = as_rows(_own_copy(data))
    layout = Layout(parameters, reml)
    plan = Plan(
        starts=start_maker(starts, layout, seed),
        minimise=minimiser_for(layout, optimiser),
        max_steps=step_limit(layout, optimiser, max_steps),
        degenerate=degenerate,
        relabel=relabel,
        progress=progress,
    )
    likelihood = likelihood_of(nll, layout, rows, priors)
    return _fit_problem(Problem.of(likelihood, layout, rows, batch_size(rows)), plan)


class Scouted(NamedTuple):
    """Where each start ended. Nothing is checked, so none need be an optimum."""

    nll: Floats
    """(series, start)."""
    values: Named
    """Each parameter, as (series, start, ...)."""


def scout(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    *,
    starts: Starts,
    max_steps: int,
    seed: int = defaults.SEED,
) -> Scouted:
    """The descent of `fit_batch` alone, for a model that makes its starts from a simpler fit."""
    rows, layout = as_rows(data), Layout(parameters)
    plan = Plan(start_maker(starts, layout, seed), minimiser_for(layout), max_steps)
    problem = Problem.of(likelihood_of(nll, layout, rows), layout, rows, batch_size(rows))
    _, ends = descend(problem, plan, np.arange(problem.count))
    values = layout.decode(ends.x).reshape(problem.count, plan.starts.count_each, -1)
    return Scouted(ends.value.reshape(values.shape[:2]), layout.elements.split(values))


def _fit_problem(problem: Problem, plan: Plan) -> BatchFit:
    check_indices_at_start(problem.objective.nll, problem.layout, problem.data, problem.count)
    problem = replace(problem, has_few_starts=plan.starts.count_each <= _FEW_STARTS)
    if problem.layout.n_random:
        marginal, solution = find_marginal_optima(problem, plan)
        return batch_of(marginal, solution)
    if problem.objective.nll.is_in_parts:
        problem = replace(problem, objective=summed.Summed(problem.joint_objective))
        plan = replace(plan, minimise=summed.minimise)
    return batch_of(problem, find_optima(problem, plan))


def _own_copy(data: Tree) -> Tree:
    """A result keeps its data, which must not change if the caller's arrays do."""
    return jax.tree.map(np.array, as_arrays(data))
