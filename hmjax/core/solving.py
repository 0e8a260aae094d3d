"""`solve`: one fit as a pure function of arrays, for `jit`, `vmap` and `grad`.

The optimiser's functions expect an axis that runs over many fits, so here that axis has length 1.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Tree
from hmjax.core.backend.interpreter import jvp_of_moving
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.parallel import as_one_row, select_rows, to_lanes, to_rows
from hmjax.core.objective.laplace.marginal import LaplaceObjective
from hmjax.core.objective.likelihood import Likelihood, Priors
from hmjax.core.objective.plain import Evaluate, HostObjective
from hmjax.core.objective.public import Objective, derivatives_at, point_at
from hmjax.core.objective.tracing import bind_arguments
from hmjax.core.optimise.bfgs import Bfgs
from hmjax.core.optimise.diagnostics import Diagnostics, diagnose, moves_along_flat
from hmjax.core.optimise.optimiser import Ends, Start, minimise_in_a_loop
from hmjax.core.optimise.restarts import Proposal, Tally, propose, review
from hmjax.core.optimise.search import step_limit
from hmjax.core.optimise.status import Status
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Layout, Ranges
from hmjax.errors import InputError


class Solved(NamedTuple):
    """What `solve` found. It is a named tuple of JAX arrays, so `vmap` gives each one more axis.

    Attributes:
        estimates: The estimates on the natural scale, shaped like the parameters. They are NaN if
            the fit failed.
        se: Their standard errors. One is 0 for a fixed value, and NaN on a bound, where
            unidentified, or with no maximum.
        nll: The negative log-likelihood at the estimates, less any log priors.
        status: How the search ended, as a `Status.code`. `list(hmjax.Status)[code]` is the status
            itself.
        steps: The number of likelihood evaluations that the search took.
    """

    estimates: Tree
    se: Tree
    nll: Array
    status: Array
    steps: Array

    @property
    def is_maximum(self) -> Array:
        """Whether the likelihood is at a proper maximum. Without one, derivatives mean nothing."""
        return jnp.array([status.is_maximum for status in Status])[self.status]


def solve(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree = None,
    *,
    max_steps: int | None = None,
    priors: Priors = None,
) -> Solved:
    """Fit from one start, as a pure function that works under `jit`, `vmap` and `grad`.

    Use it where a fit is one step of a larger JAX program, or to differentiate estimates with
    respect to the data. For many fits `fit_batch` is faster than `vmap`, under which each waits for
    the slowest. It takes the steps, restarts and checks of `fit`.

    Derivatives are by the implicit function theorem, and not through the search, so they hold only
    at a maximum. An estimate on a bound stays there, and so has the derivative 0.

    Args:
        nll: The negative log-likelihood `nll(p, data)`, as for `fit`. Values that it closes over
            may be traced.
        parameters: As for `fit`, random effects included. Starts and `fixed` values may be
            traced, and bounds may not.
        data: What `nll` gets as its second argument. It may be traced. A bad index then gives the
            status `failed`, and a traced one makes the random effects' Hessian count as dense.
        max_steps: The most evaluations of the likelihood. By default it is 1,000 plus 20 for each
            estimated value.
        priors: Log densities by parameter name, as for `fit`.

    Returns:
        A `Solved`, with `estimates`, `se`, `nll`, `status`, `steps` and `is_maximum`.

    Raises:
        InputError: If every parameter is fixed or random, or as for `fit`.

    Example:
        Each of 50 observations has an influence of 1/50 on the estimated mean:

        >>> import jax
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> def mean_of(y):
        ...     return hmjax.solve(nll, {"mu": 0.0, "sd": hmjax.fixed(2.0)}, y).estimates["mu"]
        >>> influence = jax.jit(jax.grad(mean_of))(y)
        >>> print(np.asarray(influence)[:3].round(3))
        [0.02 0.02 0.02]
    """
    layout = Layout(parameters, may_be_traced=True)
    if not layout.size:
        raise InputError("Every parameter is fixed or random, so there is nothing to solve for.")
    problem, ranges, arrays = bind_arguments(nll, parameters, data, priors, layout, False)
    objective = Objective(problem.function, layout.shape, *arrays)
    bfgs = Bfgs(problem.options.accelerator)
    settings = ranges, layout.effect, step_limit(bfgs, layout.size, max_steps)
    solved = _compiled((problem.function, bfgs), objective, *settings)
    as_written = layout.elements.as_written
    return solved._replace(estimates=as_written(solved.estimates), se=as_written(solved.se))


class _Found(NamedTuple):
    """Where the search ended. All are floats, as JAX requires of what has a derivative."""

    point: Array
    """The coordinates, and then the effects' mode."""
    values: Array
    variance: Array
    nll: Array
    at_bound: Array
    has_error: Array
    status: Array
    steps: Array


def _solve(
    static: Tree, objective: Objective, ranges: Ranges, effect: Array, steps: Array
) -> Solved:
    """The whole program. Its estimates and errors are flat (element,) arrays."""
    found = _optimum(static[1], objective, lax.stop_gradient(ranges), effect, steps)
    has_variance = found.variance > 0
    errors = jnp.where(has_variance, jnp.sqrt(jnp.where(has_variance, found.variance, 1)), 0)
    failed = found.status == Status.FAILED.code
    return Solved(
        estimates=jnp.where(failed, jnp.nan, found.values),
        se=jnp.where(failed | (found.has_error == 0), jnp.nan, errors),
        nll=jnp.where(failed, jnp.nan, found.nll),
        status=found.status.astype(int),
        steps=found.steps.astype(int),
    )


