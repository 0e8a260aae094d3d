"""The recursions of a hidden Markov chain, written plainly in log space.

Each takes three arrays and knows no model:

- `log_initial`, (regime,): the first regime;
- `log_transition`, (from, to), or (time − 1, from, to) where matrix t leads from time t to t + 1;
- `log_emission`, (time, regime): a row of zeros is a missing observation, which the chain steps
  through. Pad series of unequal length with such rows.

Impossible events are −inf, and leave all derivatives finite. All three arrays may carry the same
further axes, last, for a batch.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hmjax.core.backend.kernel import is_transformed, jit
from hmjax.core.backend.parallel import require_float64
from hmjax.errors import InputError

__all__ = ["draw_paths", "filtered", "forward", "smoothed", "steps", "viterbi"]

NO_PATH = -1
"""In place of each regime of a path, where the data allow none."""

Inputs: TypeAlias = tuple[Array, Array, Array]
"""`log_initial`, `log_transition` and `log_emission`."""


def checked(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Inputs:
    """The three inputs as float64 JAX arrays, still in log space, if their shapes agree."""
    require_float64()
    initial, transition, emission = (
        jnp.asarray(array, float) for array in (log_initial, log_transition, log_emission)
    )
    matrix_shape = initial.shape[:1] + initial.shape
    if (
        not initial.ndim
        or not emission.size
        or emission.shape[1:] != initial.shape
        or transition.shape not in (matrix_shape, (len(emission) - 1, *matrix_shape))
    ):
        raise InputError(
            "Expected shapes (K,), (K, K) or (T-1, K, K), and (T, K) for T years and K regimes; "
            f"got {initial.shape}, {transition.shape} and {emission.shape}."
        )
    return initial, transition, emission


def by_step(log_transition: Array, log_emission: Array) -> Array:
    """One matrix for each transition, as (time − 1, from, to)."""
    length, regimes, *batch = log_emission.shape
    return jnp.broadcast_to(log_transition, (length - 1, regimes, regimes, *batch))


def logsumexp(terms: Array, axis: int) -> Array:
    """As JAX's, but with derivatives of 0, not NaN, where every term is −inf."""
    impossible = (terms == -jnp.inf).all(axis, keepdims=True)
    total = jax.nn.logsumexp(jnp.where(impossible, 0.0, terms), axis, keepdims=True)
    return jnp.where(impossible, -jnp.inf, total).squeeze(axis)


