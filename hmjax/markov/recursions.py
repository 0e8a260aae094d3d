"""The recursions of a hidden Markov chain, written plainly in log space.

Each takes three arrays and knows no model:

- `log_initial`, (regime,): the regime of the first year;
- `log_transition`, (from, to), or (year − 1, from, to) where matrix t leads from year t to t + 1;
- `log_emission`, (year, regime): a row of zeros is a missing year, which the chain steps through.
  Pad series of unequal length with such rows.

Impossible events are −inf, and leave all derivatives finite. All three arrays may carry the same
further axes, last, for a batch.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hmjax.errors import InputError

Inputs = tuple[Array, Array, Array]


def checked(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Inputs:
    initial, transition, emission = (
        jnp.asarray(array, float) for array in (log_initial, log_transition, log_emission)
    )
    square = initial.shape[:1] + initial.shape
    if (
        not initial.ndim
        or not emission.size
        or emission.shape[1:] != initial.shape
        or transition.shape not in (square, (len(emission) - 1, *square))
    ):
        raise InputError(
            "Expected shapes (K,), (K, K) or (T-1, K, K), and (T, K) for T years and K regimes; "
            f"got {initial.shape}, {transition.shape} and {emission.shape}."
        )
    return initial, transition, emission


def by_year(log_transition: Array, log_emission: Array) -> Array:
    """One transition matrix for each step."""
    years, regimes = log_emission.shape[:2]
    return jnp.broadcast_to(log_transition, (years - 1, regimes, *log_emission.shape[1:]))


def logsumexp(terms: Array, axis: int) -> Array:
    """As JAX's, but with derivatives of 0, not NaN, where every term is −inf."""
    none = (terms == -jnp.inf).all(axis, keepdims=True)
    total = jax.nn.logsumexp(jnp.where(none, 0.0, terms), axis, keepdims=True)
    return jnp.where(none, -jnp.inf, total).squeeze(axis)


def forward(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """The log-likelihood: the sum over all paths of regimes. The reference for `tuned.forward`."""
    return logsumexp(_joint(*checked(log_initial, log_transition, log_emission))[-1], 0)


def filtered(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """(year, regime) probabilities, given the data up to and including each year."""
    return jax.nn.softmax(_joint(*checked(log_initial, log_transition, log_emission)), 1)


def smoothed(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """(year, regime) probabilities, given all the data."""
    initial, transition, emission = checked(log_initial, log_transition, log_emission)
    return jax.nn.softmax(_joint(initial, transition, emission) + _future(transition, emission), 1)


def steps(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """(year − 1, from, to) probabilities of consecutive years' regimes, given all the data."""
    initial, transition, emission = checked(log_initial, log_transition, log_emission)
    onward = (emission + _future(transition, emission))[1:, None]
    return jax.nn.softmax(
        _joint(initial, transition, emission)[:-1, :, None] + transition + onward, (1, 2)
    )


def viterbi(log_initial: ArrayLike, log_transition: ArrayLike, log_emission: ArrayLike) -> Array:
    """The most probable path of regimes, (year,)."""
    initial, transition, emission = checked(log_initial, log_transition, log_emission)

    def step(best: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, density = year
        arrivals = best[:, None] + matrix
        return arrivals.max(0) + density, arrivals.argmax(0)

    def back(regime: Array, origins: Array) -> tuple[Array, Array]:
        before = _at(origins, regime)
        return before, before

    years = (by_year(transition, emission), emission[1:])
    best, origins = lax.scan(step, initial + emission[0], years)
    last = best.argmax(0)
    return jnp.concatenate([lax.scan(back, last, origins, reverse=True)[1], last[None]])


def draw_paths(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emission: ArrayLike,
    draws: int,
    *,
    seed: int = 0,
) -> Array:
    """(draw, year) paths given the data, sampled from the last year back."""
    initial, transition, emission = checked(log_initial, log_transition, log_emission)
    joint, matrices = _joint(initial, transition, emission), by_year(transition, emission)

    def back(regime: Array, year: Inputs) -> tuple[Array, Array]:
        past, matrix, noise = year
        before = (past + _at(jnp.swapaxes(matrix, 0, 1), regime) + noise).argmax(0)
        return before, before

    def draw(number: Array) -> Array:
        # The largest of log weights plus Gumbel noise is a draw in proportion to the weights.
        noise = jax.random.gumbel(jax.random.fold_in(jax.random.key(seed), number), joint.shape)
        last = (joint[-1] + noise[-1]).argmax(0)
        earlier = lax.scan(back, last, (joint[:-1], matrices, noise[:-1]), reverse=True)[1]
        return jnp.concatenate([earlier, last[None]])

    return jax.vmap(draw)(jnp.arange(draws))


def _joint(initial: Array, transition: Array, emission: Array) -> Array:
    """log p(data up to year t, regime in year t)."""

    def step(before: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, density = year
        now = logsumexp(before[:, None] + matrix, 0) + density
        return now, now

    first = initial + emission[0]
    later = lax.scan(step, first, (by_year(transition, emission), emission[1:]))[1]
    return jnp.concatenate([first[None], later])


def _future(transition: Array, emission: Array) -> Array:
    """log p(data after year t | regime in year t)."""

    def step(after: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, density = year
        before = logsumexp(matrix + (density + after)[None], 1)
        return before, before

    last = jnp.zeros_like(emission[0])
    earlier = lax.scan(step, last, (by_year(transition, emission), emission[1:]), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])


def _at(options: Array, regime: Array) -> Array:
    """`options[regime]`, where `regime` may have the batch's axes."""
    chosen = options[0]
    for k in range(1, len(options)):
        chosen = jnp.where(regime == k, options[k], chosen)
    return chosen
