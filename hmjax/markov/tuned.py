"""The forward recursion, tuned. It equals `recursions.forward`, derivatives included.

Each year's largest density is factored out beforehand, so the scans only multiply, add and divide,
with the sums over regimes unrolled. The gradient is read off the backward pass: the derivative by a
log probability is the chance, given the data, that it was used.

Probabilities that underflow are lost. That matters only if later data would have revived them,
which the backward pass reveals, and then the plain recursion takes over.
"""

from collections.abc import Iterable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hmjax.core.arrays import Tree
from hmjax.core.compute.logarithm import log
from hmjax.markov import recursions
from hmjax.markov.recursions import Inputs

_MOST_REVIVAL = 1e120
"""Under this, what underflowed is nothing, and squares in second derivatives stay finite."""


def forward(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """The log-likelihood of a hidden Markov chain, summed over all paths of regimes.

    Shapes are (K,), (K, K) or (T-1, K, K), and (T, K). `log_transition[t, i, j]` leads from regime
    i in year t to regime j in year t + 1. A row of zeros in `log_emission` is a missing year.
    """
    return _forward(True, *recursions.checked(log_initial, log_transition, log_emission))


def forward_mixing(log_initial: Array, log_transition: Array, log_emission: Array) -> Array:
    """`forward` for a chain with no impossible step, which keeps every regime within reach.

    Leaving out the plain recursion saves compiling it. Where it was needed, the result is NaN.
    """
    return _forward(False, *recursions.checked(log_initial, log_transition, log_emission))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward(guarded: bool, initial: Array, transition: Array, emission: Array) -> Array:
    return _value_and_gradient(guarded, (initial, transition, emission))[0]


@_forward.defjvp
def _slope(guarded: bool, inputs: Inputs, tangents: Inputs) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(guarded, inputs)
    return value, _total(
        (part * tangent).sum(tuple(range(part.ndim - value.ndim)))
        for part, tangent in zip(gradient, tangents, strict=True)
    )


@partial(jax.jit, static_argnums=0)
def _value_and_gradient(guarded: bool, inputs: Inputs) -> tuple[Array, Inputs]:
    value, gradient, sound = _scaled(*inputs)
    if not guarded:
        return jnp.where(sound, value, jnp.nan), gradient

    def mended() -> tuple[Array, Inputs]:
        plain, pull_back = jax.vjp(recursions.forward, *inputs)
        exact = plain, pull_back(jnp.ones_like(plain))
        return jax.tree.map(partial(jnp.where, sound), (value, gradient), exact)

    return lax.cond(_everywhere(sound), lambda: (value, gradient), mended)


def _scaled(
    log_initial: Array, log_transition: Array, log_emission: Array
) -> tuple[Array, Inputs, Array]:
    """The log-likelihood, its gradient, and whether they can be trusted."""
    regimes = range(len(log_initial))
    peak = lax.stop_gradient(reduce(jnp.maximum, (log_emission[:, k] for k in regimes)))
    density = jnp.exp(log_emission - peak[:, None])
    transition = jnp.exp(log_transition)
    varies = transition.ndim > density.ndim
    # A spare matrix lets both scans take one step a year. Its results are dropped.
    spare = jnp.ones((1, *transition.shape[1:]))

    def ahead(predicted: Array, year: tuple[Array, Array | None]) -> tuple[Array, Array]:
        joint, matrix = predicted * year[0], transition if year[1] is None else year[1]
        onward = _total(joint[i] * matrix[i] for i in regimes)
        return onward / _total(joint[i] for i in regimes), predicted

    def back(carry: Tree, year: Tree) -> tuple[Tree, Tree]:
        # The sums over years ride along: XLA's own reductions do not vectorise over the lanes.
        later, used, value, revival = carry
        surprise, predicted, chance, term, matrix, last = year
        filtered = predicted * surprise
        matrix = matrix if varies else transition
        future = last + _total(matrix[:, j] * later[j] for j in regimes)
        steps = filtered[:, None] * later
        revival += _total(future[k] for k in regimes) / chance
        carry = future * surprise, used if varies else used + steps, value + term, revival
        return carry, (filtered * future, steps if varies else None)

    leaving = jnp.concatenate([transition, spare]) if varies else None
    predicted = lax.scan(ahead, jnp.exp(log_initial), (density, leaving))[1]
    chance = _total(predicted[:, k] * density[:, k] for k in regimes)
    years = density / chance[:, None], predicted, chance, log(chance) + peak, leaving
    last = np.eye(1, len(peak), len(peak) - 1)[0]  # nothing is later, and its future is 1
    nothing = jnp.zeros_like(peak[0])
    end = jnp.zeros_like(log_initial), jnp.zeros(spare.shape[1:] if varies else transition.shape)
    (_, used, value, revival), (smoothed, steps) = lax.scan(
        back, (*end, nothing, nothing), (*years, last), reverse=True
    )
    used = transition * (steps[:-1] if varies else used)
    return value, (smoothed[0], used, smoothed), revival < _MOST_REVIVAL


def _total(terms: Iterable[Array]) -> Array:
    return reduce(jnp.add, terms)


@jax.custom_batching.custom_vmap
def _everywhere(flags: Array) -> Array:
    """`flags.all()`, over the axes of `vmap` too, so that a `cond` on it still skips a branch."""
    return flags.all()


@_everywhere.def_vmap
def _everywhere_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _everywhere(flags), False
