"""`fit` and `fit_batch`: maximum likelihood for any function written in JAX.

Every fit goes through `fit_rows`, those of the built-in models too.
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sized
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache
from numbers import Integral
from typing import NamedTuple

import jax
import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Progress, Tree
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import as_one_row
from hmjax.core.objective.data import as_arrays, as_rows, batch_size
from hmjax.core.objective.laplace.probing import on_data
from hmjax.core.objective.likelihood import Likelihood, Priors, explained, likelihood_of
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.failures import explain
from hmjax.core.optimise.marginal_search import find_marginal_optima
from hmjax.core.optimise.optima import Callbacks, Degenerate, Relabel, Solution
from hmjax.core.optimise.search import Plan, descend, find_optima
from hmjax.core.optimise.starts import Starts, start_maker
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit, Fit, batch_of

_MOST_SERIES, _MOST_STARTS, _MOST_STARTS_WITH_EFFECTS = 16, 4096, 64
"""On the host. Beyond these, the time that a compiled search saves is more than its compiling."""
_FEWEST_FITS, _MOST_FITS, _WORK_OF_A_LOOP, _WORK_OF_AN_EFFECT = 25, 250, 3e6, 300
"""Likewise for the fits of one model. The more work each is, the sooner a loop is compiled."""
_MOST_NUMBERS_ON_A_CPU = 10**7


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

    This is TMB's `MakeADFun`, `nlminb` and `sdreport` in one call. The search is by BFGS with the
    exact gradient, and the standard errors come from the Hessian. Parameters that are declared with
    `random` are integrated out by the Laplace approximation.

    `nll` is traced on every call, and compiled only if it computes something new. New data of the
    same shapes, other starts or bounds, and fixing a parameter compile nothing.

    Args:
        nll: The function `nll(p, data)`, which returns the negative log-likelihood as one number,
            computed with `jax.numpy`. `p` is shaped like `parameters`, and holds each array on its
            natural scale. Indices count from 0.
        parameters: A dict, or any other pytree, of starting values. A bare number or array has no
            bounds. For anything else use `positive`, `bounded`, `probabilities`, `fixed`, `tied` or
            `random`.
        data: The second argument of `nll`, as arrays of numbers in any pytree. A data frame arrives
            as a dict of its columns, and a SciPy sparse matrix as a `Sparse`. A size, a switch or a
            name must be marked with `static`.
        starts: The number of searches, of which the first begins at the declared start and the rest
            at random ones. Or a list with a dict of starting values for each search, where a
            parameter that is left out keeps its declared start. The best end is the fit.
        seed: The seed of the random starts.
        max_steps: The most evaluations of the likelihood for each start. By default it is 1,000
            plus 20 for each estimated value, or 20,000 with an `optimiser`.
        optimiser: An optimiser from optax, such as `optax.adam(0.05)`, to use in place of BFGS.
        priors: A dict from a parameter's name to its log density, a function of its value on the
            natural scale. Each is summed over its array and subtracted from the nll, with no
            Jacobian.
        reml: The names of unbounded parameters to integrate out under a flat density, for
            restricted maximum likelihood.

    Returns:
        A `Fit`. A search that finds no maximum raises nothing, so read its `status` first.

    Raises:
        InputError: If the parameters, the data or an option cannot be used, if `nll` cannot be
            compiled or does not return one number, or if it indexes outside an array at the start.

    Example:
        The mean and standard deviation of a normal sample:

        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> fit = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        >>> print(fit.status, round(fit.nll, 2))
        converged 100.95
        >>> print(fit.estimates["mu"].round(2), fit.se["mu"].round(2))
        3.26 0.26
    """
    has_one_start = (len(starts) if isinstance(starts, Sized) else starts) == 1
    lanes, by_bfgs = 1 if has_one_start else None, optimiser is None
    options = replace(Options.for_one_series(), lanes=lanes, on_host=by_bfgs, host_factor=by_bfgs)
    rows = as_one_row(_own_copy(data))
    return fit_rows(
        nll, parameters, rows, options, starts, seed, max_steps, optimiser, priors, reml
    )[0]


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
    """Fit one likelihood to many data sets of the same shape, on every core or accelerator.

    It is much faster than a loop over `fit`. A fit that fails stops no other, and no fit depends on
    the rest of its batch, beyond rounding.

    Args:
        nll: The negative log-likelihood of one data set, as for `fit`.
        parameters: As for `fit`. All the fits have the same declarations.
        data: As for `fit`, but every array has one more axis, first, with a row for each data set.
            A sparse matrix, a `Mesh` or a `static` value has no such axis, and serves all the fits.
        starts: As for `fit`. Every data set is searched from all of them.
        seed: The seed of the random starts.
        max_steps: The most evaluations of the likelihood for each start, as for `fit`.
        optimiser: An optimiser from optax to use in place of BFGS.
        priors: Log densities by parameter name, as for `fit`.
        reml: The names of parameters to integrate out under a flat density, as for `fit`.
        progress: A function that is called with the share of the searches that have ended, from 0
            to 1.
        degenerate: For a mixture, a function `degenerate(p, data)` that marks optima to choose only
            as a last resort, such as those where a variance has collapsed. Its arguments hold NumPy
            arrays with a first axis that runs over optima, and it returns a truth value for each.
            If it is marked with `on_device`, it is compiled.
        relabel: For a mixture, a function `relabel(p, data)` that returns an equivalent `p` with
            the components in a standard order. It is called as `degenerate` is.

    Returns:
        A `BatchFit`, whose arrays have a row for each data set.

    Raises:
        InputError: As for `fit`, or if the arrays of `data` differ in their number of rows.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=(20, 50))  # 20 data sets
        >>> batch = hmjax.fit_batch(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        >>> print(batch)
        20 fits: 20 converged
        >>> print(batch.estimates["mu"].shape, batch.estimates["mu"].mean().round(2))
        (20,) 2.9
    """
    search = starts, seed, max_steps, optimiser, priors, reml
    rows, callbacks = as_rows(_own_copy(data)), Callbacks(relabel, degenerate)
    return fit_rows(nll, parameters, rows, Options(), *search, callbacks, progress)