def forward(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """The log-likelihood, summed over all paths of regimes.

    It works in log space. `hmjax.forward` gives the same result faster, by the scaled algorithm.

    Args:
        log_initial: (regime,) log probabilities of the first regime.
        log_transition: (from, to) or (time − 1, from, to) log transition probabilities.
        log_emission: (time, regime) log densities of the data.

    Example:
        >>> import numpy as np
        >>> from hmjax.markov import recursions
        >>> chain = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> log_emission = np.log([[0.8, 0.1], [0.5, 0.4], [0.01, 0.9]])
        >>> print(f"{recursions.forward(*chain, log_emission):.3f}")
        -3.087
    """
    log_forward = _log_forward(*checked(log_initial, log_transition, log_emission))
    return logsumexp(log_forward[-1], 0)


def filtered(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """(time, regime) probabilities, given the data up to and including each time step.

    The arguments are those of `forward`.

    Example:
        >>> import numpy as np
        >>> from hmjax.markov import recursions
        >>> chain = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> log_emission = np.log([[0.8, 0.1], [0.5, 0.4], [0.01, 0.9]])
        >>> print(np.asarray(recursions.filtered(*chain, log_emission)).round(2))
        [[0.89 0.11]
         [0.84 0.16]
         [0.04 0.96]]
    """
    log_forward = _log_forward(*checked(log_initial, log_transition, log_emission))
    return jax.nn.softmax(log_forward, 1)


def smoothed(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """(time, regime) probabilities, given all the data.

    The arguments are those of `forward`.

    Example:
        >>> import numpy as np
        >>> from hmjax.markov import recursions
        >>> chain = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> log_emission = np.log([[0.8, 0.1], [0.5, 0.4], [0.01, 0.9]])
        >>> print(np.asarray(recursions.smoothed(*chain, log_emission)).round(2))
        [[0.67 0.33]
         [0.4  0.6 ]
         [0.04 0.96]]
    """
    initial, transition, emission = checked(log_initial, log_transition, log_emission)
    log_forward = _log_forward(initial, transition, emission)
    return jax.nn.softmax(log_forward + _log_backward(transition, emission), 1)


def steps(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """(time − 1, from, to) joint probabilities of consecutive regimes, given all the data.

    The arguments are those of `forward`. Each matrix sums to 1.

    Example:
        The probability of a shift from regime 0 to regime 1, at each of two steps:

        >>> import numpy as np
        >>> from hmjax.markov import recursions
        >>> chain = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> log_emission = np.log([[0.8, 0.1], [0.5, 0.4], [0.01, 0.9]])
        >>> print(np.asarray(recursions.steps(*chain, log_emission))[:, 0, 1].round(2))
        [0.28 0.36]
    """
    initial, transition, emission = checked(log_initial, log_transition, log_emission)
    after_step = (emission + _log_backward(transition, emission))[1:, None]
    before_step = _log_forward(initial, transition, emission)[:-1, :, None]
    return jax.nn.softmax(before_step + transition + after_step, (1, 2))


def viterbi(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """The most probable path of regimes, as (time,) integers from 0.

    The arguments are those of `forward`.

    Raises:
        InputError: If an input has a NaN, or no path allows the data. Under `jit` or `vmap`, or for
            one series of a batch, the path is all −1 instead.

    Example:
        >>> import numpy as np
        >>> from hmjax.markov import recursions
        >>> chain = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> log_emission = np.log([[0.8, 0.1], [0.5, 0.4], [0.01, 0.9]])
        >>> recursions.viterbi(*chain, log_emission).tolist()
        [0, 0, 1]
    """
    initial, transition, emission = checked(log_initial, log_transition, log_emission)

    def extend(best: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        """`best` is the log probability of the best path that ends in each regime."""
        matrix, density = inputs
        arrivals = best[:, None] + matrix
        return arrivals.max(0) + density, arrivals.argmax(0)

    def trace_back(regime: Array, predecessors: Array) -> tuple[Array, Array]:
        previous = _select(predecessors, regime)
        return previous, previous

    per_step = (by_step(transition, emission), emission[1:])
    best, predecessors = lax.scan(extend, initial + emission[0], per_step)
    last = best.argmax(0)
    _, earlier = lax.scan(trace_back, last, predecessors, reverse=True)
    path = jnp.where(jnp.isfinite(best.max(0)), jnp.concatenate([earlier, last[None]]), NO_PATH)
    _refuse_if_marked(path, initial, transition, emission)
    return path


def draw_paths(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emission: ArrayLike,
    draws: int,
    *,
    seed: int = 0,
) -> Array:
    """Draw paths of regimes given the data, by forward filtering and backward sampling.

    Args:
        log_initial: (regime,) log probabilities of the first regime.
        log_transition: (from, to) or (time − 1, from, to) log transition probabilities.
        log_emission: (time, regime) log densities of the data.
        draws: The number of paths.
        seed: The seed of the random numbers. With the same seed, more draws begin with the paths
            that fewer would give.

    Returns:
        (draw, time) regimes, counted from 0. Impossible data are treated as in `viterbi`.

    Example:
        The share of paths in regime 1 is near its `smoothed` probability.

        >>> import numpy as np
        >>> from hmjax.markov import recursions
        >>> chain = np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.1, 0.9]])
        >>> log_emission = np.log([[0.8, 0.1], [0.5, 0.4], [0.01, 0.9]])
        >>> paths = np.asarray(recursions.draw_paths(*chain, log_emission, 10_000))
        >>> print(paths.shape, paths.mean(axis=0).round(1))
        (10000, 3) [0.3 0.6 1. ]
    """
    inputs = checked(log_initial, log_transition, log_emission)
    paths = _draw_paths(draws, seed, *inputs)
    _refuse_if_marked(paths, *inputs)
    return paths


def _refuse_if_marked(paths: Array, initial: Array, transition: Array, emission: Array) -> None:
    """Raise an error that names the row at fault, if one series has `NO_PATH` outside a trace."""
    if is_transformed() or initial.ndim > 1 or (paths != NO_PATH).all():
        return
    best_by_step = _log_forward(initial, transition, emission).max(1)
    row = int(jnp.isfinite(best_by_step).argmin())
    cause = "meets a NaN" if jnp.isnan(best_by_step[row]) else "is impossible in every regime"
    raise InputError(
        f"No path of regimes fits the data: row {row} {cause}. For a missing value, make its row "
        "of log_emission zeros."
    )


@partial(jit, static=0)
def _draw_paths(draws: int, seed: int, initial: Array, transition: Array, emission: Array) -> Array:
    log_forward = _log_forward(initial, transition, emission)
    matrices = by_step(transition, emission)

    def draw_previous(regime: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        past, matrix, noise = inputs
        into_regime = _select(jnp.swapaxes(matrix, 0, 1), regime)
        previous = (past + into_regime + noise).argmax(0)
        return previous, previous

    def draw(number: Array) -> Array:
        # The largest of log weights plus Gumbel noise is a draw in proportion to the weights.
        key = jax.random.fold_in(jax.random.key(seed), number)
        noise = jax.random.gumbel(key, log_forward.shape)
        last = (log_forward[-1] + noise[-1]).argmax(0)
        per_step = (log_forward[:-1], matrices, noise[:-1])
        _, earlier = lax.scan(draw_previous, last, per_step, reverse=True)
        return jnp.concatenate([earlier, last[None]])

    return jnp.where(
        jnp.isfinite(log_forward[-1].max(0)), jax.vmap(draw)(jnp.arange(draws)), NO_PATH
    )


def _log_forward(initial: Array, transition: Array, emission: Array) -> Array:
    """(time, regime): log p(data up to t, regime at t). The inputs are logarithms."""

    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, density = inputs
        current = logsumexp(previous[:, None] + matrix, 0) + density
        return current, current

    first = initial + emission[0]
    _, later = lax.scan(step, first, (by_step(transition, emission), emission[1:]))
    return jnp.concatenate([first[None], later])


def _log_backward(transition: Array, emission: Array) -> Array:
    """(time, regime): log p(data after t | regime at t). The inputs are logarithms."""

    def step(following: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, density = inputs
        current = logsumexp(matrix + (density + following)[None], 1)
        return current, current

    last = jnp.zeros_like(emission[0])
    _, earlier = lax.scan(step, last, (by_step(transition, emission), emission[1:]), reverse=True)
    return jnp.concatenate([earlier, last[None]])


def _select(options: Array, regime: Array) -> Array:
    """`options[regime]`, where `regime` may have the batch's axes."""
    chosen = options[0]
    for k in range(1, len(options)):
        chosen = jnp.where(regime == k, options[k], chosen)
    return chosen
