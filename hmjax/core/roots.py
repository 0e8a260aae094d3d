"""The root of an equation inside a likelihood, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from hmjax.errors import InputError

_MOST_TRIALS = 300
_TOLERANCE = 1e-10
"""The search ends at a Newton step of this share of the root, or of the start if that is 0."""
_EXACT_STEPS = 3
"""From the root, n steps of Newton's method have its derivatives up to the order 2^n − 1."""


def root(
    function: Callable[[Array], Array], start: ArrayLike, *, elementwise: bool = False
) -> Array:
    """Solve `function(x) = 0` inside a likelihood, by Newton's method with step halving.

    The root has exact derivatives, up to the seventh, in all that `function` reads from outside
    itself. So it serves for standard errors and random effects, and inside `jax.lax.scan`.

    Args:
        function: Written in JAX. It gives an array of the shape of `x`.
        start: Where the search begins. To keep a root above 0, solve for its logarithm.
        elementwise: Whether each result depends only on its own element of `x`. Many separate
            equations then need no Jacobian matrix.

    Returns:
        The root, in the shape of `start`. It is NaN where none was found.

    Example:
        The fishing mortality that takes a catch of 300 from 1,000 fish, and how it changes with
        the natural mortality `m`:

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmjax
        >>> def fishing(m):
        ...     return hmjax.root(lambda f: 1000 * f / (f + m) * (1 - jnp.exp(-f - m)) - 300, 0.1)
        >>> print(fishing(0.2).round(3), jax.grad(fishing)(0.2).round(3))
        0.399 0.219
    """
    start = lax.stop_gradient(jnp.asarray(start, float))
    if (shape := jax.eval_shape(function, start).shape) != start.shape:
        raise InputError(
            f"root needs a start for each equation. The start has the shape {start.shape}, and "
            f"the function gives {shape}."
        )
    is_separate = elementwise or start.size == 1

    def size_of(values: Array) -> Array:
        return jnp.abs(values) if is_separate else jnp.linalg.norm(values.ravel())

    def newton(x: Array) -> tuple[Array, Array]:
        """The function's value, and the step to subtract."""
        if is_separate:
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            return value, value / slope
        jacobian, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(x)
        step = jnp.linalg.solve(jacobian.reshape(x.size, x.size), value.ravel())
        return value, step.reshape(shape)

    def is_found(x: Array, step: Array) -> Array:
        return size_of(step) <= _TOLERANCE * (size_of(x) + _TOLERANCE * size_of(start))

    def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, step, share = state
        moved = x - share * step
        value, onward = lax.stop_gradient(newton(moved))
        is_better = (size_of(value) < residual) & jnp.isfinite(size_of(onward))
        new, old = (moved, size_of(value), onward, ones), (x, residual, step, share / 2)
        return count + 1, *(jnp.where(is_better, *pair) for pair in zip(new, old, strict=True))

    def goes_on(state: tuple[Array, ...]) -> Array:
        count, x, _, step, _ = state
        return (count == 0) | ((count < _MOST_TRIALS) & ~is_found(x, step).all())

    ones = jnp.ones_like(size_of(start))
    first: tuple[Array, ...] = jnp.array(0), start, jnp.inf * ones, jnp.zeros(shape), ones
    _, x, residual, step, _ = lax.while_loop(goes_on, trial, first)
    # Rounding in the function can keep a root near 0 from the relative tolerance.
    is_near = is_found(x, step) | (size_of(step) < 1e-14 * (1 + size_of(start)))
    x = jnp.where(is_near & jnp.isfinite(residual), x, jnp.nan)
    return lax.fori_loop(0, _EXACT_STEPS, lambda _, x: x - newton(x)[1], x)
