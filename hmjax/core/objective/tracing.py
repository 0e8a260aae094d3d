"""Binding a likelihood to arguments that may be traced, for `objective` and `solve`.

The random effects' Hessian must have a known sparsity before anything is compiled, and probing for
that needs numbers. So traced values get stand-ins. Where those could hide an entry, because they
are used as indices, the Hessian is taken as dense.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from hmjax.core.arrays import Named, Numbers, Tree
from hmjax.core.backend.interpreter import Sources, sources_of
from hmjax.core.backend.kernel import is_transformed
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import as_one_row
from hmjax.core.objective.data import as_arrays
from hmjax.core.objective.indexing import is_misindexed
from hmjax.core.objective.laplace.integration import on_marginal, with_any_data
from hmjax.core.objective.likelihood import (
    BatchedLikelihood,
    Likelihood,
    OfOneFit,
    Priors,
    likelihood_of,
)
from hmjax.core.objective.problem import Problem
from hmjax.core.parameters.declaring import Parameter, Parameters, declared_in_pytree
from hmjax.core.parameters.layout import START_MARGIN, Layout, Ranges

_STAND_INS = np.array([1.0, 0.0, 2.0, 0.5])
"""Each fills the traced data in turn, since any one may zero a term or lie outside a support."""
_MOST_IF_ALWAYS_DENSE = 20
"""So few random effects do not repay the probing."""


def bind_arguments(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    priors: Priors,
    layout: Layout,
    host_factor: bool,
) -> tuple[Problem, Ranges, tuple[Numbers, Numbers, Tree]]:
    """One data set's marginal problem, with its ranges, and its constants, start and data.

    Those may be traced, where the problem has only stand-ins. `layout` is that of `parameters`.
    """
    arrays = as_arrays(data, may_be_traced=True)
    arrays = jax.tree.map(lambda leaf: leaf if _is_traced(leaf) else np.array(leaf), arrays)
    values = _start_of(parameters, layout)
    options = Options(lanes=1, host_factor=host_factor and not is_transformed())
    likelihood, traced_indices = likelihood_of(nll, layout, arrays, priors), False
    if is_transformed():
        p = layout.elements.split(layout.start)
        program = jax.make_jaxpr(OfOneFit(likelihood, tuple(p)))(p, arrays)
        traced_indices = _indexes_by_any(program, [*p.values(), *jax.tree.leaves(arrays)])
        if closed_over := [one for one in program.consts if _is_traced(one)]:
            constants = [None if _is_traced(one) else one for one in program.consts]
            likelihood, arrays = (
                BatchedLikelihood(_Opened(program.jaxpr, constants)),
                (arrays, closed_over),
            )
    if has_traced := any(map(_is_traced, jax.tree.leaves(arrays))):
        # A traced value cannot raise an error, so a bad index makes the likelihood NaN.
        of_one = OfOneFit(likelihood, tuple(layout.elements.shapes))
        is_bad = is_misindexed(of_one, layout.elements, values[None], as_one_row(arrays))
        if is_bad is not None:
            likelihood = likelihood.with_function(_Scaled(likelihood))
            arrays = arrays, jnp.where(is_bad, jnp.nan, 1.0)

    with jax.core.eval_context():
        first = layout.encode(layout.start[None], START_MARGIN)
        if not has_traced:
            problem = Problem.written(nll, priors, layout, as_one_row(arrays), 1, options)
            problem = on_marginal(problem, first, lambda marginal: marginal, lambda _: first)
        else:
            rows = jax.tree.map(_with_stand_ins, arrays)
            problem = Problem.of(likelihood, layout, rows, len(_STAND_INS), options)
            if layout.n_random:
                is_dense = traced_indices or layout.n_random <= _MOST_IF_ALWAYS_DENSE
                starts = None if is_dense else np.repeat(first, problem.count, axis=0)
                problem = with_any_data(problem, starts)

    if not _is_traced(values):
        return problem, layout.ranges, (layout.constants, first[0], arrays)
    constants, typical = layout.scaled_to(jax.lax.stop_gradient(values), jnp)
    constants = constants.at[0, :, 0].set(values)  # a fixed value has derivatives, and a scale none
    start = layout.blocks.encode(values[:, None], constants, START_MARGIN, jnp)[:, 0]
    return problem, layout.ranges._replace(typical=typical), (constants, start, arrays)


def _is_traced(value: object) -> bool:
    return isinstance(value, Tracer)


def _start_of(parameters: Parameters, layout: Layout) -> Numbers:
    """(element,): `layout.start`, with any traced values in place of their stand-ins."""
    declared, _ = declared_in_pytree(parameters)
    starts = {name: one.start for name, one in declared.items() if isinstance(one, Parameter)}
    if not any(map(_is_traced, starts.values())):
        return layout.start
    return layout.elements.join(layout.blocks.with_tied(starts), (), jnp)


def _with_stand_ins(leaf: Numbers) -> Numbers:
    """One array of the data, with a row for each stand-in."""
    rows = _STAND_INS.reshape(-1, *[1] * leaf.ndim).astype(leaf.dtype) if _is_traced(leaf) else leaf
    return np.broadcast_to(rows, (len(_STAND_INS), *leaf.shape))


def _indexes_by_any(program: ClosedJaxpr, arguments: Sequence[Any]) -> bool:
    """Whether an index in `program` depends on a traced argument, or on a traced constant."""
    found: list[Sources] = []

    def visit(equation: JaxprEqn, operands: list[Sources]) -> None:
        name = equation.primitive.name
        if name == "gather" or name.startswith(("scatter", "dynamic_")):
            pairs = zip(equation.invars[1:], operands[1:], strict=True)
            found.extend(sources for one, sources in pairs if one.aval.dtype.kind in "iu")  # type: ignore[attr-defined]

    inputs = [frozenset(["traced"] * _is_traced(one)) for one in [*program.consts, *arguments]]
    jaxpr = program.jaxpr
    sources_of(jaxpr.replace(constvars=[], invars=jaxpr.constvars + jaxpr.invars), inputs, visit)
    return any(found)


@dataclass(frozen=True, eq=False)
class _Opened:
    """A traced likelihood, which gets the traced values that it closed over as more data."""

    jaxpr: Any
    constants: list[Any]
    """None stands for each of those."""

    def __call__(self, p: Named, data: tuple[Tree, list[Array]]) -> Array:
        closed_over = iter(data[1])
        constants = [next(closed_over) if one is None else one for one in self.constants]
        program = ClosedJaxpr(self.jaxpr, constants)
        return jaxpr_as_fun(program)(*jax.tree.leaves((dict(p), data[0])))[0][0]


@dataclass(frozen=True)
class _Scaled:
    nll: BatchedLikelihood

    def __call__(self, p: Named, data: tuple[Tree, Array]) -> Array:
        return self.nll(p, data[0]) * data[1]