_compiled = jit(_solve, static=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(
    bfgs: Bfgs, objective: Objective, ranges: Ranges, effect: Array, steps: Array
) -> _Found:
    """Search from the objective's start, and restart as a fit does."""
    function, constants, blocks = objective._function, objective._constants, objective._shape.blocks
    assert not isinstance(function, HostObjective)
    rows, proper = as_one_row(objective._data), np.zeros(1, bool)
    evaluate = Evaluate(function, constants, to_lanes(rows))

    def search(start: Start) -> Ends:
        return to_rows(minimise_in_a_loop(bfgs, evaluate, to_lanes(start)))

    @jax.jit
    def examine(end: Ends) -> Diagnostics:
        at_end = function.derivatives(end.x, constants, rows), end, proper
        return diagnose(blocks, jnp, (constants, ranges), at_end)

    def examine_closely(end: Ends) -> Diagnostics:
        """A clear minimum is examined again after its last Newton step, for smooth errors."""

        def turn(k: Array, last: Diagnostics) -> Diagnostics:
            new = examine(end._replace(x=jnp.where(k, last.points, end.x)))
            is_clear = ~last.needs_restart & ~new.needs_restart & (new.status == last.status)
            return jax.tree.map(partial(jnp.where, (k == 0) | is_clear[0]), new, last)

        return lax.fori_loop(0, 2, turn, blank)

    def again(before: tuple[Proposal, Tally, Ends, Diagnostics]) -> Tree:
        tally, end, _ = review(*before, lax.map(search, before[0].starts), jnp)
        found = examine_closely(end)
        return propose(blocks, ranges, tally, end, found, proper, first, jnp), tally, end, found

    # The first descent counts as one more polish, so that the search is compiled once.
    unknown = jnp.zeros((1, blocks.size))
    first = Start(objective._start[None], unknown, unknown, jnp.full(1, steps, int))
    tries = jax.tree.map(lambda field: jnp.stack([field, 0 * field]), first)
    tally, end = Tally.at_first(1, 1, jnp), Ends(first.x, jnp.full(1, jnp.inf, float), first.budget)
    blank = jax.tree.map(jnp.zeros_like, examine.eval_shape(end))
    tally = tally._replace(polishes=tally.polishes + 1)
    before = Proposal(~proper, proper, tries), tally, end, blank
    *_, end, found = lax.while_loop(lambda now: now[0].starts.budget.any(), again, before)

    status = found.status
    if isinstance(function, LaplaceObjective):
        x, u = jnp.split(end.x.T, [blocks.size])
        holds = function.holds(x, u, constants, evaluate.data)
        status = jnp.where(holds, status, Status.FAILED.code)
    end, found = select_rows((end, found), 0)
    along_flat, along_rest = ((found.factor**2 * one).sum(1) for one in (found.flat, ~found.flat))
    variance = along_rest + _of_effects(found.effect_variance, effect)
    has_error = found.is_minimum & ~found.at_bound & ~moves_along_flat(along_flat, variance)
    # Inside a scan, JAX forgets the rule below once it has differentiated. `nextafter` has no
    # derivative, so a second one is then an error, and not a wrong number.
    flags = found.at_bound, has_error, status[0], steps - end.budget
    fields = (
        one.astype(float) for one in (found.points, found.values, variance, end.value, *flags)
    )
    return _Found(*(lax.nextafter(one, one) for one in fields))


@partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(bfgs: Bfgs, primals: Tree, tangents: Tree) -> tuple[_Found, _Found]:
    """By the implicit function theorem: x moves so that the gradient stays at 0."""
    found, (objective, _, effect, _) = _optimum(bfgs, *primals), primals
    blocks = objective._shape.blocks
    x, mode = jnp.split(found.point, [blocks.size])

    def gradient(own: Objective) -> Array:
        return derivatives_at(own, point_at(own, x, False, mode)).gradient

    def reported(given: tuple[Array, Objective]) -> Tree:
        point = point_at(given[1], given[0], False, mode)
        at = derivatives_at(given[1], point)
        variance = ((at.jacobian @ _inverse(at.hessian)) * at.jacobian).sum(1)
        if at.effect_variance is not None:
            variance += _of_effects(at.effect_variance, effect)
        values = blocks.decode_flat(point[:, None], given[1]._constants, jnp)[:, 0]
        return point, values, variance, at.value

    _, of_gradient = jvp_of_moving(gradient, objective, tangents[0])
    move = -_inverse(derivatives_at(objective, found.point).hessian) @ of_gradient
    _, (point, values, variance, nll) = jvp_of_moving(reported, (x, objective), (move, tangents[0]))
    values = jnp.where(found.at_bound > 0, 0, values)
    return found, _Found(point, values, variance, nll, *map(jnp.zeros_like, found[4:]))


def _of_effects(variance: Array, effect: Array) -> Array:
    """From (effect,) variances to (element,), with 0 where the `effect` is −1."""
    return jnp.append(variance, 0.0)[effect]


def _inverse(hessian: Array) -> Array:
    """A pseudo-inverse that leaves out any flat direction, whatever the coordinates' units."""
    diagonal = lax.stop_gradient(jnp.abs(jnp.diag(hessian)))
    scale = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    both = scale * scale[:, None]
    return both * jnp.linalg.pinv(both * hessian, rtol=1e-12, hermitian=True)
