"""The scaled forward algorithm. It equals `recursions.forward`, derivatives included.

Each time step's largest density is factored out beforehand, so the scans only multiply, add and
divide, with the sums over regimes unrolled. The gradient is read off the backward pass: the
derivative by a log probability is the posterior probability that it was used.

Probabilities that underflow are lost. That matters only if later data would have revived them,
which the backward pass reveals, and then the plain recursion takes over.
"""

from collections.abc import Iterable
from enum import Enum
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hmjax.core.backend.logarithm import log
from hmjax.markov import recursions
from hmjax.markov.recursions import Inputs

MOST_REVIVAL = 1e120
"""Under this, what underflowed is nothing, and squares in second derivatives stay finite."""


class _Form(Enum):
    """How the chain is given. Logarithms may also fall back on the plain recursion."""

    PROBABILITIES, LOGS, FALLS_BACK = range(3)


class _Step(NamedTuple):
    """What the backward pass reads for each step."""

    density_ratio: Array
    """Each regime's density, over `likelihood`."""
    predicted: Array
    """Each regime's probability, given the steps before."""
    likelihood: Array
    """The step's density given the steps before, with its largest density factored out."""
    log_likelihood: Array
    """The step's term of the log-likelihood, with that put back."""
    transition: Array | None
    """The matrix that leads to the next step. None if all steps have the same."""
    is_last: ArrayLike
    """1 in the last step, and 0 before."""


class _Backward(NamedTuple):
    """The backward pass's carry.

    The sums over steps ride along in it: XLA's own reductions do not vectorise over the lanes.
    """

    following: Array
    """The next step's scaled backward variable, times its `density_ratio`."""
    transition_gradient: Array
    """(from, to): the derivative in the transition probabilities, if all steps have the same."""
    log_likelihood: Array
    revival: Array
    """How many times over the later data could magnify a probability that was lost."""


