"""The distribution function of counts that have no closed form for it, as a sum."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from hmjax.core.arrays import Numbers, Tree
from hmjax.densities.distribution import Distribution
from hmjax.densities.tails import Tails, log_complement, log_sum

_NEGLIGIBLE, _UNDERFLOW = 45.0, 800.0
"""How far the log of a term is under that of a tail, or of the whole, when an endless sum ends."""


def summed_tails(density: Distribution, counts: Array, last: Numbers = jnp.inf) -> Tails:
    """Both tails at whole `counts`, from the probabilities of 0 to `last`.

    If `last` is infinite, the probabilities must have one peak.
    """
    given = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (density, counts, last))
    lower, upper = in_forward_mode(_sums, given)
    is_lower = lower < upper
    other = log_complement(jnp.where(is_lower, lower, upper))
    return jnp.where(is_lower, lower, other), jnp.where(is_lower, other, upper)


def _sums(given: tuple[Distribution, Array, Array]) -> Tails:
    density, counts, last = given

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, lower, upper, _ = state
        term = jnp.where(k <= last, density.logpdf(jnp.minimum(k, last)), -jnp.inf)
        lower = log_sum(lower, jnp.where(k <= counts, term, -jnp.inf))
        upper = log_sum(upper, jnp.where(k > counts, term, -jnp.inf))
        matters = (term > upper - _NEGLIGIBLE) & (term > lower - _UNDERFLOW)
        return k + 1, lower, upper, jnp.where(last < jnp.inf, k < last, matters).any()

    empty = jnp.full(jax.eval_shape(density.logpdf, counts).shape, -jnp.inf)
    start: tuple[Array, ...] = jnp.zeros(()), empty, empty, jnp.array(True)
    _, lower, upper, _ = lax.while_loop(lambda state: state[3], add, start)
    return lower, upper


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def in_forward_mode(function: Callable[[Tree], Tree], given: Tree) -> Tree:
    """An elementwise `function` with a `while_loop`, made differentiable in reverse mode too."""
    return function(given)


def _by_partials(
    function: Callable[[Tree], Tree], primals: tuple[Tree], tangents: tuple[Tree]
) -> tuple[Tree, Tree]:
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    moving = {k: one for k, one in changes.items() if not isinstance(one, SymbolicZero)}
    results, slopes = in_forward_mode(partial(_with_partials, function, (*moving,)), primals[0])

    def along_changes(slope: Array) -> Numbers:
        return sum(slope[k] * change for k, change in enumerate(moving.values()))

    return results, jax.tree.map(along_changes, slopes)


def _with_partials(
    function: Callable[[Tree], Tree], places: tuple[int, ...], given: Tree
) -> tuple[Tree, Tree]:
    """An elementwise `function`, and its (place, ...) derivatives in some leaves of `given`."""
    leaves, structure = jax.tree.flatten(given)

    def shifted(shifts: Array) -> tuple[Tree, Tree]:
        moved = [a + shifts[places.index(k)] if k in places else a for k, a in enumerate(leaves)]
        results = function(jax.tree.unflatten(structure, moved))
        return results, results

    slopes, results = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(places)))
    return results, jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), slopes)


in_forward_mode.defjvp(_by_partials, symbolic_zeros=True)
