"""`solve`: one fit as a pure function of arrays, for `jit`, `vmap` and `grad`.

It takes the steps of `fit` and applies the same tests, in one compiled program. The search's
functions expect an axis that runs over many fits, so here that axis has length 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Tree
from hmjax.core.compute.batches import as_one_row, to_lanes
from hmjax.core.compute.kernel import is_transformed, jit
from hmjax.core.likelihood.data import as_arrays
from hmjax.core.likelihood.forms import Form, Likelihood
from hmjax.core.likelihood.objective import Derivatives, Evaluation, Objective
from hmjax.core.likelihood.priors import Priors
from hmjax.core.likelihood.written import check_indices_at_start, likelihood_of
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.parameters.declaring import Parameter, Parameters
from hmjax.core.parameters.layout import Layout, Ranges
from hmjax.core.search import bfgs
from hmjax.core.search.findings import (
    FRUITLESS_RETRIES,
    RETRIES,
    Findings,
    findings_of,
    moves_along_flat,
)
from hmjax.core.search.plan import step_limit
from hmjax.core.search.starts import START_MARGIN
from hmjax.core.search.status import Status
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
    the slowest.

    Derivatives are by the implicit function theorem, and not through the search, so they hold only
    at a maximum. An estimate on a bound stays there, and so has the derivative 0.

    Args:
        nll: The negative log-likelihood `nll(p, data)`, as for `fit`. Values that it closes over
            may be traced.
        parameters: As for `fit`, but with no random effects. Starts and `fixed` values may be
            traced, and bounds may not.
        data: What `nll` gets as its second argument. It may be traced.
        max_steps: The most evaluations of the likelihood. By default it is 1,000 plus 20 for each
            estimated value.
        priors: Log densities by parameter name, as for `fit`.

    Returns:
        A `Solved`, with `estimates`, `se`, `nll`, `status`, `steps` and `is_maximum`.

    Raises:
        InputError: If there are random effects, or every parameter is fixed.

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
    if layout.n_random:
        raise InputError("solve takes no random effects. Use fit, or fit_batch.")
    if not layout.size:
        raise InputError("Every parameter is fixed, so there is nothing to solve for.")
    arrays = as_arrays(data, may_be_traced=True)
    model = _Model.of(likelihood_of(nll, layout, arrays, priors), layout)
    if not is_transformed():  # traced indices have no values to check
        check_indices_at_start(model.objective.nll, layout, as_one_row(arrays), 1)
    solved = _compiled(model, _start_of(layout), arrays, step_limit(layout, None, max_steps))
    as_written = layout.elements.as_written
    return solved._replace(estimates=as_written(solved.estimates), se=as_written(solved.se))


def _start_of(layout: Layout) -> Array:
    """(element,), with any traced values in place of their stand-ins."""
    own = {
        name: one.start if one.traced is None else one.traced
        for name, one in layout.parameters.items()
        if isinstance(one, Parameter)
    }
    return jnp.concatenate([one.ravel() for one in layout.blocks.with_tied(own).values()])


@dataclass(frozen=True)
class _Model:
    """All that the program depends on. Equal ones share it."""

    objective: Objective
    bounds: bytes
    layout: Layout = field(compare=False)
    """Only its structure and its bounds are read."""

    @staticmethod
    def of(nll: Form, layout: Layout) -> "_Model":
        bounds = np.stack([layout.elements.lower, layout.elements.upper]).tobytes()
        untraced = {
            name: replace(one, traced=None) if isinstance(one, Parameter) else one
            for name, one in layout.parameters.items()
        }
        return _Model(Objective(nll, layout.blocks), bounds, Layout(untraced))


class _Attempt(NamedTuple):
    """The best point so far, as one row, and the findings there."""

    end: bfgs.Ends
    findings: Findings
    retries: Array
    fruitless: Array


def _solve(model: _Model, start: Array, data: Tree, max_steps: Array) -> Solved:
    """The whole program. Its estimates and errors are flat (element,) arrays."""
    layout, blocks = model.layout, model.layout.blocks
    constants, typical = layout.scaled_to(lax.stop_gradient(start), jnp)
    constants = constants.at[0, :, 0].set(start)  # a fixed value has derivatives, and a scale none
    one_lane = jax.tree.map(lambda leaf: leaf[..., None], data)

    def value_at(x: Array) -> Array:
        return model.objective.value(x[:, None], constants, one_lane)[0]

    def elements_at(x: Array) -> Array:
        return blocks.decode_flat(x[:, None], constants, jnp)[:, 0]

    def search(_: object, x: Array) -> tuple[Array, Tree]:
        common = constants, layout.ranges._replace(typical=typical)
        last = _settled(jax.jit(value_at), elements_at, blocks, common, x, max_steps)
        as_floats = jax.tree.map(lambda own: own.astype(float), _outcome(last))  # as JAX requires
        return last.findings.points[0], as_floats

    first = blocks.encode(start[:, None], constants, START_MARGIN, jnp)[:, 0]
    x, found = lax.custom_root(jax.grad(value_at), first, search, _solve_linear, has_aux=True)
    found = lax.stop_gradient(found)

    # The estimates are those that were put on their bounds, with the derivatives of the others.
    smooth = elements_at(x)
    estimates = found.values + jnp.where(found.at_bound, 0, smooth - lax.stop_gradient(smooth))
    slopes = jax.jacfwd(elements_at)(x)
    variance = ((slopes @ _inverse(jax.hessian(value_at)(x))) * slopes).sum(1)
    has_variance = variance > 0
    errors = jnp.where(has_variance, jnp.sqrt(jnp.where(has_variance, variance, 1)), 0)
    failed = found.status == Status.FAILED.code
    return Solved(
        estimates=jnp.where(failed, jnp.nan, estimates),
        se=jnp.where(found.has_no_error, jnp.nan, errors),
        nll=jnp.where(failed, jnp.nan, value_at(x)),
        status=found.status.astype(int),
        steps=max_steps - found.budget.astype(int),
    )


_compiled = jit(_solve, static_argnums=0)


def _settled(
    value_at: Callable[[Array], Array],
    elements_at: Callable[[Array], Array],
    blocks: Blocks,
    common: tuple[Array, Ranges],
    first: Array,
    max_steps: Array,
) -> _Attempt:
    """Descend, and go on while the Hessian doubts the end, as `search.settling` does."""

    def evaluate(x: Array, *_: object) -> Evaluation:
        value, gradient = jax.value_and_grad(value_at)(x[:, 0])
        return Evaluation(value[None], gradient[:, None])

    def examine(end: bfgs.Ends) -> Findings:
        def of(at: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(value_at)(at)
            return (gradient, elements_at(at)), (value, gradient)

        second, own = jax.jacfwd(of, has_aux=True)(end.x[0])
        derivatives = as_one_row(Derivatives(*own, *second))
        return findings_of(blocks, jnp, common, (derivatives, end, np.zeros(1, bool)))

    def again(before: _Attempt) -> _Attempt:
        begun = bfgs.begin(to_lanes(before.findings.restart(before.end.budget)), blocks.kinds)
        step = partial(bfgs.step, evaluate=evaluate, kinds=blocks.kinds)
        reached = lax.while_loop(lambda now: ~now.done[0], step, begun)
        gained = jnp.nan_to_num(before.end.value - reached.value)
        x = jnp.where(gained > -1e-9, reached.x.T, before.end.x)
        end = bfgs.Ends(x, jnp.minimum(reached.value, before.end.value), reached.budget)
        fruitless = before.fruitless + before.findings.is_fruitless(gained, end.value)[0]
        return _Attempt(end, examine(end), before.retries + 1, fruitless)

    def is_worth_another(now: _Attempt) -> Array:
        has_patience = (now.retries < RETRIES) & (now.fruitless < FRUITLESS_RETRIES)
        can_go_on = has_patience & (now.end.budget[0] > 0) & (now.end.value[0] < jnp.inf)
        return (now.retries < 0) | (can_go_on & now.findings.doubtful[0])

    # With nothing known of the curvature, the first attempt is a plain descent.
    none = bfgs.Ends(*as_one_row((first, jnp.array(np.inf, float), jnp.array(max_steps, int))))
    unknown = jax.tree.map(jnp.zeros_like, jax.eval_shape(examine, none))
    before_any = _Attempt(none, unknown._replace(onward=none.x), *jnp.array([-1, 0]))
    return lax.while_loop(is_worth_another, again, before_any)


class _Outcome(NamedTuple):
    values: Array
    at_bound: Array
    has_no_error: Array
    status: Array
    budget: Array


def _outcome(last: _Attempt) -> _Outcome:
    """What `solve` reports of the last attempt, without the axis for the fit."""
    found = jax.tree.map(lambda row: row[0], last.findings)
    squares = found.root**2
    in_flat = moves_along_flat((squares * found.flat).sum(1), (squares * ~found.flat).sum(1))
    has_no_error = found.at_bound | in_flat | ~found.is_minimum
    return _Outcome(found.values, found.at_bound, has_no_error, found.status, last.end.budget[0])


def _solve_linear(times_hessian: Callable[[Array], Array], vector: Array) -> Array:
    """The inverse Hessian times `vector`, for the implicit function theorem."""
    return _inverse(jax.jacfwd(times_hessian)(jnp.zeros(len(vector)))) @ vector


def _inverse(hessian: Array) -> Array:
    """A pseudo-inverse that leaves out any flat direction, whatever the coordinates' units."""
    diagonal = lax.stop_gradient(jnp.abs(jnp.diag(hessian)))
    scale = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    both = scale * scale[:, None]
    return both * jnp.linalg.pinv(both * hessian, rtol=1e-12, hermitian=True)