def forward(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """The log-likelihood of a hidden Markov chain, summed over all paths of regimes.

    Use it to put a chain inside a likelihood of your own. It works under `jax.jit`, `jax.vmap` and
    JAX's derivatives. Below, there are T time steps and K regimes, and −inf is an impossible event.

    Args:
        log_initial: (K,) log probabilities of the first regime.
        log_transition: (K, K) log probabilities of a transition from the row's regime to the
            column's. Or it is (T − 1, K, K), where matrix t leads from time t to t + 1.
        log_emission: (T, K) log densities of each step's data in each regime. A row of zeros is a
            missing observation, or padding.

    Returns:
        The log-likelihood, as a scalar. Negate it for `hmjax.fit`.

    Raises:
        InputError: If the shapes do not agree.

    Example:
        Four counts, from regimes with Poisson means of 2 and 8:

        >>> import numpy as np
        >>> from scipy.stats import poisson
        >>> import hmjax
        >>> log_emission = poisson.logpmf(np.array([1, 3, 9, 7])[:, None], [2.0, 8.0])
        >>> initial, transition = [0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]]
        >>> print(f"{hmjax.forward(np.log(initial), np.log(transition), log_emission):.3f}")
        -10.117
    """
    return _forward(
        _Form.FALLS_BACK, *recursions.checked(log_initial, log_transition, log_emission)
    )


def forward_mixing(log_initial: Array, log_transition: Array, log_emission: Array) -> Array:
    """`forward` for a chain with no impossible step, which keeps every regime within reach.

    Leaving out the plain recursion saves compiling it. Where it was needed, the result is NaN.
    """
    return _forward(_Form.LOGS, *recursions.checked(log_initial, log_transition, log_emission))


def forward_from_probabilities(initial: Array, transition: Array, log_emission: Array) -> Array:
    """`forward_mixing` from the chain's probabilities, which saves a logarithm and its inverse."""
    return _forward(_Form.PROBABILITIES, *recursions.checked(initial, transition, log_emission))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _forward(form: _Form, initial: Array, transition: Array, log_emission: Array) -> Array:
    """The log-likelihood, whose derivative comes from the backward pass."""
    value, _ = _value_and_gradient(form, (initial, transition, log_emission))
    return value


@_forward.defjvp
def _forward_jvp(form: _Form, inputs: Inputs, tangents: Inputs) -> tuple[Array, Array]:
    value, gradients = _value_and_gradient(form, inputs)

    def change(gradient: Array, tangent: Array) -> Array:
        all_but_the_batch = tuple(range(gradient.ndim - value.ndim))
        return (gradient * tangent).sum(all_but_the_batch)

    return value, _unrolled_sum(map(change, gradients, tangents))


@partial(jax.jit, static_argnums=0)
def _value_and_gradient(form: _Form, inputs: Inputs) -> tuple[Array, Inputs]:
    """Where the scaled pass cannot be trusted, the plain one if it falls back, and else NaN."""
    if form is _Form.PROBABILITIES:
        value, gradient, trusted = _scaled_forward_backward(*inputs)
    else:
        initial, transition = map(jnp.exp, inputs[:2])
        value, gradient, trusted = _scaled_forward_backward(initial, transition, inputs[2])
        gradient = gradient[2][0], transition * gradient[1], gradient[2]
    if form is not _Form.FALLS_BACK:
        return jnp.where(trusted, value, jnp.nan), gradient

    def with_plain_recursion() -> tuple[Array, Inputs]:
        plain_value, pull_back = jax.vjp(recursions.forward, *inputs)
        plain = plain_value, pull_back(jnp.ones_like(plain_value))
        return jax.tree.map(partial(jnp.where, trusted), (value, gradient), plain)

    return lax.cond(everywhere(trusted), lambda: (value, gradient), with_plain_recursion)


def _scaled_forward_backward(
    initial: Array, transition: Array, log_emission: Array
) -> tuple[Array, Inputs, Array]:
    """The log-likelihood, its gradient in these three, and whether they can be trusted."""
    regimes = range(len(initial))
    log_peak = lax.stop_gradient(reduce(jnp.maximum, (log_emission[:, k] for k in regimes)))
    density = jnp.exp(log_emission - log_peak[:, None])
    varying = None
    if transition.ndim > density.ndim:
        # A spare matrix gives both scans one for each time step. Its results are dropped.
        varying = jnp.concatenate([transition, jnp.ones((1, *transition.shape[1:]))])

    predicted = _forward_pass(initial, transition, varying, density)
    likelihood = _unrolled_sum(predicted[:, k] * density[:, k] for k in regimes)
    steps = _Step(
        density_ratio=density / likelihood[:, None],
        predicted=predicted,
        likelihood=likelihood,
        log_likelihood=log(likelihood) + log_peak,
        transition=varying,
        is_last=np.eye(1, len(density), len(density) - 1)[0],
    )
    totals, smoothed, transition_gradient = _backward_pass(transition, steps)
    gradient = totals.following, transition_gradient, smoothed
    return totals.log_likelihood, gradient, totals.revival < MOST_REVIVAL


def _forward_pass(
    initial: Array, transition: Array, varying: Array | None, density: Array
) -> Array:
    """(step, regime) probabilities, given the steps before.

    Any `varying` matrices take the place of `transition`.
    """
    regimes = range(len(initial))

    def step(predicted: Array, now: tuple[Array, Array | None]) -> tuple[Array, Array]:
        step_density, step_transition = now
        matrix = transition if step_transition is None else step_transition
        joint = predicted * step_density
        onward = _unrolled_sum(joint[i] * matrix[i] for i in regimes)
        return onward / _unrolled_sum(joint[i] for i in regimes), predicted

    _, predicted = lax.scan(step, initial, (density, varying))
    return predicted


def _backward_pass(transition: Array, steps: _Step) -> tuple[_Backward, Array, Array]:
    """The sums over steps, the smoothed probabilities, and the derivative in `transition`."""
    _, n_regimes, *batch = steps.predicted.shape
    regimes = range(n_regimes)

    def step(carry: _Backward, now: _Step) -> tuple[_Backward, tuple[Array, Array | None]]:
        varies = now.transition is not None
        matrix = transition if now.transition is None else now.transition
        filtered = now.predicted * now.density_ratio
        # Nothing follows the last step, and its backward variable is 1.
        backward = now.is_last + _unrolled_sum(matrix[:, j] * carry.following[j] for j in regimes)
        gradient = filtered[:, None] * carry.following
        revival = carry.revival + _unrolled_sum(backward[k] for k in regimes) / now.likelihood
        summed = carry.transition_gradient
        carry = _Backward(
            following=backward * now.density_ratio,
            transition_gradient=summed if varies else summed + gradient,
            log_likelihood=carry.log_likelihood + now.log_likelihood,
            revival=revival,
        )
        return carry, (filtered * backward, gradient if varies else None)

    zero = jnp.zeros(batch)
    after_last = _Backward(
        following=jnp.zeros((n_regimes, *batch)),
        transition_gradient=jnp.zeros((n_regimes, n_regimes, *batch)),
        log_likelihood=zero,
        revival=zero,
    )
    totals, by_step = lax.scan(step, after_last, steps, reverse=True)
    smoothed, gradients = by_step
    return totals, smoothed, totals.transition_gradient if gradients is None else gradients[:-1]


def _unrolled_sum(terms: Iterable[Array]) -> Array:
    """The sum as a chain of additions, with no reduction over an axis."""
    return reduce(jnp.add, terms)


@jax.custom_batching.custom_vmap
def everywhere(flags: Array) -> Array:
    """`flags.all()`, over the axes of `vmap` too, so that a `cond` on it still skips a branch."""
    return flags.all()


@everywhere.def_vmap
def _everywhere_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return everywhere(flags), False