def fit_few(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    *,
    starts: Starts,
    seed: int = defaults.SEED,
    progress: Progress = None,
) -> BatchFit:
    """`fit_batch` for a built-in model's few data sets, which run on the host as in `fit`."""
    options, rows = replace(Options.for_one_series(), on_host=True), as_rows(_own_copy(data))
    return fit_rows(nll, parameters, rows, options, starts, seed, progress=progress)


def fit_rows(
    nll: Likelihood,
    parameters: Parameters,
    rows: Tree,
    options: Options,
    starts: Starts = 1,
    seed: int = defaults.SEED,
    max_steps: int | None = None,
    optimiser: object = None,
    priors: Priors = None,
    reml: Iterable[str] = (),
    callbacks: Callbacks | None = None,
    progress: Progress = None,
) -> BatchFit:
    """`fit_batch` on NumPy arrays with a row a series, compiled and run as `options` allow."""
    layout, count = Layout(parameters, reml), batch_size(rows) if jax.tree.leaves(rows) else 1
    to_cpu = options.on_host and options.accelerator and _is_sooner_on_a_cpu(rows)
    options = replace(options, accelerator=False) if to_cpu else options
    with jax.default_device("cpu") if to_cpu else nullcontext():
        with explained():
            problem = Problem.written(nll, priors, layout, rows, count, options)
        if problem.options.on_host and _repays_compiling(problem, starts):
            compiled = Problem.of(
                problem.likelihood, layout, rows, count, replace(options, on_host=False)
            )
            problem = replace(compiled, observations=problem.observations)
        maker = start_maker(starts, layout, seed, problem.options.compile_callbacks)
        plan = Plan.of(problem, maker, optimiser, max_steps)
        plan = replace(plan, callbacks=callbacks or Callbacks(), progress=progress)
        problem, solution = _solved(problem, plan)
        if not solution.found.is_minimum.all():
            explain(problem, plan, solution)
        return batch_of(problem, solution)


def _solved(problem: Problem, plan: Plan) -> tuple[Problem, Solution]:
    """The problem with any effects integrated out, and its optima. A full device gets less."""
    while True:
        try:
            if problem.layout.n_random:
                return find_marginal_optima(problem, plan)
            return problem, find_optima(problem, plan)
        except jax.errors.JaxRuntimeError as error:
            is_full = problem.options.accelerator and "RESOURCE_EXHAUSTED" in str(error)
            if not is_full or problem.lanes == 1:
                raise
        problem = problem.with_function(problem.function, max(1, problem.lanes // 4))


def _is_sooner_on_a_cpu(rows: Tree) -> bool:
    """A GPU takes seconds to compile a search, which only very large data repay."""
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    return has_cpu and sum(leaf.size for leaf in jax.tree.leaves(rows)) <= _MOST_NUMBERS_ON_A_CPU


def _repays_compiling(problem: Problem, starts: Starts) -> bool:
    """Whether a search is better compiled whole: for many series or starts, or in a long loop."""
    count = len(starts) if isinstance(starts, Sized) else getattr(starts, "count", starts)
    effects, shapes = problem.layout.n_random, tuple(a.shape for a in jax.tree.leaves(problem.data))
    most_starts = _MOST_STARTS_WITH_EFFECTS if effects else _MOST_STARTS
    if (
        not isinstance(count, Integral)
        or problem.count > _MOST_SERIES
        or problem.count * int(count) > most_starts
    ):
        return True
    if (fits := next(_fits_of(problem.joint, shapes))) <= _FEWEST_FITS:
        return False
    work = int(count) * (on_data(problem, 0).work + _WORK_OF_AN_EFFECT * effects)
    return fits > _MOST_FITS or fits * work > _WORK_OF_A_LOOP


@lru_cache(maxsize=64)
def _fits_of(objective: Hashable, shapes: Hashable) -> Iterator[int]:
    return itertools.count(1)


class PilotRuns(NamedTuple):
    """Where each start ended. Nothing is checked, so none need be an optimum."""

    nll: Floats
    """The negative log-likelihood at each end, as (series, start)."""
    values: Named
    """Each parameter, as (series, start, ...)."""


def pilot_runs(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    *,
    starts: Starts,
    max_steps: int,
    seed: int = defaults.SEED,
) -> PilotRuns:
    """The descent of `fit_batch` alone, for a model that makes its starts from a simpler fit."""
    rows, layout = as_rows(data), Layout(parameters)
    problem = Problem.of(
        likelihood_of(nll, layout, rows), layout, rows, batch_size(rows), Options()
    )
    plan = Plan.of(problem, start_maker(starts, layout, seed, compile=False), None, max_steps)
    _, ends = descend(problem, plan)
    values = layout.decode(ends.x).reshape(problem.count, plan.starts.count_each, -1)
    return PilotRuns(ends.value.reshape(values.shape[:2]), layout.elements.split(values))


def _own_copy(data: Tree) -> Tree:
    """A result keeps its data, which must not change if the caller's arrays do."""
    return jax.tree.map(np.array, as_arrays(data))
